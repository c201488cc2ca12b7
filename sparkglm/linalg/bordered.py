"""A design whose first columns are one factor's levels, and its Gram matrix, which is diagonal but for a border."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.linalg.blocks import FactorBlock, cross_product
from sparkglm.linalg.matrix import Matrix


@dataclass(frozen=True)
class Bordered:
    """[[diag(levels), border], [borderᵀ, corner]]."""

    levels: Floats
    border: Floats
    corner: Floats

    def diagonal(self) -> Floats:
        return np.r_[self.levels, np.diag(self.corner)]


class AbsorbedMatrix(Matrix):
    """A matrix whose first `levels` columns are one factor's, so that their block of XᵀWX is diagonal."""

    def __init__(self, matrix: Matrix, levels: int) -> None:
        super().__init__(matrix.parts, matrix.rows, matrix.width)
        self._levels = levels

    def gram(self, weights: Floats) -> Bordered:  # type: ignore[override]
        factor = next(block for block, positions in self.parts if positions[0] == 0)
        assert isinstance(factor, FactorBlock)
        rest = self.select(np.arange(self._levels, self.width))
        border = np.empty((self._levels, rest.width))
        for block, positions in rest.parts:
            border[:, positions] = cross_product(factor, block, weights)
        return Bordered(factor.squares(weights[None])[0], border, rest.gram(weights))
