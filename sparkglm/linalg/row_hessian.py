"""Each row's second derivatives in its linear predictors: the W of XᵀWX."""

from __future__ import annotations

from dataclasses import dataclass, replace

from sparkglm.arrays import Floats


@dataclass(frozen=True)
class RowHessian:
    """Each row's curvature among its predictors: `weight` × (a tridiagonal matrix − outer outerᵀ off the diagonal).

    The arrays are (predictors, rows); `adjacent` has one row fewer.
    """

    diagonal: Floats
    outer: Floats | None = None
    adjacent: Floats | None = None
    weight: Floats | float = 1.0

    # So that `weights * hessian` comes here, and is not broadcast.
    __array_ufunc__ = None

    def __rmul__(self, weight: Floats) -> RowHessian:
        return replace(self, weight=self.weight * weight)

    def entry(self, i: int, j: int) -> Floats | None:
        """For i ≥ j; None where it is zero in every row."""
        if i == j:
            return self.weight * self.diagonal[i]
        if self.outer is not None:
            return -self.weight * self.outer[i] * self.outer[j]
        return self.weight * self.adjacent[j] if self.adjacent is not None and i == j + 1 else None


#: Each row's curvature: a number, or a matrix among its predictors.
Weights = Floats | RowHessian


def hessian_diagonal(curvature: Weights) -> Floats:
    """The diagonal of each row's Hessian: (rows,), or (predictors, rows)."""
    return curvature.weight * curvature.diagonal if isinstance(curvature, RowHessian) else curvature
