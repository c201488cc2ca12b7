"""Telling separation from slow progress.

Under separation the likelihood has no maximum, and Newton's method takes equal steps for ever while its gains shrink.
"""

from __future__ import annotations

import numpy as np

from sparkglm.arrays import Floats, Mask
from sparkglm.data.plans import Plan
from sparkglm.solvers.objective import Evaluate, Geometry, Point

# A coefficient that adds this much to η leaves it six digits.
_LARGEST_EFFECT = 1e10
# A coefficient with no finite estimate keeps moving by at least this much.
_DRIFT = 0.02
# Under a power link the steps grow, and the gain may fall so slowly that η would lose its digits first.
_LARGEST_DRIFT = 1e7


class SeparationDetector:
    """Watches Newton's steps for coefficients that keep moving at the same pace."""

    def __init__(self, point: Point, geometry: Geometry, row_deviance: float) -> None:
        self._reach = geometry.step_scale(point) if geometry.first_step_scale is None else geometry.first_step_scale
        self._negligible, self._has_units = 1e-7 * row_deviance, geometry.has_units
        self._last, self._stretch = np.zeros_like(point.coefficients), 1.0
        # A numeric column that is zero in all but a few rows moves those by up to √rows times its spread.
        self._furthest = np.where(geometry.indicators, 0, self._reach * np.sqrt(geometry.rows))
        self._last_gain, self._streak = 0.0, np.zeros(len(self._last), int)
        #: The part of the latest step that kept its size, if any did.
        self.direction: Floats | None = None

    def see(self, step: Floats, gain: float, deviance: float, was_lengthened: bool) -> bool:
        """Whether the coefficients are still moving though nothing is left to gain."""
        moving = np.abs(step) * self._reach > _DRIFT
        drifting = moving & (step * self._last > 0) & (np.abs(step) > 0.5 * np.abs(self._last))
        steady = self._steady(step, gain)
        self._last, room = step, gain / max(self._negligible, 1e-13 * deviance, 1e-300)
        if self._has_units and np.max(np.abs(step) * self._reach * drifting, initial=0) > _LARGEST_DRIFT:
            room = 0.0
        if room <= 1 and (steady & (np.abs(step) * self._furthest > _DRIFT)).any():
            moving, drifting = moving | steady, drifting | steady
        if drifting.any() or not (was_lengthened and room <= 1):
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

    def lengthened(self, step: Floats) -> Floats | None:
        """The step with its drifting part lengthened, which shows separation in a few passes."""
        return None if self.direction is None or self._stretch < 2 else step + (self._stretch - 1) * self.direction


def look_ahead(evaluate: Evaluate, point: Point, step: Floats, gain: float, step_scale: Floats) -> Plan[Point | None]:
    """A much better point far along `step`, if there is one. A lone outlier mimics separation for a while."""
    far = [point.coefficients + times * step for times in (1e2, 1e4, 1e6, 1e8)]
    if not (far := [beta for beta in far if np.max(np.abs(beta) * step_scale) < _LARGEST_EFFECT]):
        return None
    deviances = (yield from evaluate(point.coefficients, far, False)).derivatives.probes
    better = np.flatnonzero(deviances < point.deviance * (1 - 1e-9) - 1e3 * abs(gain))
    if not len(better):
        return None
    further = yield from evaluate(far[better[np.argmin(deviances[better])]], [], True)
    return further if further.valid else None
