"""Cox regression with distinct times."""

from pathlib import Path

import numpy as np

from benchmarks.in_r import in_r
from benchmarks.objective import columns
from benchmarks.on_spark import ours
from benchmarks.tables import Table, correlated, effects, names, numbered
from benchmarks.work import Outcome, Work

P = 20
FORMULA = "Surv(time, event) ~ " + " + ".join(names(P))


def draw(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    x = correlated(rng, n, P)
    failure, censoring = rng.exponential(np.exp(-effects(P) @ x)), rng.exponential(2, n)
    return {**numbered(x), "time": np.minimum(failure, censoring), "event": (failure <= censoring).astype(float)}


def goodness_of_fit(folder: Path, outcome: Outcome) -> float:
    """−2 × the log partial likelihood, which is the deviance when no times tie."""
    time, event = columns(folder, ["time", "event"]).T
    order = np.argsort(-time)
    eta = (columns(folder, names(P)) @ outcome.estimates["coefficients"])[order]
    return float(-2 * event[order] @ (eta - np.logaddexp.accumulate(eta)))


CONTENDERS = [
    ours(lambda m: {"estimates": {"coefficients": m.coef()[names(P)].tolist()}}, formula=FORMULA, family="cox"),
    in_r(
        "coxph",
        ["survival"],
        # timefix would spend time on merging times that are close, and change the problem.
        fit=f"coxph({FORMULA}, data = d, y = FALSE, control = coxph.control(timefix = FALSE))",
        describe="list(passes = fit$iter, estimates = list(coefficients = unname(coef(fit))))",
        note="; it has one thread, and also computes concordance; passes are its iterations",
    ),
]
WORKS = [
    Work(
        "cox",
        f"{P} numerics, distinct times",
        Table("cox", 2_000_000, draw),
        CONTENDERS,
        goodness_of_fit=goodness_of_fit,
    )
]
