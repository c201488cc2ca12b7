"""The P-spline of Eilers and Marx: cubic B-splines, with a penalty on their coefficients' second differences."""

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.terms.bases.base import Basis


class PSpline(Basis):
    """Its k + 4 knots are the k − 2 breaks, and three more beyond each end."""

    min_size = 4
    can_be_monotone = True
    takes_end_knots = True
    is_cardinal = False

    @classmethod
    def place_knots(cls, values: Floats, size: int, ends: tuple[float, ...] | None) -> Floats:
        low, high = ends or values[[0, -1]]
        # As in mgcv, the range is widened to keep the extreme values strictly inside.
        slack = (high - low) / 1000
        return _with_outer_knots(np.linspace(low - slack, high + slack, size - 2))

    @classmethod
    def min_knots(cls) -> int:
        return 2

    @classmethod
    def knot_counts(cls, size: int) -> tuple[int, ...]:
        return size - 2, size + 4

    @classmethod
    def complete_knots(cls, given: Floats, size: int | None) -> Floats:
        return given if len(given) - 4 == size else _with_outer_knots(given)

    @property
    def size(self) -> int:
        return len(self.knots) - 4

    @property
    def breaks(self) -> Floats:
        return self.knots[3:-3]

    def pieces(self) -> Floats:
        from scipy.interpolate import BSpline

        splines = BSpline(self.knots, np.eye(self.size), 3)
        return np.stack(
            [splines(self.breaks[:-1], nu) / factorial for nu, factorial in enumerate((1, 1, 2, 6))], axis=1
        )

    def penalty(self) -> Floats:
        differences = np.diff(np.eye(self.size), 2, axis=0)
        return differences.T @ differences

    def monotone_constraints(self) -> Floats:
        return np.diff(np.eye(self.size), axis=0)


def _with_outer_knots(breaks: Floats) -> Floats:
    steps = np.arange(1, 4)
    return np.r_[
        breaks[0] - (breaks[1] - breaks[0]) * steps[::-1], breaks, breaks[-1] + (breaks[-1] - breaks[-2]) * steps
    ]
