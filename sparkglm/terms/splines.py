"""A basis with its knots: what a model saves of a spline, and evaluates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sparkglm.arrays import Floats
from sparkglm.terms.bases.base import Basis
from sparkglm.terms.bases.registry import BASES


@dataclass(frozen=True)
class Spline:
    """Past its end knots a spline continues as a straight line, or, if cyclic, repeats."""

    #: Its name in `BASES`.
    basis: str
    knots: Floats
    #: If given, the coefficients are the spline's values at these points.
    anchors: Floats | None = None

    @property
    def _basis(self) -> Basis:
        return BASES[self.basis](self.knots)

    @property
    def is_cyclic(self) -> bool:
        return self._basis.is_cyclic

    @property
    def breaks(self) -> Floats:
        return self._basis.breaks

    @property
    def size(self) -> int:
        return self._basis.size

    @property
    def null_dimension(self) -> int:
        return self._basis.null_dimension

    @cached_property
    def pieces(self) -> Floats:
        """(len(breaks) + 1, 4, size): the coefficients of 1, t, t², t³, where t is x less the piece's `origins`."""
        if self.anchors is not None:
            plain = Spline(self.basis, self.knots)
            return plain.pieces @ np.linalg.inv(plain.evaluate(self.anchors))
        inner = self._basis.pieces()
        h, last = self.breaks[-1] - self.breaks[-2], inner[-1]
        left, right = np.zeros((2, 1, 4, self.size))
        left[0, :2] = inner[0, :2]
        right[0, :2] = np.array([[1, h, h**2, h**3], [0, 1, 2 * h, 3 * h**2]]) @ last
        return np.concatenate([left, inner, right])

    @property
    def origins(self) -> Floats:
        return np.r_[self.breaks[0], self.breaks]

    def evaluate(self, x: Floats) -> Floats:
        """(rows, size)."""
        breaks, x = self.breaks, np.asarray(x, np.float64)
        if self.is_cyclic:
            x = np.where((x < breaks[0]) | (x > breaks[-1]), breaks[0] + (x - breaks[0]) % np.ptp(breaks), x)
        if len(breaks) > 40:
            piece = np.searchsorted(breaks, x, side="right")
        else:
            # A binary search mispredicts its branches; counting has none.
            piece = np.add.reduce(x >= breaks[:, None], axis=0, dtype=np.int8)
        piece = piece.astype(np.int32)
        powers, columns = np.ones((len(x), 4)), np.empty((len(x), 4), np.int32)
        t, first = x - self.origins.take(piece), 4 * piece
        for degree in range(4):
            np.add(first, degree, out=columns[:, degree])
            if degree:
                np.multiply(powers[:, degree - 1], t, out=powers[:, degree])
        table = self.pieces.reshape(-1, self.size)
        starts = np.arange(0, powers.size + 1, 4, dtype=np.int32)
        return sparse.csr_matrix((powers.ravel(), columns.ravel(), starts), (len(x), len(table))) @ table

    def penalty(self) -> Floats:
        """S, (size, size), for which βᵀSβ is the roughness of the curve with coefficients β."""
        if self.anchors is not None:
            plain = Spline(self.basis, self.knots)
            change = np.linalg.inv(plain.evaluate(self.anchors))
            return change.T @ plain.penalty() @ change
        return self._basis.penalty()

    def monotone_constraints(self) -> Floats:
        """A, (size − 1, size), such that the curve never falls if Aβ ≥ 0. Not for a spline with anchors."""
        return self._basis.monotone_constraints()
