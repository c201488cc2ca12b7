"""A cross-validated elastic-net path."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.in_r import in_r
from benchmarks.objective import columns, elastic_net, spread
from benchmarks.on_spark import ours
from benchmarks.tables import Table, logistic, names
from benchmarks.work import Contender, Outcome, Work

P, ALPHA, LAMBDAS, MIN_RATIO, FOLDS = 100, 0.5, 100, 1e-4, 5


def draw(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    return {**logistic(rng, n, P), "fold": np.arange(n) % FOLDS}


def load(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    return columns(folder, names(P)), columns(folder, ["y"])[:, 0]


def sequence(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Log-spaced, down from the smallest λ that zeroes every slope."""
    largest = np.abs((y - y.mean()) @ x / spread(x)).max() / (len(y) * ALPHA)
    return largest * np.geomspace(1, MIN_RATIO, LAMBDAS)


def judge(family: str, folder: Path, outcome: Outcome) -> float:
    x, y = load(folder)
    if not np.isclose(np.c_[outcome.estimates["lambdas"]], sequence(x, y), rtol=1e-6, atol=0).any(axis=1).all():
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
    given=lambda folder: {"lambdas": sequence(*load(folder)).tolist()},
    prepare=f"registerDoMC(2); x <- as.matrix(d[1:{P}]); d <- d[c('y', 'fold')]",
    fit=f"""cv.glmnet(x, d$y, family = "binomial", alpha = {ALPHA}, lambda = given$lambdas, foldid = d$fold + 1,
        parallel = TRUE)""",
    describe="""list(
        details = list(lambda = fit$lambda.min, nonzero = fit$nzero[[fit$index[1]]]),
        estimates = list(coefficients = as.numeric(coef(fit, s = "lambda.min")), lambdas = fit$lambda))""",
    note="; cv.glmnet with its folds on two processes",
)


def work(name: str, family: str, *peers: Contender) -> Work:
    path = {"lambdaSearch": True, "nLambdas": LAMBDAS, "lambdaMinRatio": MIN_RATIO, "earlyStopping": False}
    first = ours(describe, "GLM", formula="y ~ .", family=family, elasticNetParam=ALPHA, foldCol="fold", **path)
    title = f"{family}, {P} numerics, α = {ALPHA}, {LAMBDAS} λ × {FOLDS} folds, at the λ that each chose"
    return Work(name, title, Table("path", 1_000_000, draw), [first, *peers], "objective", partial(judge, family))


WORKS = [work("path", "binomial", GLMNET), work("gaussian-path", "gaussian")]
