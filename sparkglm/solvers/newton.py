"""Newton's method with a line search.

At β the deviance D has half-gradient g and half-Hessian H. The step is d = −H⁻¹g, and would lower D by the Newton
decrement −gᵀd if D were quadratic. One pass over the rows gives D, g and H together.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.plans import Plan
from sparkglm.linalg import cholesky
from sparkglm.linalg.schur import factorize, factorize_damped, with_ridge
from sparkglm.solvers.control import Control, Iteration
from sparkglm.solvers.line_search import LineSearch
from sparkglm.solvers.objective import Evaluate, Geometry, Point
from sparkglm.solvers.quadratic import Curvature, minimize
from sparkglm.solvers.separation import SeparationDetector, look_ahead
from sparkglm.solvers.shortcuts import SolverShortcuts

# When a step is in doubt, its pass also gives the deviance at these multiples of it.
_PROBES = np.array([1 / 2, 1 / 4, 1 / 16, 1 / 128])
# Toward a barrier the best length is just short of the boundary, so it pays to try more.
_BARRIER_PROBES = np.r_[0.75, 0.5 ** np.arange(1, 9)]
_MOST_TRIALS = 8
# After so many steps that left the mean's range, the barrier method is the quicker way.
_MOST_INFEASIBLE = 2
_MOST_SHORT_STEPS = 3
# Below this size a step is safe, and what it gains may be less than the rounding in the deviance.
_SAFE_STEP = 1e-5
# After a step this small the next is likely to be the last, which needs the expected information.
_NEARLY_THERE = 3e-3
# The sample corrects so many first steps, while they are longer than this.
_CORRECTED_STEPS, _NEEDS_CORRECTION = 3, 1e-4
# A step that moves η by more than the first, and fails, is tried again with each part held to about the second.
_HUGE_STEP, _DAMPED_STEP = 100, 10
# Below this pivot the Hessian cannot give the step or the standard errors to seven digits.
_ILL_CONDITIONED = 1e-8


class Outcome(Enum):
    CONVERGED = auto()
    #: The deviance keeps falling as some coefficients run off to infinity.
    SEPARATED = auto()
    #: No step lowers the deviance, or every step leaves the range of the mean.
    STUCK = auto()
    OUT_OF_ITERATIONS = auto()
    #: Paused at the boundary of the mean's range, for the barrier method to take over.
    BLOCKED = auto()
    #: Paused, so that the caller can change the basis.
    ILL_CONDITIONED = auto()


@dataclass(frozen=True)
class Solution:
    #: If the fit converged, the coefficients include the last step, and the derivatives are from just before it.
    point: Point
    outcome: Outcome
    history: tuple[Iteration, ...]
    #: The last step, which under separation is the way to infinity.
    step: Floats
    #: `point` without that step.
    last_evaluated: Point
    #: By how much that step was expected to lower the deviance.
    decrement: float = 0.0
    #: Whether some rows' means lie on the boundary of their range.
    on_boundary: bool = False

    @property
    def converged(self) -> bool:
        return self.outcome is Outcome.CONVERGED


@dataclass(frozen=True)
class _Step:
    direction: Floats
    decrement: float
    #: The largest change in η that any one coefficient makes, as `Control.tol` measures it.
    size: float
    #: The expected information, and whether the true Hessian was used and not that.
    information: Floats
    is_exact: bool
    smallest_pivot: float


@dataclass(frozen=True)
class _Move:
    """The result of a line search."""

    #: None if no length lowered the deviance.
    point: Point | None
    length: float
    was_infeasible: bool = False


@dataclass(frozen=True)
class _Progress:
    """What the steps so far have shown."""

    #: Whether the quadratic model has been accurate, so that a full step is expected to succeed.
    trusted: bool
    #: Of the last step: its length, its decrement, and the relative fall in the deviance.
    length: float = 0.0
    decrement: float = np.inf
    fall: float = np.inf
    infeasible_steps: int = 0
    short_steps: int = 0

    @property
    def is_blocked(self) -> bool:
        """Whether steps keep leaving the mean's range, or one overshot it by far, as where the loss is linear."""
        return self.infeasible_steps > _MOST_INFEASIBLE or bool(self.infeasible_steps and self.short_steps)

    def after(self, point: Point, step: _Step, move: _Move, geometry: Geometry) -> _Progress:
        fall = point.deviance - (move.point or point).deviance
        is_short = move.length < (1e-6 if geometry.has_barrier else 0.01)
        return _Progress(
            trusted=move.length >= 1 and (step.size < _SAFE_STEP or fall > step.decrement / 2),
            length=move.length,
            decrement=step.decrement,
            fall=abs(fall) / max(point.deviance, np.finfo(float).tiny),
            infeasible_steps=self.infeasible_steps + move.was_infeasible,
            short_steps=self.short_steps + 1 if is_short else 0,
        )


def newton(
    evaluate: Evaluate,
    point: Point,
    geometry: Geometry,
    control: Control,
    trusted: bool,
    earlier: Sequence[Iteration] = (),
    may_pause: bool = False,
    retune: Callable[[Point], Point] = lambda point: point,
    shortcuts: SolverShortcuts | None = None,
    near_boundary: Callable[[Point], bool] | None = None,
) -> Plan[Solution]:
    """Minimise from `point`, which is valid and has its information. `trusted` says that it is near the optimum.

    `retune` may change the objective before each step, and returns the point under the new one.
    """
    history, information, progress = list(earlier), point.information, _Progress(trusted)
    separation = SeparationDetector(point, geometry, (history[0] if history else point).deviance / geometry.rows)
    outcome = None
    while outcome is None:
        point = evaluated = retune(point)
        if near_boundary and (progress.is_blocked or near_boundary(point)):
            return Solution(point, Outcome.BLOCKED, tuple(history), 0 * point.coefficients, point)

        step = _newton_step(point, information, geometry)
        direction, information = step.direction, step.information
        if may_pause and step.smallest_pivot < _ILL_CONDITIONED and len(history) > len(earlier):
            outcome = Outcome.ILL_CONDITIONED
            break
        history.append(Iteration(point.deviance - point.penalty, step.size, progress.length))
        is_last = len(history) > control.iterations()

        if not control.decrement and separation.see(direction, step.decrement, point.deviance, progress.length > 1):
            assert separation.direction is not None
            direction = separation.direction
            further = yield from look_ahead(evaluate, point, direction, step.decrement, geometry.step_scale(point))
            if further is None or is_last:
                outcome = Outcome.SEPARATED
            else:
                point, progress = further, replace(progress, length=1.0, trusted=False)
        elif geometry.quadratic and step.decrement <= point.deviance / 2 and not is_last:
            point, outcome = _least_squares_solution(point, step), Outcome.CONVERGED
            history.append(Iteration(point.deviance, 0.0, 1.0))
        elif _has_converged(point, step, progress, control):
            point, outcome = replace(point, coefficients=point.coefficients + direction), Outcome.CONVERGED
        elif _stops_early(point, step, progress, geometry, control):
            outcome = Outcome.CONVERGED
        elif is_last:
            outcome = Outcome.OUT_OF_ITERATIONS
        else:
            move = yield from _take_step(evaluate, point, step, geometry, progress, len(history), separation, shortcuts)
            progress = progress.after(point, step, move, geometry)
            if move.point is None or progress.short_steps > _MOST_SHORT_STEPS:
                outcome = Outcome.BLOCKED if near_boundary and progress.infeasible_steps else Outcome.STUCK
            else:
                point = move.point

    if not geometry.canonical and point.derivatives.information is None:
        point = yield from evaluate(point.coefficients, [], True)
    return Solution(point, outcome, tuple(history), direction, evaluated, step.decrement)


def _newton_step(point: Point, last_information: Floats, geometry: Geometry) -> _Step:
    """d = −H⁻¹g. The true Hessian converges quadratically; Fisher scoring descends where that is not positive."""
    hessian, gradient, start = point.derivatives.hessian, point.derivatives.gradient, point.coefficients
    has_information = geometry.canonical or point.derivatives.information is not None
    information = point.information if has_information else last_information
    exact = factorize(hessian, geometry.free)
    if exact is None and geometry.penalty is not None:
        # A penalised model may hold every level of a factor, so that its Hessian is only semidefinite.
        exact = cholesky.factorize(hessian, geometry.free & (hessian.diagonal() != 0), damping=1e-9)
    factor, scale = exact or factorize_damped(information, geometry.free), geometry.step_scale(point)
    if (penalty := geometry.penalty) is None:
        direction, saving = -factor.solve(gradient), 0.0
    else:
        lower, upper = np.where(geometry.free, [penalty.lower, penalty.upper], start)
        curvature, limits = Curvature(hessian if exact else information), replace(penalty, lower=lower, upper=upper)
        target = minimize(start, gradient, curvature, limits, scale, 1e-12, exact=True)[0]
        direction, saving = target - start, penalty.value(start) - penalty.value(target)
    size = float(np.max(np.abs(direction) * scale, initial=0))
    return _Step(direction, float(saving - gradient @ direction), size, information, bool(exact), factor.smallest_pivot)


def _least_squares_solution(point: Point, step: _Step) -> Point:
    """For a quadratic loss the step is exact, and the deviance falls by the decrement."""
    left = point.deviance - step.decrement
    derivatives = replace(point.derivatives, deviance=left, pearson=left)
    return replace(point, coefficients=point.coefficients + step.direction, derivatives=derivatives)


def _has_converged(point: Point, step: _Step, progress: _Progress, control: Control) -> bool:
    """The step is within `tol`, and either gains nothing or has stopped shrinking."""
    stalled = step.decrement > progress.decrement / 2
    is_negligible = step.decrement <= control.tol * point.deviance / 100 or step.size < 1e-14
    is_rounding = step.size < _SAFE_STEP and stalled and step.decrement < 1e-16 * point.deviance
    return (
        (step.size <= control.tol and (is_negligible or stalled)) or is_rounding or step.decrement <= control.decrement
    )


def _stops_early(point: Point, step: _Step, progress: _Progress, geometry: Geometry, control: Control) -> bool:
    slope = np.max(np.abs(point.derivatives.gradient[geometry.free]), initial=0) / geometry.rows
    return control.stops_early(np.max(np.abs(step.direction), initial=0), progress.fall, slope)


def _take_step(
    evaluate: Evaluate,
    point: Point,
    step: _Step,
    geometry: Geometry,
    progress: _Progress,
    iteration: int,
    separation: SeparationDetector,
    shortcuts: SolverShortcuts | None,
) -> Plan[_Move]:
    """A point with a lower deviance: along a lengthened, a corrected, the plain or a damped direction."""
    is_routine = progress.trusted and geometry.penalty is None
    with_information = not step.is_exact or step.size < _NEARLY_THERE
    own = shortcuts.with_last_pass_work(evaluate) if shortcuts and step.size < _NEARLY_THERE else evaluate
    needs_correction = step.is_exact and iteration <= _CORRECTED_STEPS and step.size > _NEEDS_CORRECTION
    direction = step.direction
    if is_routine and iteration > 2 and (longer := separation.lengthened(direction)) is not None:
        trial = yield from own(point.coefficients + longer, [point.coefficients + direction], with_information)
        if trial.valid and trial.deviance <= min(point.deviance, trial.derivatives.probes[0]) + 1e-14 * point.deviance:
            return _Move(trial, float(np.max(np.abs(longer)) / np.max(np.abs(direction))))
    elif shortcuts and is_routine and needs_correction and not (progress.infeasible_steps or geometry.quadratic):
        direction = shortcuts.corrected(point, direction, geometry)
    move = yield from _line_search(own, point, direction, step.size, geometry, progress.trusted, with_information)

    if move.length < 0.01 and step.size > _HUGE_STEP and not geometry.has_units and geometry.penalty is None:
        # A level that overshot has next to no curvature. Shortening all of the step for its sake halts the rest.
        gradient = point.derivatives.gradient
        damped = with_ridge(step.information, np.abs(gradient) * geometry.step_scale(point) / _DAMPED_STEP)
        direction = -factorize_damped(damped, geometry.free).solve(gradient)
        other = yield from _line_search(evaluate, point, direction, step.size, geometry, False, True)
        if other.point and (move.point is None or other.point.deviance < move.point.deviance):
            return replace(other, was_infeasible=move.was_infeasible)
    return move


def _line_search(
    evaluate: Evaluate,
    point: Point,
    direction: Floats,
    size: float,
    geometry: Geometry,
    trusted: bool,
    with_information: bool,
) -> Plan[_Move]:
    """Each trial is a pass, so unless the step is trusted it also probes several shorter ones."""
    start, slope = point.coefficients, 2 * point.derivatives.gradient @ direction
    search = LineSearch(point.deviance, slope, negligible=np.inf if size < _SAFE_STEP else 0.0)
    probes, was_infeasible = _BARRIER_PROBES if geometry.has_barrier else _PROBES, False
    for number in range(_MOST_TRIALS):
        shorter = search.length * probes[: 0 if trusted and not number else None]
        others = [start + length * direction for length in shorter]
        trial = yield from evaluate(start + search.length * direction, others, with_information)
        if trial.valid and search.accepts(trial.deviance):
            return _Move(trial, search.length, was_infeasible)
        was_infeasible |= bool(np.isnan(trial.deviance))
        search = search.at_best_of(shorter, trial.derivatives.probes) if others else search.shortened(trial.deviance)
    return _Move(None, 0.0, was_infeasible)
