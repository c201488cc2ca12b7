"""Fits of many subsets of a design's columns, from one Hessian.

Each starts at the minimum of the quadratic model, and continues by BFGS from that Hessian. So a pass takes a gradient
for each subset, and no Gram matrix.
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

_MAX_PASSES = 12
# Below this pivot, only a fit that can change its basis can tell whether a numeric column is aliased.
_SMALL_PIVOT = 1e-7
# The deviance is assumed to fall by no more than this many times the Newton decrement.
_SAFETY_FACTOR = 10


@dataclass(frozen=True)
class Subset:
    deviance: float
    rank: int
    #: In the encoder's working columns.
    coefficients: Floats


#: From a subset's rank and an upper and a lower bound on its final deviance, whether to stop fitting it.
StoppingRule = Callable[[int, float, float], bool]


def fit_subset(
    encoder: Encoder, base: Point, free: Mask, precision: float, should_stop: StoppingRule
) -> Plan[Subset | None]:
    """Minimise the deviance over the `free` coefficients, to within `precision` or until `should_stop`.

    None if that needs Newton's method, as under separation.
    """
    hessian = base.information
    columns = np.flatnonzero(free)
    factor = factorize_in_order(hessian[np.ix_(columns, columns)], np.full(len(columns), _SMALL_PIVOT))[0]
    if not encoder.indicators[columns[~factor.kept]].all():
        return None
    point = np.zeros(len(free))
    point[columns] = base.coefficients[columns] * factor.kept
    point[columns] -= factor.solve((base.derivatives.gradient + hessian @ (point - base.coefficients))[columns])
    rank, secants = int(factor.kept.sum()), list[Secant]()

    def embedded(step: Floats) -> Floats:
        whole = np.zeros(len(free))
        whole[columns] = step
        return whole

    deviance, gradient = yield from _deviance_and_gradient(encoder, point)
    search = None
    for _ in range(_MAX_PASSES):
        if not np.isfinite(deviance):
            return None
        if search is None:
            update = bfgs_update(lambda step: (hessian @ embedded(step))[columns] * factor.kept, secants)
            direction = -solve_updated(factor.solve, update, gradient[columns] * factor.kept)
            decrement = float(-gradient[columns] @ direction)
            search = LineSearch(deviance, -2 * decrement)
        step = search.length * direction
        trial = point + embedded(step)
        if (
            should_stop(rank, deviance, deviance - _SAFETY_FACTOR * decrement)
            or decrement <= precision + 1e-14 * deviance
        ):
            return Subset(deviance - decrement, rank, trial)
        trial_deviance, trial_gradient = yield from _deviance_and_gradient(encoder, trial)
        if not search.accepts(trial_deviance):
            search = search.shortened(trial_deviance)
            continue
        secants.append((step, (trial_gradient - gradient)[columns] * factor.kept))
        point, deviance, gradient, search = trial, trial_deviance, trial_gradient, None
    return None


def _deviance_and_gradient(encoder: Encoder, point: Floats) -> Plan[tuple[float, Floats]]:
    first = np.zeros(1, np.intp)
    one_split = Splits(np.ones((1, 1), bool), first - 1)
    evaluated = yield from likelihood_of(encoder).differentiate_models(
        DifferentiateModels(encoder, point[None], first, first, one_split, {}, None)
    )
    return float(evaluated.deviance[0, 0]), evaluated.gradient[0, 0]
