"""The kernels of a path: many models, on many folds, in one pass.

Rows fall into groups: the folds, and the validation rows. A split trains on some groups and is tested on one.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparkglm.arrays import Floats, Ints, Mask
from sparkglm.data.merging import Ranges, merge
from sparkglm.likelihood.encoding import Batch, Kernel

# The values of η to compute at a time. A matrix product needs many models to reach its speed. The loss needs few, so
# that its temporaries stay in the processor's cache and the allocator reuses them.
_PRODUCT_CELLS, _LOSS_CELLS = 1 << 18, 16_000
_FEWEST_MODELS, _FEWEST_ROWS = 6, 512


@dataclass(frozen=True)
class Splits:
    #: (splits, groups).
    trains_on: Mask
    #: −1 for none.
    tested_on: Ints

    @staticmethod
    def of(folds: int, validation: bool) -> "Splits":
        """The main model first, then one split without each fold. The validation rows are the last group."""
        groups = max(folds, 1)
        trains_on = np.ones((1 + folds, groups + validation), bool)
        trains_on[:, groups:] = False
        trains_on[np.arange(1, 1 + folds), np.arange(folds)] = False
        return Splits(trains_on, np.array([groups if validation else -1, *range(folds)]))


@dataclass(frozen=True)
class ModelDerivatives:
    """For each model: [0] on the rows that it trains on, [1] on those that it is tested on."""

    #: (2, models) and (2, models, columns). The gradient is that of half the deviance.
    deviance: Floats
    gradient: Floats
    #: By (point, split): a Gram matrix, dense or sparse; or its diagonal and the intercept's row, (2, columns).
    curvature: dict[tuple[int, int], Any]
    #: Of each model's η on its training rows, where the link does not keep the mean in range.
    predictor_ranges: Ranges | None = None


@dataclass(frozen=True)
class DifferentiateModels(Kernel):
    #: Distinct coefficient vectors, as rows. Model m is point `point_of[m]` on split `split_of[m]`.
    points: Floats
    point_of: Ints
    split_of: Ints
    splits: Splits
    #: By point, the splits whose Hessian is wanted there.
    with_hessian: dict[int, tuple[int, ...]]
    #: The columns of those Gram matrices, or None for diagonals.
    columns: Ints | None

    def __call__(self, batch: Batch) -> ModelDerivatives:
        models = len(self.point_of)
        result = ModelDerivatives(np.zeros((2, models)), np.zeros((2, models, self.points.shape[1])), {})
        ranges = None
        for group, rows in batch.by_group:
            deviance, gradient, extremes = self._first_order(rows)
            roles = (self.splits.trains_on[self.split_of, group], self.splits.tested_on[self.split_of] == group)
            for role, members in enumerate(roles):
                result.deviance[role, members] += deviance[self.point_of[members]]
                result.gradient[role, members] += gradient[self.point_of[members]]
            if extremes is not None:
                ranges = merge(ranges, Ranges(*np.where(roles[0], extremes[:, self.point_of], [[np.inf], [-np.inf]])))
            self._add_curvature(rows, group, result.curvature)
        return replace(result, predictor_ranges=ranges)

    def _first_order(self, rows: Batch) -> tuple[Floats, Floats, Floats | None]:
        """At each point: the deviance, the gradient and, if η is bounded, its least and greatest value."""
        deviance, gradient = np.empty(len(self.points)), np.empty(self.points.shape)
        extremes = np.empty((2, len(self.points))) if np.isfinite(self.encoder.family.predictor_range).any() else None
        most = -(-max(_PRODUCT_CELLS // max(rows.matrix.rows, 1), 8) // self.encoder.family.coef_layout.intercepts)
        for some in _even_slices(len(self.points), most):
            eta = rows.predictor(self.points[some])
            if extremes is not None:
                extremes[:, some] = eta.min(axis=1, initial=np.inf), eta.max(axis=1, initial=-np.inf)
            deviance[some], slopes = self._loss(rows, eta)
            gradient[some] = rows.matrix.transposed_times(slopes)
        return deviance, gradient, extremes

    def _loss(self, rows: Batch, eta: Floats) -> tuple[Floats, Floats]:
        """`Family.summed_loss`, a tile at a time. The weighted slopes overwrite η."""
        family, deviance = self.encoder.family, np.zeros(len(eta))
        cells = _LOSS_CELLS // family.coef_layout.intercepts
        # A tile holds several models, so that they share the work that depends on the labels alone.
        for part in _even_slices(rows.matrix.rows, max(cells // min(len(eta), _FEWEST_MODELS), _FEWEST_ROWS)):
            y, weight = rows.observed.y[..., part], rows.weight[part]
            for few in _even_slices(len(eta), cells // len(weight)):
                found, eta[few, ..., part] = family.summed_loss(y, eta[few, ..., part], weight)
                deviance[few] += found
        return deviance, eta

    def _add_curvature(self, rows: Batch, group: int, totals: dict[tuple[int, int], Any]) -> None:
        matrix = rows.matrix if self.columns is None or not self.with_hessian else rows.matrix.select(self.columns)
        for point, splits in self.with_hessian.items():
            wanted = [split for split in splits if self.splits.trains_on[split, group]]
            if not wanted:
                continue
            eta = rows.predictor(self.points[point : point + 1])[0]
            weights = rows.weight * self.encoder.family.descent_curvature(rows.observed.y, eta)
            part = matrix.gram_diagonal_and_sums(weights) if self.columns is None else matrix.compact_gram(weights)
            for split in wanted:
                total = totals.get((point, split))
                totals[point, split] = part.copy() if total is None and split != wanted[-1] else merge(total, part)

    @property
    def result_bytes(self) -> int:
        width = self.points.shape[1]
        each = 2 * width if self.columns is None else len(self.columns) ** 2
        return 8 * (2 * len(self.point_of) * width + each * sum(map(len, self.with_hessian.values())))


def _even_slices(count: int, most: int) -> list[slice]:
    """The fewest slices of `count` things that each hold at most `most`, or one."""
    pieces = -(-count // max(most, 1))
    return [slice(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]
