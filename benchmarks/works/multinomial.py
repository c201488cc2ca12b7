"""Unpenalised softmax regression."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import logsumexp

from benchmarks.mllib_logistic import mllib_logistic
from benchmarks.objective import columns
from benchmarks.on_spark import assembled, ours
from benchmarks.tables import Table, correlated, effects, names, numbered
from benchmarks.work import Outcome, Work

P, CLASSES = 50, 5


def draw(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    x = correlated(rng, n, P)
    eta = np.array([effects(P, seed=99 + k) @ x - 0.2 * k for k in range(CLASSES)])
    # The largest of the scores plus Gumbel noise is a draw from their softmax.
    return {**numbered(x), "y": (eta + rng.gumbel(size=eta.shape)).argmax(axis=0).astype(float)}


def describe(model: Any) -> dict:
    others = model.coef().loc[["(Intercept)", *names(P)]].to_numpy().T.tolist()
    return {"estimates": {"coefficients": [[0.0] * (P + 1), *others]}}


def goodness_of_fit(folder: Path, outcome: Outcome) -> float:
    """deviance / 2n."""
    beta = np.reshape(outcome.estimates["coefficients"], (CLASSES, P + 1))
    eta = beta[:, 0] + columns(folder, names(P)) @ beta[:, 1:].T
    own = np.take_along_axis(eta, columns(folder, ["y"]).astype(int), axis=1)[:, 0]
    return float(np.mean(logsumexp(eta, axis=1) - own))


CONTENDERS = [
    ours(describe, formula="y ~ .", family="multinomial"),
    mllib_logistic(assembled, lambda df: {"family": "multinomial"}),
]
TABLE = Table("multinomial", 1_000_000, draw)
WORKS = [Work("multinomial", f"{CLASSES} classes, {P} numerics", TABLE, CONTENDERS, "objective", goodness_of_fit)]
