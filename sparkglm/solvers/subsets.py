"""Fits of many subsets of a design's columns, from one Hessian.

Each starts where the quadratic model says, and goes on by BFGS from that Hessian. So a pass takes a gradient for
each subset, and no Gram matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparkglm.arrays import Floats, Mask
from sparkglm.passes.encoding import Encoder
from sparkglm.passes.likelihood import likelihood_of
from sparkglm.passes.source import Plan
from sparkglm.passes.sweep import Sweep, Tracks
from sparkglm.solvers.cholesky import Factor, factorize_in_order
from sparkglm.solvers.points import Point

_MOST_PASSES = 12
# Below this pivot, only a fit that can change its basis can tell whether a numeric column is aliased.
_DOUBTFUL = 1e-7
# The deviance is taken to fall by no more than this many times what the curvature in hand predicts.
_CAUTION = 10


@dataclass(frozen=True)
class Subset:
    deviance: float
    rank: int
    #: In the encoder's working columns.
    coefficients: Floats


#: Is told a subset's rank, a deviance that it has reached, and one that it will not pass. Says whether to give it up.
Verdict = Callable[[int, float, float], bool]


def fit_subset(encoder: Encoder, base: Point, free: Mask, precision: float, gives_up: Verdict) -> Plan[Subset | None]:
    """The deviance to within `precision`, unless given up. None if it takes Newton's method: under separation, say."""
    hessian = base.information
    own = np.flatnonzero(free)
    factor = factorize_in_order(hessian[np.ix_(own, own)], np.full(len(own), _DOUBTFUL))[0]
    if not encoder.indicators[own[~factor.kept]].all():
        return None
    point = np.zeros(len(free))
    point[own] = base.coefficients[own] * factor.kept
    point[own] -= factor.solve((base.at.gradient + hessian @ (point - base.coefficients))[own])
    rank, pairs = int(factor.kept.sum()), list[tuple[Floats, Floats]]()
    deviance, gradient = yield from _first_order(encoder, point)
    step, gain = None, 0.0
    for _ in range(_MOST_PASSES):
        if not np.isfinite(deviance):
            return None
        if step is None:
            step = -_direction(factor, pairs, gradient[own] * factor.kept)
            gain = float(-gradient[own] @ step)
        trial = point.copy()
        trial[own] += step
        if gives_up(rank, deviance, deviance - _CAUTION * gain) or gain <= precision + 1e-14 * deviance:
            return Subset(deviance - gain, rank, trial)
        lower, slope = yield from _first_order(encoder, trial)
        if not lower <= deviance * (1 + 1e-14):
            step = step / 4
            continue
        if step @ (change := (slope - gradient)[own] * factor.kept) > 0:
            pairs.append((step, change))
        point, deviance, gradient, step = trial, lower, slope, None
    return None


def _first_order(encoder: Encoder, point: Floats) -> Plan[tuple[float, Floats]]:
    first = np.zeros(1, np.intp)
    one_track = Tracks(np.ones((1, 1), bool), first - 1)
    swept = yield from likelihood_of(encoder).sweep(Sweep(encoder, point[None], first, first, one_track, {}, None))
    return float(swept.deviance[0, 0]), swept.gradient[0, 0]


def _direction(factor: Factor, pairs: list[tuple[Floats, Floats]], gradient: Floats) -> Floats:
    """The inverse Hessian times the gradient, after a BFGS update for each step and its change in the gradient."""
    if not pairs:
        return factor.solve(gradient)
    step, change = pairs[-1]
    along = step @ gradient / (step @ change)
    earlier = _direction(factor, pairs[:-1], gradient - along * change)
    return earlier + (along - change @ earlier / (step @ change)) * step
