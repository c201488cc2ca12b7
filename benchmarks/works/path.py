"""A cross-validated elastic-net path."""

from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.in_r import in_r
from benchmarks.objective import coef_layout, columns, elastic_net
from benchmarks.on_h2o import on_h2o, train
from benchmarks.on_spark import ours_by_both_routes
from benchmarks.tables import Table, logistic, names
from benchmarks.work import CORES, Outcome, Work

P, ALPHA, LAMBDAS, MIN_RATIO, FOLDS = 100, 0.5, 100, 1e-4, 5


def load(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    return columns(folder, names(P)), columns(folder, ["y"])[:, 0]


@cache
def sequence(folder: Path) -> np.ndarray:
    """Log-spaced, down from the smallest λ that zeroes every slope."""
    x, y = load(folder)
    slopes = (y - y.mean()) @ x / coef_layout(x)
    largest = np.abs(slopes).max() / (len(y) * ALPHA)
    return largest * np.geomspace(1, MIN_RATIO, LAMBDAS)


def goodness_of_fit(folder: Path, outcome: Outcome) -> float:
    x, y = load(folder)
    if not np.isclose(np.c_[outcome.estimates["lambdas"]], sequence(folder), rtol=1e-6, atol=0).any(axis=1).all():
        raise ValueError("The contender used another λ sequence.")
    return elastic_net("binomial", x, y, outcome.estimates["coefficients"], outcome.details["lambda"], ALPHA)


def describe(model: Any) -> dict:
    coefficients = model.coef()[["(Intercept)", *names(P)]].tolist()
    return {
        "details": {"lambda": model.summary.lambdaMin, "nonzero": int(np.count_nonzero(coefficients[1:]))},
        "estimates": {"coefficients": coefficients, "lambdas": model.path()["lambda"].tolist()},
    }


# cv.glmnet gives its folds to foreach. This backend forks for them, with no further package.
FORKS = f"""setDoPar(function(loop, body, outside, data) parallel::mclapply(
    as.list(iterators::iter(loop)), function(fold) eval(body, fold, outside), mc.cores = {CORES}))"""
GLMNET = in_r(
    "glmnet",
    ["glmnet", "foreach"],
    given=lambda folder: {"lambdas": sequence(folder).tolist()},
    prepare=f"{FORKS}; set.seed(1); x <- as.matrix(d[1:{P}]); d <- d['y']",
    fit=f"""cv.glmnet(x, d$y, family = "binomial", alpha = {ALPHA}, lambda = given$lambdas, nfolds = {FOLDS},
        parallel = TRUE)""",
    describe="""list(
        details = list(lambda = fit$lambda.min, nonzero = fit$nzero[[fit$index[1]]]),
        estimates = list(coefficients = as.numeric(coef(fit, s = "lambda.min")), lambdas = fit$lambda))""",
    note="; cv.glmnet with its folds on two processes",
    blas_threads=1,
)


def h2o_path(frame: Any, lambdas: list[float]) -> Any:
    from h2o.estimators import H2OGeneralizedLinearEstimator

    path = {"alpha": ALPHA, "lambda_": lambdas, "lambda_search": True, "early_stopping": False}
    model = H2OGeneralizedLinearEstimator(family="binomial", nfolds=FOLDS, keep_cross_validation_models=False, **path)
    return train(model, frame, x=names(P))


def describe_h2o(model: Any) -> dict:
    coefficients = [model.coef()[name] for name in ("Intercept", *names(P))]
    return {
        "details": {"lambda": model.getLambdaBest(model), "nonzero": int(np.count_nonzero(coefficients[1:]))},
        "estimates": {"coefficients": coefficients, "lambdas": model.getGLMRegularizationPath(model)["lambdas"]},
    }


H2O = on_h2o(
    h2o_path,
    describe_h2o,
    "import_file to coefficients, with the same λ",
    given=lambda folder: {"lambdas": sequence(folder).tolist()},
)

PATH = {"lambdaSearch": True, "nLambdas": LAMBDAS, "lambdaMinRatio": MIN_RATIO, "earlyStopping": False}
OURS = ours_by_both_routes(describe, formula="y ~ .", family="binomial", elasticNetParam=ALPHA, nFolds=FOLDS, **PATH)
TITLE = f"logistic, {P} numerics, α = {ALPHA}, {LAMBDAS} λ × {FOLDS} random folds, at the λ that each chose"
TABLE = Table("path", 1_000_000, partial(logistic, p=P))
WORKS = [Work("path", TITLE, TABLE, [*OURS, GLMNET, H2O], "objective", goodness_of_fit)]
