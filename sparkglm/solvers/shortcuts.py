"""Two ways for Newton's method to save passes over rows that are not on the driver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.passes.source import Plan, Source, together
from sparkglm.solvers.cholesky import factorize
from sparkglm.solvers.points import Evaluate, Geometry, Point

_MOST_CORRECTIONS = 3
# After a correction of this size, the next would be lost in the sample's own error.
_SMALL_CORRECTION = 0.1


@dataclass(frozen=True)
class Shortcuts:
    sample: Source
    #: Work to do in a pass that may be the last. It is given the coefficients, on the original scale.
    rider: Callable[[Floats], Plan[None]] | None = None


@dataclass(frozen=True)
class Guide:
    """The shortcuts, in one solver's coordinates."""

    shortcuts: Shortcuts
    #: Evaluates the deviance with no penalty.
    bare: Evaluate
    to_user: Callable[[Floats], Floats]

    def with_rider(self, evaluate: Evaluate) -> Evaluate:
        if (rider := self.shortcuts.rider) is None:
            return evaluate

        def both(coefficients: Floats, probes: Sequence[Floats], with_information: bool) -> Plan[Point]:
            own = evaluate(coefficients, probes, with_information)
            return (yield from together(own, rider(self.to_user(coefficients))))[0]

        return both

    def bend(self, point: Point, step: Floats, shape: Geometry) -> Floats:
        """Newton's step, corrected for the way that the curvature changes along it; or as it is, if that fails.

        The result changes the sample's gradient by as much as `step` would, were the loss quadratic. It matters most
        for a rare level, whose start is far out. The optimum stays where the full data put it.
        """
        here = self._on_sample(point.coefficients)
        if not here.valid:
            return step
        # One average row's worth of ridge stands in for the levels that the sample lacks.
        share, reach = here.at.total_weight / point.at.total_weight, shape.reach(point)
        firm = np.diag(shape.spread(point) ** 2 * point.at.total_weight / shape.rows)
        if point.bare is not None:
            firm += share * (point.at.hessian - point.bare.at.hessian)
        target, bent = here.at.gradient + (here.at.hessian + firm) @ step, step
        for _ in range(_MOST_CORRECTIONS):
            there = self._on_sample(point.coefficients + bent)
            factor = factorize(there.at.hessian + firm, shape.free) if there.valid else None
            if factor is None:
                return step
            correction = factor.solve(target - there.at.gradient - firm @ bent)
            bent = bent + correction
            if np.max(np.abs(correction) * reach) < _SMALL_CORRECTION:
                break
        is_near = np.max(np.abs(bent - step) * reach) <= 2 * np.max(np.abs(step) * reach)
        descends = point.at.gradient @ bent < point.at.gradient @ step / 2
        return bent if is_near and descends else step

    def _on_sample(self, coefficients: Floats) -> Point:
        return self.shortcuts.sample.run(self.bare(coefficients, [], False))
