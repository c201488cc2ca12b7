"""A cross-validated elastic-net path."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.in_r import in_r
from benchmarks.objective import coef_layout, columns, elastic_net
from benchmarks.on_h2o import on_h2o, train
from benchmarks.on_spark import ours_by_both_routes
from benchmarks.tables import Table, logistic, names
from benchmarks.work import Contender, Outcome, Work

P, ALPHA, LAMBDAS, MIN_RATIO, FOLDS = 100, 0.5, 100, 1e-4, 5


def draw(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    return {**logistic(rng, n, P), "fold": np.arange(n) % FOLDS}


def load(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    return columns(folder, names(P)), columns(folder, ["y"])[:, 0]


def sequence(folder: Path) -> np.ndarray:
    """Log-spaced, down from the smallest λ that zeroes every slope. It holds one column at a time."""
    y = columns(folder, ["y"])[:, 0]
    slopes = [(y - y.mean()) @ x / coef_layout(x) for x in (columns(folder, [name]) for name in names(P))]
    largest = np.abs(slopes).max() / (len(y) * ALPHA)
    return largest * np.geomspace(1, MIN_RATIO, LAMBDAS)


def goodness_of_fit(family: str, folder: Path, outcome: Outcome) -> float:
    x, y = load(folder)
    if not np.isclose(np.c_[outcome.estimates["lambdas"]], sequence(folder), rtol=1e-6, atol=0).any(axis=1).all():
        raise ValueError("The contender used another λ sequence.")
    return elastic_net(family, x, y, outcome.estimates["coefficients"], outcome.details["lambda"], ALPHA)


def describe(model: Any) -> dict:
    coefficients = model.coef()[["(Intercept)", *names(P)]].tolist()
    return {
        "details": {"lambda": model.summary.lambdaMin, "nonzero": int(np.count_nonzero(coefficients[1:]))},
        "estimates": {"coefficients": coefficients, "lambdas": model.path()["lambda"].tolist()},
    }


GLMNET = in_r(
    "glmnet",
    ["glmnet", "doMC"],
    given=lambda folder: {"lambdas": sequence(folder).tolist()},
    prepare=f"registerDoMC(2); x <- as.matrix(d[1:{P}]); d <- d[c('y', 'fold')]",
    fit=f"""cv.glmnet(x, d$y, family = "binomial", alpha = {ALPHA}, lambda = given$lambdas, foldid = d$fold + 1,
        parallel = TRUE)""",
    describe="""list(
        details = list(lambda = fit$lambda.min, nonzero = fit$nzero[[fit$index[1]]]),
        estimates = list(coefficients = as.numeric(coef(fit, s = "lambda.min")), lambdas = fit$lambda))""",
    note="; cv.glmnet with its folds on two processes",
)


def h2o_path(frame: Any, lambdas: list[float]) -> Any:
    from h2o.estimators import H2OGeneralizedLinearEstimator

    path = {"alpha": ALPHA, "lambda_": lambdas, "lambda_search": True, "early_stopping": False}
    model = H2OGeneralizedLinearEstimator(family="binomial", keep_cross_validation_models=False, **path)
    return train(model, frame, x=names(P), fold_column="fold")


def describe_h2o(model: Any) -> dict:
    coefficients = [model.coef()[name] for name in ("Intercept", *names(P))]
    return {
        "details": {"lambda": model.getLambdaBest(model), "nonzero": int(np.count_nonzero(coefficients[1:]))},
        "estimates": {"coefficients": coefficients, "lambdas": model.getGLMRegularizationPath(model)["lambdas"]},
    }


H2O = on_h2o(
    h2o_path,
    describe_h2o,
    "import_file to coefficients, with the same λ and folds",
    given=lambda folder: {"lambdas": sequence(folder).tolist()},
)


def work(name: str, family: str, *peers: Contender) -> Work:
    path = {"lambdaSearch": True, "nLambdas": LAMBDAS, "lambdaMinRatio": MIN_RATIO, "earlyStopping": False}
    ours = ours_by_both_routes(
        describe, "GLM", formula="y ~ .", family=family, elasticNetParam=ALPHA, foldCol="fold", **path
    )
    title = f"{family}, {P} numerics, α = {ALPHA}, {LAMBDAS} λ × {FOLDS} folds, at the λ that each chose"
    return Work(
        name, title, Table("path", 1_000_000, draw), [*ours, *peers], "objective", partial(goodness_of_fit, family)
    )


WORKS = [work("path", "binomial", GLMNET, H2O), work("gaussian-path", "gaussian")]
