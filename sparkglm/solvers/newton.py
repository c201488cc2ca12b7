"""Newton's method with step control."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkglm.arrays import Floats, Mask
from sparkglm.passes.encoding import Encoder
from sparkglm.passes.kernels import Derivatives, Differentiate
from sparkglm.passes.source import Plan, ask
from sparkglm.solvers.cholesky import factorize, factorize_damped
from sparkglm.solvers.control import Control, Iteration

# Shorter steps whose deviance a pass also computes when the full step is in doubt.
_LADDER = np.array([1 / 2, 1 / 4, 1 / 16, 1 / 128])
_MOST_RETREATS = 8
# Below this size a step is safe, and what it gains may be less than the rounding in the deviance.
_SAFE_STEP = 1e-5
# After a step this small the next is likely to be the last, which needs the expected information.
_NEARLY_THERE = 3e-3
# A coefficient with no finite estimate keeps moving by at least this much.
_DRIFT = 0.02


@dataclass(frozen=True)
class Point:
    coefficients: Floats
    at: Derivatives
    #: The quadratic penalty, which `at` already includes.
    penalty: float = 0.0

    @property
    def valid(self) -> bool:
        return bool(np.isfinite([self.at.deviance, self.at.gradient.sum(), np.trace(self.at.hessian)]).all())

    @property
    def information(self) -> Floats:
        return self.at.hessian if self.at.information is None else self.at.information


#: (coefficients, other points whose deviance is wanted, whether the information is wanted).
Evaluate = Callable[[Floats, Sequence[Floats], bool], Plan[Point]]


def deviance_of(encoder: Encoder) -> Evaluate:
    def evaluate(coefficients: Floats, probes: Sequence[Floats], with_information: bool) -> Plan[Point]:
        kernel = Differentiate(encoder, np.array([coefficients, *probes]), with_information)
        return Point(coefficients, (yield from ask(kernel)))

    return evaluate


def penalize(point: Point, probes: Sequence[Floats], penalty: Floats) -> Point:
    """Add βᵀ S β to the deviance, for a matrix S."""
    at, pull = point.at, penalty @ point.coefficients
    cost = float(point.coefficients @ pull)
    at = replace(
        at,
        deviance=at.deviance + cost,
        gradient=at.gradient + pull,
        hessian=at.hessian + penalty,
        information=None if at.information is None else at.information + penalty,
        probes=at.probes + np.array([probe @ penalty @ probe for probe in probes]),
    )
    return Point(point.coefficients, at, cost)


def penalized(evaluate: Evaluate, penalty: Floats) -> Evaluate:
    def with_penalty(coefficients: Floats, probes: Sequence[Floats], with_information: bool) -> Plan[Point]:
        return penalize((yield from evaluate(coefficients, probes, with_information)), probes, penalty)

    return with_penalty


@dataclass(frozen=True)
class Geometry:
    """What Newton's method needs to know about the problem, beside its derivatives."""

    free: Mask
    indicators: Mask
    #: Whether η carries the label's units, so that steps are measured against η itself.
    has_units: bool
    canonical: bool
    quadratic: bool
    #: The number of rows, which gives the scale of one row's deviance.
    rows: int

    def reach(self, point: Point) -> Floats:
        """How far η moves when each coefficient moves by 1."""
        at = point.at
        weight = max(at.total_weight, np.finfo(float).tiny)
        spread = np.where(self.indicators, 1, np.sqrt(np.abs(np.diag(point.information)) / weight))
        return spread / (np.sqrt(at.weighted_square / weight) or 1) if self.has_units else spread


@dataclass(frozen=True)
class Solution:
    #: If the fit converged, the coefficients include the last step, and the derivatives are from just before it.
    point: Point
    converged: bool
    history: tuple[Iteration, ...]
    #: The coefficients that were running off to infinity.
    diverging: Mask


def newton(evaluate: Evaluate, point: Point, shape: Geometry, control: Control, trusted: bool) -> Plan[Solution]:
    """Minimise from `point`, which is valid and has its information. `trusted` says that it is near the optimum."""
    history: list[Iteration] = []
    first_reach, information = shape.reach(point), point.information
    negligible = 1e-9 * point.at.deviance / shape.rows
    last_step, last_gain, last_fall, length, stretch = np.zeros_like(point.coefficients), np.inf, np.inf, 0.0, 1.0
    diverging = np.zeros_like(shape.free)
    while True:
        at = point.at
        information = point.information if shape.canonical or at.information is not None else information
        # The true Hessian converges quadratically. Where it is not positive, Fisher scoring still descends.
        factor = factorize(at.hessian, shape.free)
        step = -(factor or factorize_damped(information, shape.free)).solve(at.gradient)
        gain = float(-at.gradient @ step)
        size = float(np.max(np.abs(step) * shape.reach(point), initial=0))
        history.append(Iteration(at.deviance - point.penalty, size, length))

        moving = np.abs(step) * first_reach > _DRIFT
        drifting = moving & (step * last_step > 0) & (np.abs(step) > 0.5 * np.abs(last_step)) & (not shape.has_units)
        if drifting.any() and gain <= max(negligible, 1e-14 * at.deviance):
            converged, diverging = False, moving
            break
        settled = gain <= control.tol * at.deviance / 100 or size < 1e-14 or gain > last_gain / 2
        in_the_noise = size < _SAFE_STEP and gain > last_gain / 2 and gain < 1e-16 * at.deviance
        converged = (size <= control.tol and settled) or in_the_noise or gain <= 0
        if shape.quadratic and gain <= at.deviance / 2 and len(history) <= control.iterations():
            # The step is exact, and the deviance that it leaves follows without cancellation.
            left = at.deviance - gain
            point, converged = replace(point, at=replace(at, deviance=left, pearson=left)), True
            history.append(Iteration(left, 0.0, 1.0))
        slope = np.max(np.abs(at.gradient[shape.free]), initial=0) / shape.rows
        if converged:
            point = replace(point, coefficients=point.coefficients + step)
        converged = converged or control.stops_early(np.max(np.abs(step), initial=0), last_fall, slope)
        if converged or len(history) > control.iterations():
            break

        # Toward an infinite estimate Newton takes equal steps for ever. Lengthening them shows it in few passes.
        stretch = min(max(2 * stretch, 4), 8) if drifting.any() and (drifting == moving).all() and trusted else 1
        bold = np.where(drifting, stretch * step, step) if stretch > 1 and len(history) > 2 else None
        wants_information = factor is None or size < _NEARLY_THERE
        moved, length = yield from _advance(evaluate, point, step, bold, size, trusted, wants_information)
        if moved is None:
            break
        fall = at.deviance - moved.at.deviance
        trusted = length >= 1 and (size < _SAFE_STEP or fall > gain / 2)
        point, last_step, last_gain, last_fall = moved, step, gain, abs(fall) / max(at.deviance, np.finfo(float).tiny)

    if not shape.canonical and point.at.information is None:
        point = yield from evaluate(point.coefficients, [], True)
    return Solution(point, bool(converged), tuple(history), diverging)


def _advance(
    evaluate: Evaluate,
    point: Point,
    step: Floats,
    bold: Floats | None,
    size: float,
    trusted: bool,
    with_information: bool,
) -> Plan[tuple[Point | None, float]]:
    """A point along `step` with a lower deviance, and the length taken. `bold` is a longer step to try first."""
    start, deviance = point.coefficients, point.at.deviance
    if bold is not None:
        trial = yield from evaluate(start + bold, [start + step], with_information)
        if trial.valid and trial.at.deviance <= min(deviance, trial.at.probes[0]) + 1e-14 * deviance:
            return trial, float(np.max(np.abs(bold)) / np.max(np.abs(step)))
    length = 1.0
    for _ in range(_MOST_RETREATS):
        shorter = length * _LADDER[: 0 if trusted else None]
        trial = yield from evaluate(start + length * step, [start + t * step for t in shorter], with_information)
        if trial.valid and (trial.at.deviance <= deviance * (1 + 1e-14) or size < _SAFE_STEP):
            return trial, length
        better = np.flatnonzero(trial.at.probes < deviance)
        if len(better):
            length = float(shorter[better[np.argmin(trial.at.probes[better])]])
        else:
            length = length / 2 if trusted else float(shorter[-1]) / 8
        trusted = False
    return None, 0.0
