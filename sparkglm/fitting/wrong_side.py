"""H2O's squared-error loss for ordered classes.

The loss is zero when every coefficient is, so it fixes their direction but not their size. The size is held at that of
the likelihood fit, measured along the null model's score. The probabilities then stay on a sensible scale.
"""

from dataclasses import replace

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.families.ordinal import Ordinal, WrongSide
from sparkglm.fitting.fitted import Fitted
from sparkglm.fitting.goodness import judge
from sparkglm.fitting.problem import Problem
from sparkglm.fitting.regularized import Paths
from sparkglm.passes.likelihood import likelihood_of
from sparkglm.passes.source import Plan
from sparkglm.passes.sweep import Swept
from sparkglm.solvers.batch import solve_batch
from sparkglm.solvers.oracle import Oracle, PassOracle, Query
from sparkglm.solvers.proximal import Goal


class _Anchored(Oracle):
    """Adds `stiffness` (direction·θ − 1)² to the deviance."""

    def __init__(self, plain: Oracle, direction: Floats, stiffness: float) -> None:
        self._plain, self._direction, self._stiffness = plain, direction, stiffness

    def answer(self, query: Query) -> Plan[Swept]:
        swept = yield from self._plain.answer(query)
        miss = query.points @ self._direction - 1
        swept.deviance[0] += self._stiffness * miss**2
        swept.gradient[0] += self._stiffness * np.outer(miss, self._direction)
        return swept


def refit_wrong_side(problem: Problem, paths: Paths, fitted: Fitted, point: Floats) -> Plan[Fitted]:
    space, family, shrinkage = paths.space, problem.encoder.family, fitted.shrinkage
    assert isinstance(family, Ordinal)
    spec = replace(fitted.family_spec, shape={**fitted.family_spec.shape, "by_sign": True})
    score = np.where(space.in_null, 0, paths.null_gradient)
    run = replace(fitted.run, solver="gradient_descent_sqerr")
    if size := score @ point:
        encoder = replace(problem.encoder, family=WrongSide(family.link, family.outcomes))
        net, plain = space.nets[0], space.smoothed(PassOracle(encoder, problem.tracks, space.coordinates))
        goal = Goal(
            0, net.loss_scale, net.at(shrinkage.strength, shrinkage.alpha) if shrinkage else net.at(0, 0), point
        )
        method = space.method("l_bfgs", problem.settings.control, problem.source.rows, point, 1.0)
        stiffness = space.weight * max(float(space.squares[~space.in_null] @ point[~space.in_null] ** 2), 1e-12)
        (descent,) = yield from solve_batch(_Anchored(plain, score / size, stiffness), [goal], method, None)
        # The loss is homogeneous, so rescaling keeps the optimum.
        point = descent.point * size / (score @ descent.point or size)
        notes = ("The squared-error fit did not converge. Raise maxIter.",) * (not descent.converged)
        run = replace(run, converged=descent.converged, history=tuple(descent.history), notes=run.notes + notes)
    working, training = space.coordinates.to_working(point[None])[0], problem.training
    deviance, _ = yield from likelihood_of(training).deviate(working)
    rank = int(np.count_nonzero(point))
    goodness = yield from judge(
        training, working, problem.profile, paths.totals[0], (deviance, paths.null_deviance, 0), rank, rank
    )
    coefficients = space.to_user(point[None])[0]
    return replace(fitted, family_spec=spec, coefficients=coefficients, goodness=goodness, run=run, shrinkage=None)
