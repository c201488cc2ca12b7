"""The piecewise linear spline, whose basis functions are tents."""

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.terms.bases.base import Basis
from sparkglm.terms.bases.interpolation import continuity_equations, cubic_pieces


class Tent(Basis):
    can_be_monotone = True

    def pieces(self) -> Floats:
        return cubic_pieces(self.knots, np.eye(self.size), np.zeros((self.size, self.size)))

    def penalty(self) -> Floats:
        """βᵀSβ = ∫ f″², with each change of slope spread evenly over the two half intervals beside its knot."""
        h = np.diff(self.knots)
        differences, _ = continuity_equations(self.knots, np.arange(1, self.size - 1), self.size)
        return differences.T @ np.linalg.solve(np.diag((h[:-1] + h[1:]) / 2), differences)
