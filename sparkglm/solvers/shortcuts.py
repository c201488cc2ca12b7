"""Ways for Newton's method to save passes over rows that are not on the driver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.plans import Plan, together
from sparkglm.data.source import Source
from sparkglm.linalg.cholesky import factorize
from sparkglm.solvers.objective import Evaluate, Geometry, Point

_MAX_CORRECTIONS = 3
# After a correction of this size, the next would be lost in the sample's own error.
_SMALL_CORRECTION = 0.1
# The relative error, in units of `tol`, that an extrapolated Hessian may have. Standard errors have half of it.
_HESSIAN_ERROR = 4
# No sample is good enough to extrapolate a step longer than this many times `tol`.
_LONGEST_EXTRAPOLATION = 1000


@dataclass(frozen=True)
class Shortcuts:
    sample: Source
    #: Work to do in a pass that may be the last. It is given the coefficients, on the original scale.
    on_last_pass: Callable[[Floats], Plan[None]] | None = None


@dataclass(frozen=True)
class SolverShortcuts:
    """The shortcuts, in one solver's coordinates."""

    shortcuts: Shortcuts
    #: Evaluates the deviance with no penalty.
    deviance: Evaluate
    to_user: Callable[[Floats], Floats]

    def with_last_pass_work(self, evaluate: Evaluate) -> Evaluate:
        if (on_last_pass := self.shortcuts.on_last_pass) is None:
            return evaluate

        def both(coefficients: Floats, probes: Sequence[Floats], with_information: bool) -> Plan[Point]:
            own = evaluate(coefficients, probes, with_information)
            return (yield from together(own, on_last_pass(self.to_user(coefficients))))[0]

        return both

    def corrected(self, point: Point, step: Floats, geometry: Geometry) -> Floats:
        """Newton's step d with a second-order correction from the sample; or d itself, if that fails.

        It solves g(β + c) = g(β) + H(β) d for c, where g and H are the sample's gradient and Hessian. That allows for
        the change in curvature along the step, which matters most for a rare level whose start is poor. The optimum is
        still that of the full data.
        """
        here = self._on_sample(point.coefficients)
        if not here.valid:
            return step
        # One average row's worth of ridge stands in for the levels that the sample lacks.
        share, step_scale = here.derivatives.total_weight / point.derivatives.total_weight, geometry.step_scale(point)
        ridge = np.diag(geometry.column_scale(point) ** 2 * point.derivatives.total_weight / geometry.rows)
        if point.unpenalized is not None:
            ridge += share * (point.derivatives.hessian - point.unpenalized.derivatives.hessian)
        target, corrected = here.derivatives.gradient + (here.derivatives.hessian + ridge) @ step, step
        for _ in range(_MAX_CORRECTIONS):
            there = self._on_sample(point.coefficients + corrected)
            factor = factorize(there.derivatives.hessian + ridge, geometry.free) if there.valid else None
            if factor is None:
                return step
            correction = factor.solve(target - there.derivatives.gradient - ridge @ corrected)
            corrected = corrected + correction
            if np.max(np.abs(correction) * step_scale) < _SMALL_CORRECTION:
                break
        is_near = np.max(np.abs(corrected - step) * step_scale) <= 2 * np.max(np.abs(step) * step_scale)
        descends = point.derivatives.gradient @ corrected < point.derivatives.gradient @ step / 2
        return corrected if is_near and descends else step

    def may_end_after(self, size: float, tol: float) -> bool:
        """Whether one pass may be enough after a corrected step, which leaves an error near size² / √(sample rows)."""
        return size**2 <= tol * self.shortcuts.sample.rows

    def extrapolated(
        self, point: Point, step: Floats, decrement: float, geometry: Geometry, tol: float
    ) -> Point | None:
        """The point after a step so short that it needs no pass; None if the result would be less accurate than `tol`.

        The error left in the coefficients is the square of the step. But the Hessian and Pearson's statistic change in
        proportion to it. The sample estimates that change, about as accurately as it estimates those sums themselves.
        """
        at, scale = point.derivatives, geometry.step_scale(point)
        sizes = np.abs(step) * scale
        if point.unpenalized or point.folds or sizes.max(initial=0) > _LONGEST_EXTRAPOLATION * tol:
            return None
        if not (geometry.canonical or at.information is not None):
            return None
        before = self._on_sample(point.coefficients, True).derivatives
        with np.errstate(all="ignore"):
            factor = at.total_weight / before.total_weight
            errors = np.abs(factor * before.hessian.diagonal() / at.hessian.diagonal() - 1)
            errors = np.maximum(errors, abs(factor * before.pearson / at.pearson - 1) if at.pearson else 0)
            errors = np.maximum(errors, self.shortcuts.sample.rows**-0.5)
            # The root mean square of the change in η, on the scale of a step.
            spread = np.sqrt(decrement / (at.weighted_square if geometry.has_units else at.total_weight))
        if not ((errors * (sizes + spread))[geometry.free] <= _HESSIAN_ERROR * tol).all():
            return None
        moved = self._on_sample(point.coefficients + step, True)
        if not moved.valid:
            return None
        after = moved.derivatives
        changed = {
            name: own + factor * (getattr(after, name) - getattr(before, name))
            for name in ("hessian", "information", "pearson")
            if (own := getattr(at, name)) is not None
        }
        gradient = at.gradient + at.hessian @ step
        return Point(moved.coefficients, replace(at, deviance=at.deviance - decrement, gradient=gradient, **changed))

    def _on_sample(self, coefficients: Floats, with_information: bool = False) -> Point:
        return self.shortcuts.sample.run(self.deviance(coefficients, [], with_information))
