"""Newton's method with step control."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from sparkglm.arrays import Floats, Mask
from sparkglm.passes.source import Plan
from sparkglm.solvers import cholesky
from sparkglm.solvers.control import Control, Iteration
from sparkglm.solvers.partitioned import factorize, factorize_damped, with_ridge
from sparkglm.solvers.points import Evaluate, Geometry, Point
from sparkglm.solvers.quadratic import Curvature, Penalty, minimize
from sparkglm.solvers.shortcuts import Guide

# Shorter steps whose deviance a pass also computes when the full step is in doubt.
_LADDER = np.array([1 / 2, 1 / 4, 1 / 16, 1 / 128])
# Toward a barrier the best length is just short of the boundary, so it pays to try more.
_FINE_LADDER = np.r_[0.75, 0.5 ** np.arange(1, 9)]
# A coefficient that adds this much to η leaves it six digits.
_LARGEST_EFFECT = 1e10
_MOST_RETREATS = 8
# After so many steps that left the mean's range, the barrier method is the quicker way.
_MOST_WALLS = 2
# Below this size a step is safe, and what it gains may be less than the rounding in the deviance.
_SAFE_STEP = 1e-5
# After a step this small the next is likely to be the last, which needs the expected information.
_NEARLY_THERE = 3e-3
# The sample bends this many first steps, while they are long enough for the error of a straight one to matter.
_BENT_STEPS, _STRAIGHT_ENOUGH = 3, 1e-4
# A coefficient with no finite estimate keeps moving by at least this much.
_DRIFT = 0.02
# Under a power link the steps grow, and the gain may fall so slowly that η would lose its digits first.
_LARGEST_DRIFT = 1e7
# A step that moves η by more than the first, and fails, is tried again with each part held to about the second.
_WILD_STEP, _TAME_STEP = 100, 10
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


class _Drift:
    """Tells separation from slow progress. Toward an infinite estimate, Newton takes equal steps for ever."""

    def __init__(self, point: Point, shape: Geometry, row_deviance: float) -> None:
        self._reach = shape.reach(point) if shape.first_reach is None else shape.first_reach
        self._negligible, self._has_units = 1e-7 * row_deviance, shape.has_units
        self._last, self._stretch = np.zeros_like(point.coefficients), 1.0
        # A numeric column that is zero in all but a few rows moves those by up to √rows times its spread.
        self._furthest = np.where(shape.indicators, 0, self._reach * np.sqrt(shape.rows))
        self._last_gain, self._streak = 0.0, np.zeros(len(self._last), int)
        #: The part of the latest step that kept its size, if any did.
        self.direction: Floats | None = None

    def see(self, step: Floats, gain: float, deviance: float, was_bold: bool) -> bool:
        """Whether the coefficients are still moving though nothing is left to gain."""
        moving = np.abs(step) * self._reach > _DRIFT
        drifting = moving & (step * self._last > 0) & (np.abs(step) > 0.5 * np.abs(self._last))
        steady = self._steady(step, gain)
        self._last, room = step, gain / max(self._negligible, 1e-13 * deviance, 1e-300)
        if self._has_units and np.max(np.abs(step) * self._reach * drifting, initial=0) > _LARGEST_DRIFT:
            room = 0.0
        if room <= 1 and (steady & (np.abs(step) * self._furthest > _DRIFT)).any():
            moving, drifting = moving | steady, drifting | steady
        if drifting.any() or not (was_bold and room <= 1):
            self.direction = np.where(moving, step, 0) if drifting.any() else None
        # Each unit of stretch divides the gain by about e. Going further would leave weights that round to zero.
        whole = drifting.any() and (drifting == moving).all() and room > 1
        self._stretch = min(max(2 * self._stretch, 4), 8, np.log(room) + 1) if whole else 1.0
        return self.direction is not None and room <= 1

    def _steady(self, step: Floats, gain: float) -> Mask:
        """The coefficients whose step has twice kept its size while the gain fell. Near an optimum both fall."""
        kept = (np.abs(step - self._last) < 0.2 * np.abs(self._last)) & (0 < gain < 0.6 * self._last_gain)
        self._last_gain, self._streak = gain, (self._streak + 1) * kept
        return self._streak >= 2

    def bold_step(self, step: Floats) -> Floats | None:
        """The step with its drifting part lengthened, which shows separation in a few passes."""
        return None if self.direction is None or self._stretch < 2 else step + (self._stretch - 1) * self.direction


def newton(
    evaluate: Evaluate,
    point: Point,
    shape: Geometry,
    control: Control,
    trusted: bool,
    earlier: Sequence[Iteration] = (),
    may_pause: bool = False,
    retune: Callable[[Point], Point] = lambda point: point,
    guide: Guide | None = None,
    near_boundary: Callable[[Point], bool] | None = None,
) -> Plan[Solution]:
    """Minimise from `point`, which is valid and has its information. `trusted` says that it is near the optimum.

    `retune` may change the objective before each step, and returns the point under the new one.
    """
    history, information = list(earlier), point.information
    drift = _Drift(point, shape, (history[0].deviance if history else point.at.deviance) / shape.rows)
    last_gain, last_fall, length, walls, crawls = np.inf, np.inf, 0.0, 0, 0
    crawl = 1e-6 if shape.has_barrier else 0.01

    while True:
        point = evaluated = retune(point)
        at = point.at
        if near_boundary and (walls > _MOST_WALLS or near_boundary(point)):
            return Solution(point, Outcome.BLOCKED, tuple(history), 0 * point.coefficients, point)
        information = point.information if shape.canonical or at.information is not None else information
        # The true Hessian converges quadratically. Fisher scoring descends where that is not positive.
        true_factor = factorize(at.hessian, shape.free)
        if true_factor is None and shape.penalty is not None:
            # A penalised model may hold every level of a factor, so that its Hessian is only semidefinite.
            true_factor = cholesky.factorize(at.hessian, shape.free & (at.hessian.diagonal() != 0), damping=1e-9)
        factor = true_factor or factorize_damped(information, shape.free)
        step = -factor.solve(at.gradient)
        if shape.penalty is not None:
            step = _proximal_step(point, at.hessian if true_factor else information, shape, shape.penalty)
        if may_pause and factor.smallest_pivot < _ILL_CONDITIONED and len(history) > len(earlier):
            outcome = Outcome.ILL_CONDITIONED
            break
        gain = float(-at.gradient @ step)
        if shape.penalty is not None:
            gain += shape.penalty.value(point.coefficients) - shape.penalty.value(point.coefficients + step)
        size = float(np.max(np.abs(step) * shape.reach(point), initial=0))
        history.append(Iteration(at.deviance - point.penalty, size, length))

        if not control.decrement and drift.see(step, gain, at.deviance, was_bold=length > 1):
            assert drift.direction is not None
            step, outcome = drift.direction, Outcome.SEPARATED
            further = yield from _look_ahead(evaluate, point, step, gain, shape.reach(point))
            if further is None or len(history) > control.iterations():
                break
            point, length, trusted = further, 1.0, False
            continue
        stalled = gain > last_gain / 2
        settled = gain <= control.tol * at.deviance / 100 or size < 1e-14 or stalled
        in_the_noise = size < _SAFE_STEP and stalled and gain < 1e-16 * at.deviance
        converged = (size <= control.tol and settled) or in_the_noise or gain <= control.decrement
        if shape.quadratic and gain <= at.deviance / 2 and len(history) <= control.iterations():
            # The step is exact, and the deviance that it leaves follows without cancellation.
            left = at.deviance - gain
            point, converged = replace(point, at=replace(at, deviance=left, pearson=left)), True
            history.append(Iteration(left, 0.0, 1.0))
        if converged:
            point = replace(point, coefficients=point.coefficients + step)
        slope = np.max(np.abs(at.gradient[shape.free]), initial=0) / shape.rows
        if converged or control.stops_early(np.max(np.abs(step), initial=0), last_fall, slope):
            outcome = Outcome.CONVERGED
            break
        if len(history) > control.iterations():
            outcome = Outcome.OUT_OF_ITERATIONS
            break

        bold = drift.bold_step(step) if trusted and len(history) > 2 and shape.penalty is None else None
        wants_information = true_factor is None or size < _NEARLY_THERE
        is_routine = trusted and true_factor and not walls and bold is None and shape.penalty is None
        can_bend = is_routine and len(history) <= _BENT_STEPS and size > _STRAIGHT_ENOUGH and not shape.quadratic
        way = guide.bend(point, step, shape) if guide and can_bend else step
        probe = guide.with_rider(evaluate) if guide and size < _NEARLY_THERE else evaluate
        moved, length, hit_wall = yield from _advance(probe, point, way, bold, size, trusted, wants_information, shape)
        if length < 0.01 and size > _WILD_STEP and not shape.has_units and shape.penalty is None:
            # A level that overshot has next to no curvature. Shortening all of the step for its sake halts the rest.
            ridge = np.abs(at.gradient) * shape.reach(point) / _TAME_STEP
            tame = -factorize_damped(with_ridge(information, ridge), shape.free).solve(at.gradient)
            other, share, _ = yield from _advance(evaluate, point, tame, None, size, False, True, shape)
            if other is not None and (moved is None or other.at.deviance < moved.at.deviance):
                moved, length = other, share
        walls, crawls = walls + hit_wall, crawls + 1 if length < crawl else 0
        if moved is None or crawls > 3:
            outcome = Outcome.BLOCKED if near_boundary and walls else Outcome.STUCK
            break
        fall = at.deviance - moved.at.deviance
        trusted = length >= 1 and (size < _SAFE_STEP or fall > gain / 2)
        point, last_gain, last_fall = moved, gain, abs(fall) / max(at.deviance, np.finfo(float).tiny)

    if not shape.canonical and point.at.information is None:
        point = yield from evaluate(point.coefficients, [], True)
    return Solution(point, outcome, tuple(history), step, evaluated, gain)


def _proximal_step(point: Point, hessian: Floats, shape: Geometry, penalty: Penalty) -> Floats:
    start = point.coefficients
    lower, upper = np.where(shape.free, [penalty.lower, penalty.upper], start)
    limits = replace(penalty, lower=lower, upper=upper)
    return minimize(start, point.at.gradient, Curvature(hessian), limits, shape.reach(point), 1e-12, True)[0] - start


def _look_ahead(evaluate: Evaluate, point: Point, step: Floats, gain: float, reach: Floats) -> Plan[Point | None]:
    """A much better point far along `step`, if there is one. A lone outlier mimics separation for a while."""
    far = [point.coefficients + times * step for times in (1e2, 1e4, 1e6, 1e8)]
    if not (far := [beta for beta in far if np.max(np.abs(beta) * reach) < _LARGEST_EFFECT]):
        return None
    deviances = (yield from evaluate(point.coefficients, far, False)).at.probes
    better = np.flatnonzero(deviances < point.at.deviance * (1 - 1e-9) - 1e3 * abs(gain))
    if not len(better):
        return None
    further = yield from evaluate(far[better[np.argmin(deviances[better])]], [], True)
    return further if further.valid else None


def _advance(
    evaluate: Evaluate,
    point: Point,
    step: Floats,
    bold: Floats | None,
    size: float,
    trusted: bool,
    with_information: bool,
    shape: Geometry,
) -> Plan[tuple[Point | None, float, bool]]:
    """A point along `step` with a lower deviance, the length taken, and whether the full step had no valid mean.

    `bold` is a longer step to try first.
    """
    start, deviance = point.coefficients, point.at.deviance
    if bold is not None:
        trial = yield from evaluate(start + bold, [start + step], with_information)
        if trial.valid and trial.at.deviance <= min(deviance, trial.at.probes[0]) + 1e-14 * deviance:
            return trial, float(np.max(np.abs(bold)) / np.max(np.abs(step))), False
    length, hit_wall, ladder = 1.0, False, _FINE_LADDER if shape.has_barrier else _LADDER
    for _ in range(_MOST_RETREATS):
        shorter = length * ladder[: 0 if trusted else None]
        trial = yield from evaluate(start + length * step, [start + t * step for t in shorter], with_information)
        if trial.valid and (trial.at.deviance <= deviance * (1 + 1e-14) or size < _SAFE_STEP):
            return trial, length, hit_wall
        hit_wall |= bool(np.isnan(trial.at.deviance))
        better = np.flatnonzero(trial.at.probes < deviance)
        if len(better):
            length = float(shorter[better[np.argmin(trial.at.probes[better])]])
        else:
            length = length / 2 if trusted else float(shorter[-1]) / 8
        trusted = False
    return None, 0.0, hit_wall
