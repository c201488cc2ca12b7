"""Maximum likelihood for a family's own parameters, such as θ or the Tweedie power, with the means held."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.plans import Plan, ask
from sparkglm.families.base import AuxiliaryParameter
from sparkglm.likelihood.encoding import Encoder
from sparkglm.likelihood.kernels import TryAuxiliary
from sparkglm.solvers.line_search import LineSearch
from sparkglm.solvers.quadratic import downhill_step

# The step of the central differences. Their error is its square.
_NUDGE = 1e-3
_LONGEST_STEP = 1.5


@dataclass(frozen=True)
class Shape:
    values: dict[str, float]
    errors: dict[str, float]
    log_likelihood: float
    #: How far it moved, on the scale of `AuxiliaryParameter.free`.
    moved: float
    at_limit: list[str]


def estimate_auxiliary(
    encoder: Encoder, coefficients: Floats, auxiliaries: Sequence[AuxiliaryParameter]
) -> Plan[Shape]:
    """Newton's method, with each pass evaluating a whole stencil of points."""
    count = len(auxiliaries)
    first = point = np.array([unknown.free(unknown.start) for unknown in auxiliaries])
    low, high = np.array([[unknown.free(limit) for limit in unknown.limits] for unknown in auxiliaries]).T
    axes = np.eye(count) * _NUDGE
    pairs = list(itertools.combinations(range(count), 2))
    stencil = np.array([0 * first, *axes, *-axes, *(axes[i] + axes[j] for i, j in pairs)])

    def named(at: Floats) -> dict[str, float]:
        return {unknown.name: unknown.value(x) for unknown, x in zip(auxiliaries, at, strict=True)}

    best, step, curvature = -np.inf, np.zeros(count), np.full((count, count), np.nan)
    search = LineSearch(np.inf, 0.0)
    for _ in range(60):
        trial = point + search.length * step
        heights = yield from ask(TryAuxiliary(encoder, coefficients, tuple(map(named, trial + stencil))))
        if not search.accepts(value := -heights[0] if np.isfinite(heights).all() else np.inf):
            search = search.shortened(value)
            if search.length * np.abs(step).max() < 1e-8:
                break
            continue
        point, best, up, down = trial, heights[0], heights[1 : 1 + count], heights[1 + count : 1 + 2 * count]
        slope, curvature = (up - down) / (2 * _NUDGE), np.diag(2 * best - up - down) / _NUDGE**2
        for (i, j), corner in zip(pairs, heights[1 + 2 * count :], strict=True):
            curvature[i, j] = curvature[j, i] = (up[i] + up[j] - corner - best) / _NUDGE**2
        live = np.where(slope > 0, point < high, point > low)
        step = np.zeros(count)
        step[live] = downhill_step(-slope[live], curvature[np.ix_(live, live)], _LONGEST_STEP)
        step = np.clip(point + step, low, high) - point
        search = LineSearch(-best, -slope @ step, rounding=1e-12)
        if np.abs(step).max() < 1e-4:
            point, best = point + step, best + slope @ step / 2
            break
    with np.errstate(all="ignore"):
        spreads = np.sqrt(np.diag(np.linalg.pinv(np.nan_to_num(curvature))))
    errors = {u.name: float(s * u.stretch(x)) for u, s, x in zip(auxiliaries, spreads, point, strict=True)}
    stuck = [u.name for u, x, a, b in zip(auxiliaries, point, low, high, strict=True) if not a + 1e-9 < x < b - 1e-9]
    return Shape(named(point), errors, float(best), float(np.abs(point - first).max()), stuck)
