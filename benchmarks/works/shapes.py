"""Awkward shapes of input, each beside a fit that should reach the same deviance."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.clock import Clock
from benchmarks.objective import columns
from benchmarks.on_spark import ours
from benchmarks.tables import Table, correlated, effects, names, numbered
from benchmarks.work import Contender, Outcome, Work
from benchmarks.works import dense

WIDE = 3_000


def width(model: Any) -> dict:
    return {"details": {"columns": len(model.coef())}}


def draw_wide(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    x = correlated(rng, n, WIDE)
    return {**numbered(x), "y": effects(WIDE) @ x + rng.normal(size=n)}


def least_squares(folder: Path) -> Outcome:
    with Clock() as clock:
        y = columns(folder, ["y"])[:, 0]
        x = np.column_stack([np.ones(len(y)), columns(folder, names(WIDE))])
        residuals = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
    return Outcome(clock.seconds, reached=float(residuals @ residuals))


WORKS = [
    Work(
        "one-partition",
        "the model of dense, in one partition",
        dense.TABLE,
        [ours(frame=lambda df: df.coalesce(1), **dense.MODEL), ours(name="ordinary", **dense.MODEL)],
    ),
    Work(
        "wide",
        f"Gaussian, {WIDE:,} numerics",
        Table("wide", 20_000, draw_wide),
        [ours(width, formula="y ~ ."), Contender("lstsq", least_squares, "Parquet to NumPy's least squares")],
    ),
]
