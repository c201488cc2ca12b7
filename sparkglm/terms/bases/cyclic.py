"""The cyclic cubic regression spline: f, f′ and f″ are the same at the last knot as at the first."""

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.terms.bases.base import Basis
from sparkglm.terms.bases.interpolation import continuity_equations, cubic_pieces


class CyclicCubic(Basis):
    min_size = 4
    null_dimension = 1
    is_cyclic = True
    takes_end_knots = True

    @classmethod
    def place_knots(cls, values: Floats, size: int, ends: tuple[float, ...] | None) -> Floats:
        if ends is not None:
            low, high = ends
            wrapped = np.where((values < low) | (values > high), low + (values - low) % (high - low), values)
            values = np.unique(np.r_[low, wrapped, high])
        return super().place_knots(values, size, ends)

    @property
    def size(self) -> int:
        """The first and last knots share a coefficient."""
        return len(self.knots) - 1

    def pieces(self) -> Floats:
        differences, bands = self._equations()
        wrap = np.arange(len(self.knots)) % self.size
        return cubic_pieces(self.knots, np.eye(self.size)[wrap], np.linalg.solve(bands, differences)[wrap])

    def penalty(self) -> Floats:
        """S = DᵀB⁻¹D, for which βᵀSβ = ∫ f″² over one cycle."""
        differences, bands = self._equations()
        return differences.T @ np.linalg.solve(bands, differences)

    def _equations(self) -> tuple[Floats, Floats]:
        return continuity_equations(self.knots, np.arange(self.size), self.size)
