"""Maximum likelihood for a family's own parameters, such as θ or the Tweedie power, with the means held."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.families.base import Unknown
from sparkglm.passes.encoding import Encoder
from sparkglm.passes.kernels import TryShapes
from sparkglm.passes.source import Plan, ask
from sparkglm.solvers.quadratic import downhill_step

# The step of the central differences. Their error is its square.
_NUDGE = 1e-3
_LONGEST_STEP = 1.5


@dataclass(frozen=True)
class Shape:
    values: dict[str, float]
    errors: dict[str, float]
    log_likelihood: float
    #: How far it moved, on the scale of `Unknown.free`.
    moved: float
    at_limit: list[str]


def best_shape(encoder: Encoder, coefficients: Floats, unknowns: Sequence[Unknown]) -> Plan[Shape]:
    """Newton's method, with each pass evaluating a whole stencil of points."""
    count = len(unknowns)
    first = point = np.array([unknown.free(unknown.start) for unknown in unknowns])
    low, high = np.array([[unknown.free(limit) for limit in unknown.limits] for unknown in unknowns]).T
    axes = np.eye(count) * _NUDGE
    pairs = list(itertools.combinations(range(count), 2))
    stencil = np.array([0 * first, *axes, *-axes, *(axes[i] + axes[j] for i, j in pairs)])

    def named(at: Floats) -> dict[str, float]:
        return {unknown.name: unknown.value(x) for unknown, x in zip(unknowns, at, strict=True)}

    best, step, bend = -np.inf, np.zeros(count), np.full((count, count), np.nan)
    for _ in range(60):
        heights = yield from ask(TryShapes(encoder, coefficients, tuple(map(named, point + step + stencil))))
        if not np.isfinite(heights).all() or heights[0] < best - 1e-12 * abs(best):
            step = step / 4
            if np.abs(step).max() < 1e-8:
                break
            continue
        point, best, up, down = point + step, heights[0], heights[1 : 1 + count], heights[1 + count : 1 + 2 * count]
        slope, bend = (up - down) / (2 * _NUDGE), np.diag(2 * best - up - down) / _NUDGE**2
        for (i, j), corner in zip(pairs, heights[1 + 2 * count :], strict=True):
            bend[i, j] = bend[j, i] = (up[i] + up[j] - corner - best) / _NUDGE**2
        live = np.where(slope > 0, point < high, point > low)
        step = np.zeros(count)
        step[live] = downhill_step(-slope[live], bend[np.ix_(live, live)], _LONGEST_STEP)
        step = np.clip(point + step, low, high) - point
        if np.abs(step).max() < 1e-4:
            point, best = point + step, best + slope @ step / 2
            break
    with np.errstate(all="ignore"):
        spreads = np.sqrt(np.diag(np.linalg.pinv(np.nan_to_num(bend))))
    errors = {u.name: float(s * u.stretch(x)) for u, s, x in zip(unknowns, spreads, point, strict=True)}
    stuck = [u.name for u, x, a, b in zip(unknowns, point, low, high, strict=True) if not a + 1e-9 < x < b - 1e-9]
    return Shape(named(point), errors, float(best), float(np.abs(point - first).max()), stuck)
