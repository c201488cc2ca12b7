"""Counts with a factor of very many levels, absorbed."""

from typing import Any

import numpy as np
import pyarrow as pa

from benchmarks.on_spark import bare_scan, ours
from benchmarks.tables import Table, numbered
from benchmarks.work import Work

LEVELS = 100_000


def draw(rng: np.random.Generator, n: int) -> dict[str, Any]:
    truth = np.random.default_rng(7)
    x, codes = rng.normal(size=(10, n)), rng.integers(LEVELS, size=n)
    eta = 0.1 * truth.normal(size=10) @ x + 0.3 * truth.normal(size=LEVELS)[codes]
    levels = pa.array([f"L{level:06d}" for level in range(LEVELS)])
    return {**numbered(x), "c": levels.take(codes), "y": rng.poisson(np.exp(eta)).astype(float)}


TITLE = f"Poisson, 10 numerics and an absorbed factor of {LEVELS:,} levels"
CONTENDERS = [ours(formula="y ~ .", family="poisson", absorb="c"), bare_scan()]
WORKS = [Work("absorb", TITLE, Table("absorb", 4_000_000, draw), CONTENDERS)]
