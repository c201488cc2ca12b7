"""A basis with its knots: what a model saves of a spline, and evaluates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparkglm.arrays import Floats, Ints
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
        return np.concatenate([self.breaks[:1], self.breaks])

    def evaluate(self, x: Floats) -> Floats:
        """(rows, size)."""
        return self.columns(x).T

    def columns(self, x: Floats, out: Floats | None = None) -> Floats:
        """(size, rows), in `out` if that is given. The rows are grouped by piece, and each group is one product."""
        breaks, x = self.breaks, np.asarray(x, np.float64)
        if self.is_cyclic:
            x = np.where((x < breaks[0]) | (x > breaks[-1]), breaks[0] + (x - breaks[0]) % np.ptp(breaks), x)
        order, ends = _by_piece(x, breaks)
        powers, grouped, start = np.empty((4, len(x))), np.empty((self.size, len(x))), 0
        powers[0] = 1
        # The indices are in range, and "wrap" is the mode that neither checks them nor buffers its output.
        t = x.take(order, out=powers[1], mode="wrap")
        t -= self.origins.repeat(ends[1:] - ends[:-1])
        np.multiply(np.multiply(t, t, out=powers[2]), t, out=powers[3])
        for piece, stop in zip(self.pieces, ends[1:].tolist(), strict=True):
            if stop > start:
                np.matmul(piece.T, powers[:, start:stop], out=grouped[:, start:stop])
            start = stop
        places = np.empty_like(order)
        places[order] = np.arange(len(x))
        return grouped.take(places, axis=1, out=out, mode="wrap")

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


def _by_piece(x: Floats, breaks: Floats) -> tuple[Ints, Ints]:
    """The order that groups the rows by piece, and the len(breaks) + 2 bounds of the groups in that order."""
    # NumPy sorts integers of one or two bytes in linear time.
    small = np.min_scalar_type(len(breaks) + 1)
    if len(breaks) > 64:
        piece = np.searchsorted(breaks, x, side="right").astype(small)
    else:
        # A binary search mispredicts its branches; counting has none.
        piece = np.add.reduce((x >= breaks[:, None]).view(np.uint8), axis=0, dtype=small)
    order = piece.argsort(kind="stable")
    return order, piece.searchsorted(np.arange(len(breaks) + 2, dtype=small), sorter=order)
