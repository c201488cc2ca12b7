"""One penalised model on its way to the optimum: propose a step, see the result, keep it or retreat."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.solvers.bfgs import Secant
from sparkglm.solvers.control import Control, Iteration
from sparkglm.solvers.interior_point import NEAR_BOUNDARY
from sparkglm.solvers.line_search import LineSearch
from sparkglm.solvers.quadratic import Curvature, Penalty, minimize

# The furthest that one coefficient may move η in a step, where η has no units.
_LONGEST_STEP = 10.0
# Below this size, what a step gains is lost in the rounding of the objective.
_SAFE_STEP = 1e-6
# After so many trials outside the mean's range, the barrier method is the quicker way.
_MOST_INFEASIBLE = 4
# So it is after so many steps within this distance of the boundary, where Fisher scoring slows down.
_MOST_STEPS_NEAR, _SLOW_SLACK = 20, 0.1


@dataclass(frozen=True)
class Subproblem:
    """Minimise `scale` × deviance / 2 + the penalty, on one split."""

    split: int
    scale: float
    penalty: Penalty
    start: Floats
    #: Which path it lies on, and how far along. Neighbours can lend each other their curvature.
    place: tuple[int, int] = (0, 0)
    #: Chooses among points that are equally good.
    canonical: Callable[[Floats], Floats] | None = None


@dataclass(frozen=True)
class StepScale:
    """How steps are measured."""

    #: How far η moves when each coefficient moves by 1, in units that make 1 a large move.
    step_scale: Floats
    #: A point with a valid mean for every row, to fall back on.
    fallback: Floats
    has_units: bool


class ProximalFit:
    def __init__(self, subproblem: Subproblem, scaling: StepScale, control: Control, memory: int) -> None:
        self.subproblem, self._scaling, self._control = subproblem, scaling, control
        #: The best point so far, and the next to evaluate.
        self.point = self.trial = subproblem.penalty.clip(subproblem.start)
        #: [0] on the training rows and [1] on the test rows, at `point`; neither is scaled.
        self.deviance = np.full(2, np.inf)
        self.gradient = np.zeros((2, len(self.point)))
        self.secants: deque[Secant] = deque(maxlen=memory)
        self.history: list[Iteration] = []
        self.finished = self.converged = self.on_boundary = False
        #: Whether it stopped at the boundary of the mean's range, for the barrier method to take over.
        self.blocked = False
        self._slack, self._infeasible = np.inf, 0
        self._value, self._fall = np.inf, np.inf
        self._step, self._search = np.zeros_like(self.point), LineSearch(np.inf, 0.0, length=0.0)
        self._size = self._size_before = np.inf

    @property
    def started(self) -> bool:
        return self._value < np.inf

    @property
    def _length(self) -> float:
        """The multiple of the last proposed step that `trial` lies at."""
        return self._search.length

    def see(self, deviance: Floats, gradient: Floats, slack: float = np.inf) -> bool:
        """Take the result at `trial`. True if it is the new best point, from which a step should be proposed.

        `slack` is the least distance of a row's η from the boundary of its range.
        """
        is_better = self._accept_or_retreat(deviance, gradient)
        self._slack, self._infeasible = slack if is_better else self._slack, self._infeasible + (not slack > 0)
        if self._slack < NEAR_BOUNDARY or self._infeasible > _MOST_INFEASIBLE or (self.finished and self._infeasible):
            self.finished = self.blocked = True
        return is_better and not self.blocked

    def settle(self, point: Floats, deviance: Floats, gradient: Floats) -> None:
        """End at a point that another method found."""
        self.point, self.deviance, self.gradient, self.blocked = point, deviance, gradient, False
        self._value = self.subproblem.scale * deviance[0] / 2 + self.subproblem.penalty.value(point)

    def _accept_or_retreat(self, deviance: Floats, gradient: Floats) -> bool:
        scale = self.subproblem.scale
        value = scale * deviance[0] / 2 + self.subproblem.penalty.value(self.trial)
        if not np.isfinite([value, gradient[0].sum()]).all():
            value = np.inf
        if self._search.accepts(value):
            if self.started and self._length:
                self.secants.append((self.trial - self.point, gradient[0] - self.gradient[0]))
                self._fall = abs(self._value - value) / max(abs(value), np.finfo(float).tiny)
            self.point, self._value, self.deviance, self.gradient = self.trial, value, deviance.copy(), gradient.copy()
            return True
        if not self.started:
            fallback = self.subproblem.penalty.clip(self._scaling.fallback)
            self.finished = np.array_equal(fallback, self.trial)
            self.point = self.trial = fallback
            return False
        self._search = self._search.shortened(value)
        self.finished = self._size * self._length < 1e-10
        self.trial = self.point + self._length * self._step
        return False

    @property
    def is_settling(self) -> bool:
        """Whether its last step was too short to change the curvature, and the steps are shrinking fast."""
        return self._length == 1 and self._size < 5e-3 and self._size < 0.2 * self._size_before

    def follow(self, leader: ProximalFit) -> None:
        """Try the leader's next point instead, if that is much the same step. The two then share one evaluation."""
        gap = float(np.max(np.abs(leader.trial - self.trial) * self._scaling.step_scale, initial=0))
        is_allowed = np.array_equal(self.subproblem.penalty.clip(leader.trial), leader.trial)
        if self._length == 1 and gap < 0.2 * self._size and is_allowed:
            self.trial, self._step = leader.trial, leader.trial - self.point

    def wait(self) -> None:
        """Evaluate the same point again, because no curvature was to be had."""
        self.trial, self._search = self.point, LineSearch(self._value, 0.0, length=0.0, negligible=np.inf)

    def propose(self, curvature: Curvature, exact: bool, is_newton: bool, complete: bool) -> None:
        """Step to the minimum of the quadratic model. `complete`: no column outside the curvature's wants to move."""
        subproblem, control, step_scale = self.subproblem, self._control, self._scaling.step_scale
        penalty, in_deviance = subproblem.penalty, subproblem.penalty.times(1 / subproblem.scale)
        enough = 10 * control.tol
        precision = max(enough * 1e-4, 0 if is_newton else min(self._size, 1) * 1e-4, 1e-15)
        target, reached = minimize(self.point, self.gradient[0], curvature, in_deviance, step_scale, precision, exact)
        target = subproblem.canonical(target) if subproblem.canonical else target
        step = target - self.point
        size = float(np.max(np.abs(step) * step_scale, initial=0))
        self.history.append(Iteration(float(self.deviance[0]), size, self._length))

        # The error left after this step is about its size times the rate at which the steps are shrinking.
        rate = size / self._size if self._length == 1 and self._size > 0 else 1.0
        if is_newton:
            close = size <= enough or (size <= 1e3 * enough and size * rate <= enough)
        else:
            close = max(size, self._size if self.secants else size * 1e3) <= enough / 3 or size == 0
        image = curvature.times(step)
        descent = subproblem.scale * self.gradient[0] @ step + penalty.value(target) - penalty.value(self.point)
        # Where the optimum is not unique, steps along the flat direction need never shrink.
        close |= is_newton and max(subproblem.scale * abs(step @ image) * 1e4, abs(descent)) < 1e-14 * abs(self._value)
        # The last step is not evaluated, so it must be far too short to reach the boundary.
        close &= size <= self._slack / 100
        slope = np.max(np.abs(np.where(step != 0, self.gradient[0] * subproblem.scale, 0)), initial=0)
        early = control.stops_early(np.max(np.abs(step), initial=0), self._fall, slope)
        if complete and ((close and (reached or size <= enough)) or early):
            # The deviance follows the last step to second order, which is beyond its rounding.
            self.deviance += 2 * self.gradient @ step
            self.deviance[0] += step @ image
            self.gradient[0] += image
            self.point, self.finished, self.converged = target, True, True
        elif self._slack < _SLOW_SLACK and len(self.history) > _MOST_STEPS_NEAR and is_newton:
            self.finished = self.blocked = True
        elif len(self.history) > control.iterations(is_newton):
            self.finished = True
        else:
            self._step, self._size, self._size_before = step, size, self._size
            length = 1.0 if self._scaling.has_units or size <= _LONGEST_STEP else _LONGEST_STEP / size
            self._search = LineSearch(self._value, descent, length, _SAFE_STEP / size if size else np.inf)
            self.trial = target if self._length == 1 else self.point + self._length * step
