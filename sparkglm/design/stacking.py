"""One design matrix under several linear predictors. It has the operations of `Matrix`, over coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparkglm.arrays import Floats, Ints
from sparkglm.design.blocks import Matrix
from sparkglm.families.predictors import Coupling, Spread, own_weights


def spread_out(matrix: Matrix, spread: Spread) -> Any:
    if spread.thresholds is not None:
        slopes = matrix.select(np.arange(1, matrix.width))
        return SharedSlopes(matrix, slopes, spread.thresholds) if spread.has_axis else NoIntercept(matrix, slopes)
    return Stacked(matrix, spread.copies) if spread.has_axis else matrix


class NoIntercept(Matrix):
    def __init__(self, plain: Matrix, slopes: Matrix) -> None:
        super().__init__(slopes.parts, slopes.rows, slopes.width)
        self._plain = plain

    @property
    def plain(self) -> Matrix:
        return self._plain

    def take(self, rows: Ints) -> Matrix:
        return spread_out(self._plain.take(rows), Spread(thresholds=0))


class Stacked:
    """Each predictor has its own coefficients. η is (models, predictors, rows)."""

    def __init__(self, plain: Matrix, copies: int) -> None:
        self.plain, self._copies, self.rows = plain, copies, plain.rows

    def times(self, coefficients: Floats) -> Floats:
        models, copies, width = len(coefficients), self._copies, self.plain.width
        flat = coefficients.reshape(models, width, copies).transpose(0, 2, 1).reshape(models * copies, width)
        return self.plain.times(flat).reshape(models, copies, self.rows)

    def transposed_times(self, residuals: Floats) -> Floats:
        return self._interleaved(
            self.plain.transposed_times(residuals.reshape(len(residuals) * self._copies, self.rows))
        )

    def _interleaved(self, values: Floats) -> Floats:
        models, width = len(values) // self._copies, self.plain.width
        return values.reshape(models, self._copies, width).transpose(0, 2, 1).reshape(models, width * self._copies)

    def gram(self, coupling: Coupling) -> Floats:
        copies = self._copies
        result = np.zeros((self.plain.width * copies,) * 2)
        for i in range(copies):
            for j in range(i + 1):
                if (weights := coupling.entry(i, j)) is not None:
                    # A Gram of positive weights costs half as much.
                    block = self.plain.gram(weights) if i == j else -self.plain.gram(-weights)
                    result[i::copies, j::copies] = result[j::copies, i::copies] = block
        return result

    compact_gram = gram

    def arrow(self, coupling: Coupling) -> Floats:
        weights = own_weights(coupling)
        return self._interleaved(np.concatenate([self.plain.squares(weights), self.plain.transposed_times(weights)]))

    def select(self, coefficients: Ints) -> Stacked:
        """They must be all the coefficients of some columns."""
        return Stacked(self.plain.select(coefficients[:: self._copies] // self._copies), self._copies)

    def take(self, rows: Ints) -> Stacked:
        return Stacked(self.plain.take(rows), self._copies)


class SharedSlopes:
    """The predictors differ only in their intercepts, which come first. η is (models, predictors, rows)."""

    def __init__(self, plain: Matrix, slopes: Matrix, thresholds: int) -> None:
        self.plain, self._slopes, self._count, self.rows = plain, slopes, thresholds, plain.rows

    def times(self, coefficients: Floats) -> Floats:
        return coefficients[:, : self._count, None] + self._slopes.times(coefficients[:, self._count :])[:, None]

    def transposed_times(self, residuals: Floats) -> Floats:
        return np.hstack([residuals.sum(axis=2), self._slopes.transposed_times(residuals.sum(axis=1))])

    def _sums(self, coupling: Coupling) -> tuple[Floats, Floats]:
        """The intercepts' own block, and each row's sums along the rows of its coupling."""
        along = own_weights(coupling)
        corner = np.diag(along.sum(axis=1))
        for j in range(self._count - 1):
            if (link := coupling.entry(j + 1, j)) is not None:
                along[j : j + 2] += link
                corner[j, j + 1] = corner[j + 1, j] = link.sum()
        return corner, along

    def gram(self, coupling: Coupling) -> Floats:
        corner, along = self._sums(coupling)
        across = self._slopes.transposed_times(along)
        return np.block([[corner, across], [across.T, self._slopes.gram(along.sum(axis=0))]])

    compact_gram = gram

    def arrow(self, coupling: Coupling) -> Floats:
        corner, along = self._sums(coupling)
        return np.hstack([[np.diag(corner), corner.sum(axis=0)], self._slopes.arrow(along.sum(axis=0))])

    def select(self, coefficients: Ints) -> SharedSlopes:
        """They must include every intercept."""
        return SharedSlopes(self.plain, self._slopes.select(coefficients[self._count :] - self._count), self._count)

    def take(self, rows: Ints) -> SharedSlopes:
        return spread_out(self.plain.take(rows), Spread(thresholds=self._count, has_axis=True))
