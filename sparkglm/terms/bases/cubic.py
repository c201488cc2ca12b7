"""The cubic regression spline: a natural cubic spline, with f″ = 0 at the end knots."""

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.terms.bases.base import Basis
from sparkglm.terms.bases.interpolation import continuity_equations, cubic_pieces


class CubicRegression(Basis):
    can_be_monotone = True

    def pieces(self) -> Floats:
        differences, bands = self._equations()
        curvatures = np.pad(np.linalg.solve(bands, differences), ((1, 1), (0, 0)))
        return cubic_pieces(self.knots, np.eye(self.size), curvatures)

    def penalty(self) -> Floats:
        """S = DᵀB⁻¹D, for which βᵀSβ = ∫ f″²."""
        differences, bands = self._equations()
        return differences.T @ np.linalg.solve(bands, differences)

    def _equations(self) -> tuple[Floats, Floats]:
        return continuity_equations(self.knots, np.arange(1, self.size - 1), self.size)
