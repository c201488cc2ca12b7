"""Spline bases of one variable, each held as a cubic polynomial between its knots. Every basis sums to one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sparkglm.arrays import Floats

#: For each basis: the least k, and the dimension of what its penalty leaves free.
BASES = {"cr": (3, 2), "tent": (3, 2), "cc": (4, 1), "ps": (4, 2)}


@dataclass(frozen=True)
class Spline:
    """Past its end knots a spline continues as a straight line, or, if cyclic, repeats."""

    basis: str
    #: For "ps", three more knots stand beyond each end.
    knots: Floats
    #: If given, the coefficients are the spline's values at these points.
    anchors: Floats | None = None

    @property
    def breaks(self) -> Floats:
        return self.knots[3:-3] if self.basis == "ps" else self.knots

    @property
    def size(self) -> int:
        return len(self.knots) - {"cc": 1, "ps": 4}.get(self.basis, 0)

    @property
    def null_dimension(self) -> int:
        return BASES[self.basis][1]

    @cached_property
    def pieces(self) -> Floats:
        """(len(breaks) + 1, 4, size): the coefficients of 1, t, t², t³, where t is x less the piece's `origins`."""
        if self.anchors is not None:
            plain = Spline(self.basis, self.knots)
            return plain.pieces @ np.linalg.inv(plain.evaluate(self.anchors))
        inner = self._b_spline_pieces() if self.basis == "ps" else self._interpolating_pieces()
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
        if self.basis == "cc":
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
        """S = DᵀB⁻¹D, for which βᵀSβ is ∫ f″² if the spline is cubic; for "ps", the squared second differences."""
        if self.anchors is not None:
            plain = Spline(self.basis, self.knots)
            change = np.linalg.inv(plain.evaluate(self.anchors))
            return change.T @ plain.penalty() @ change
        if self.basis == "ps":
            differences = np.diff(np.eye(self.size), 2, axis=0)
            return differences.T @ differences
        differences, bands = self._differences()
        return differences.T @ np.linalg.solve(bands, differences)

    def rises(self) -> Floats:
        """(size − 1, size). If these combinations of the coefficients are not negative, f never falls.

        They are the B-spline coefficients of f′, of which f′ is everywhere a weighted mean, times the knot spacing.
        """
        if self.basis == "ps":
            return np.diff(np.eye(self.size), axis=0)
        h, inner = np.diff(self.knots)[:, None], self.pieces[1:-1]
        return h * (inner[:, 1] + h * inner[:, 2])

    def _differences(self) -> tuple[Floats, Floats]:
        """D and B, by which the second derivatives δ at the knots follow from the values β there: Bδ = Dβ."""
        h, size = np.diff(self.knots), self.size
        at = np.arange(size) if self.basis == "cc" else np.arange(1, size - 1)
        before, after, row = h[at - 1], h[at], np.arange(len(at))
        differences, bands = np.zeros((2, len(at), size))
        for shift, slope, band in (
            (-1, 1 / before, before / 6),
            (0, -1 / before - 1 / after, (before + after) / 3),
            (1, 1 / after, after / 6),
        ):
            differences[row, (at + shift) % size] += slope
            bands[row, (at + shift) % size] += band
        # A tent has kinks in place of curvature, each spread over the two half intervals beside it.
        return differences, np.diag((before + after) / 2) if self.basis == "tent" else bands[:, at]

    def _interpolating_pieces(self) -> Floats:
        h, wrap = np.diff(self.knots)[:, None], np.arange(len(self.knots)) % self.size
        values, bends = np.eye(self.size)[wrap], np.zeros((len(self.knots), self.size))
        if self.basis != "tent":
            differences, bands = self._differences()
            solved = np.linalg.solve(bands, differences)
            bends = solved[wrap] if self.basis == "cc" else np.pad(solved, ((1, 1), (0, 0)))
        slopes = np.diff(values, axis=0) / h - h * (2 * bends[:-1] + bends[1:]) / 6
        return np.stack([values[:-1], slopes, bends[:-1] / 2, np.diff(bends, axis=0) / (6 * h)], axis=1)

    def _b_spline_pieces(self) -> Floats:
        from scipy.interpolate import BSpline

        splines = BSpline(self.knots, np.eye(self.size), 3)
        return np.stack(
            [splines(self.breaks[:-1], nu) / factorial for nu, factorial in enumerate((1, 1, 2, 6))], axis=1
        )
