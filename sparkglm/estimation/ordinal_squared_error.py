"""H2O's squared-error loss for ordered classes.

The loss is zero when every coefficient is, so it fixes their direction but not their size. The size is held at that of
the likelihood fit, measured along the null model's score. The probabilities then stay on a sensible scale.
"""

from dataclasses import replace

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.plans import Plan
from sparkglm.estimation.penalized import Paths
from sparkglm.families.ordinal import Ordinal, WrongSide
from sparkglm.inference.goodness_of_fit import goodness_of_fit
from sparkglm.likelihood.likelihood import likelihood_of
from sparkglm.likelihood.many_models import ModelDerivatives
from sparkglm.model.fitted import Fitted
from sparkglm.problem.problem import Problem
from sparkglm.solvers.batch import solve_batch
from sparkglm.solvers.oracle import Oracle, PassOracle, Query
from sparkglm.solvers.proximal import Subproblem

_MOST_ROUNDS = 20
_SIZE_TOLERANCE = 1e-4


class _Anchored(Oracle):
    """Adds `stiffness` (direction·θ − target)² to the deviance."""

    def __init__(self, plain: Oracle, direction: Floats, stiffness: float, target: float) -> None:
        self._plain, self._direction, self._stiffness, self._target = plain, direction, stiffness, target

    def answer(self, query: Query) -> Plan[ModelDerivatives]:
        evaluated = yield from self._plain.answer(query)
        miss = query.points @ self._direction - self._target
        evaluated.deviance[0] += self._stiffness * miss**2
        evaluated.gradient[0] += self._stiffness * np.outer(miss, self._direction)
        return evaluated


def refit_wrong_side(problem: Problem, paths: Paths, fitted: Fitted, point: Floats) -> Plan[Fitted]:
    space, family, shrinkage = paths.space, problem.encoder.family, fitted.shrinkage
    assert isinstance(family, Ordinal)
    spec = replace(fitted.family_spec, shape={**fitted.family_spec.shape, "by_sign": True})
    score = np.where(space.in_null, 0, paths.null_gradient)
    run = replace(fitted.run, solver="gradient_descent_sqerr")
    if size := score @ point:
        encoder = replace(problem.encoder, family=WrongSide(family.link, family.outcomes))
        net, plain = space.nets[0], space.smoothed(PassOracle(encoder, problem.splits, space.coordinates))
        penalty = net.at(shrinkage.strength, shrinkage.alpha) if shrinkage else net.at(0, 0)
        method = space.method("l_bfgs", problem.settings.control, problem.source.rows, point, 1.0)
        stiffness = space.weight * max(float(space.squares[~space.in_null] @ point[~space.in_null] ** 2), 1e-12)
        is_homogeneous = not (problem.has_offset or shrinkage or problem.settings.penalty.is_bounded)
        target, before = 1.0, (0.0, 0.0)
        for _ in range(_MOST_ROUNDS):
            anchored, subproblem = (
                _Anchored(plain, score / size, stiffness, target),
                Subproblem(0, net.loss_scale, penalty, point),
            )
            (fit,) = yield from solve_batch(anchored, [subproblem], method, None)
            point = fit.point
            if is_homogeneous:
                # Rescaling then keeps the optimum.
                point = point * size / (score @ point or size)
            reached = float(score @ point / size)
            if is_held := abs(reached - 1) <= _SIZE_TOLERANCE:
                break
            # The size rises with the target, and no faster: the secant method finds the target that holds it.
            slope = min(max((reached - before[1]) / (target - before[0]), 0.05), 1)
            target, before = target + (1 - reached) / slope, (target, reached)
        converged = fit.converged and is_held
        notes = ("The squared-error fit did not converge. Raise maxIter.",) * (not converged)
        run = replace(run, converged=converged, history=tuple(fit.history), notes=run.notes + notes)
    working, training = space.coordinates.to_working(point[None])[0], problem.training
    deviance, _ = yield from likelihood_of(training).deviance_and_pearson(working)
    rank = int(np.count_nonzero(point))
    goodness = yield from goodness_of_fit(
        training, working, problem.profile, paths.totals[0], (deviance, paths.null_deviance, 0), rank, rank
    )
    coefficients = space.to_user(point[None])[0]
    return replace(fitted, family_spec=spec, coefficients=coefficients, goodness=goodness, run=run, shrinkage=None)
