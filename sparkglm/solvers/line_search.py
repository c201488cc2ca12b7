"""The backtracking line search that every solver uses.

It evaluates nothing itself, since an evaluation may be a pass that many models share. The caller evaluates the
objective at `length`, asks whether that is accepted, and if not asks for a shorter one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sparkglm.arrays import Floats


@dataclass(frozen=True)
class LineSearch:
    """For φ(t) = f(x + t d), along a descent direction d."""

    #: φ(0) and φ′(0).
    value: float
    slope: float
    #: The t to try.
    length: float = 1.0
    #: A step shorter than this changes f by less than its rounding, so any finite value is accepted.
    negligible: float = 0.0
    #: The relative rise that is put down to rounding.
    rounding: float = 1e-14

    def accepts(self, value: float) -> bool:
        """Whether φ(t) ≤ φ(0), to rounding."""
        return bool(
            np.isfinite(value)
            and (value <= self.value + self.rounding * abs(self.value) or self.length < self.negligible)
        )

    def shortened(self, value: float) -> LineSearch:
        """At the minimum of the parabola through φ(0), φ′(0) and this φ(t), kept between t / 10 and t / 2."""
        rise = value - self.value - self.slope * self.length
        share = -self.slope * self.length / (2 * rise) if np.isfinite(value) and rise > 0 else 0.25
        return replace(self, length=self.length * min(max(share, 0.1), 0.5))

    def at_best_of(self, lengths: Floats, values: Floats) -> LineSearch:
        """At the best of some shorter steps, longest first, or well short of them all if none lowers φ."""
        better = np.flatnonzero(values < self.value)
        return replace(
            self, length=float(lengths[better[np.argmin(values[better])]] if len(better) else lengths[-1] / 8)
        )
