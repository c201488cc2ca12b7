"""Fits of many subsets of a design's columns, from one Hessian.

Each starts where the quadratic model says, and goes on by BFGS from that Hessian. So a pass takes a gradient for
each subset, and no Gram matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparkglm.arrays import Floats, Mask
from sparkglm.data.plans import Plan
from sparkglm.likelihood.encoding import Encoder
from sparkglm.likelihood.likelihood import likelihood_of
from sparkglm.likelihood.many_models import DifferentiateModels, Splits
from sparkglm.linalg.cholesky import factorize_in_order
from sparkglm.solvers.bfgs import Secant, bfgs_update, solve_updated
from sparkglm.solvers.line_search import LineSearch
from sparkglm.solvers.objective import Point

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
    point[own] -= factor.solve((base.derivatives.gradient + hessian @ (point - base.coefficients))[own])
    rank, secants = int(factor.kept.sum()), list[Secant]()

    def widened(step: Floats) -> Floats:
        whole = np.zeros(len(free))
        whole[own] = step
        return whole

    deviance, gradient = yield from _first_order(encoder, point)
    search = None
    for _ in range(_MOST_PASSES):
        if not np.isfinite(deviance):
            return None
        if search is None:
            update = bfgs_update(lambda step: (hessian @ widened(step))[own] * factor.kept, secants)
            direction = -solve_updated(factor.solve, update, gradient[own] * factor.kept)
            gain = float(-gradient[own] @ direction)
            search = LineSearch(deviance, -2 * gain)
        step = search.length * direction
        trial = point + widened(step)
        if gives_up(rank, deviance, deviance - _CAUTION * gain) or gain <= precision + 1e-14 * deviance:
            return Subset(deviance - gain, rank, trial)
        trial_deviance, trial_gradient = yield from _first_order(encoder, trial)
        if not search.accepts(trial_deviance):
            search = search.shortened(trial_deviance)
            continue
        secants.append((step, (trial_gradient - gradient)[own] * factor.kept))
        point, deviance, gradient, search = trial, trial_deviance, trial_gradient, None
    return None


def _first_order(encoder: Encoder, point: Floats) -> Plan[tuple[float, Floats]]:
    first = np.zeros(1, np.intp)
    one_split = Splits(np.ones((1, 1), bool), first - 1)
    evaluated = yield from likelihood_of(encoder).differentiate_models(
        DifferentiateModels(encoder, point[None], first, first, one_split, {}, None)
    )
    return float(evaluated.deviance[0, 0]), evaluated.gradient[0, 0]
