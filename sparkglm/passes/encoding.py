"""From stored rows to what a kernel needs: the design matrix, the label, the weights and the offset."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparkglm.arrays import Floats, Ints, Mask
from sparkglm.design.basis import Basis
from sparkglm.design.blocks import Matrix
from sparkglm.design.columns import Chunk, Coded, Level
from sparkglm.design.terms import Design
from sparkglm.families.base import Family, Observed
from sparkglm.passes.layout import FOLD, FREQUENCY, LABEL, OFFSET, VALIDATION, WEIGHT, Layout

_DENSE_BYTES = 32 << 20


@dataclass(frozen=True)
class Batch:
    matrix: Matrix
    observed: Observed
    offset: Floats | None
    #: Each row's fold, the validation rows counting as one more.
    groups: Ints | None = None

    @property
    def by_group(self) -> list[tuple[int, Batch]]:
        # Caching a list that holds this batch would make a cycle, and keep its rows until the collector runs.
        return [(0, self)] if self.groups is None else self._split

    @cached_property
    def _split(self) -> list[tuple[int, Batch]]:
        assert self.groups is not None
        order = np.argsort(self.groups, kind="stable")
        present, starts = np.unique(self.groups[order], return_index=True)
        return [(int(g), self._take(rows)) for g, rows in zip(present, np.split(order, starts[1:]), strict=False)]

    def _take(self, rows: Ints) -> Batch:
        offset = None if self.offset is None else self.offset[..., rows]
        return Batch(self.matrix.take(rows), self.observed.take(rows), offset)

    @cached_property
    def weight(self) -> Floats:
        return self.observed.weight

    def predictor(self, coefficients: Floats) -> Floats:
        """η, (models, rows), from coefficients (models, columns)."""
        eta = self.matrix.times(coefficients)
        if self.offset is not None:
            eta += self.offset
        return eta


@dataclass(frozen=True, eq=False)
class Encoder:
    """Kernels that hold the same encoder share its work within a pass."""

    layout: Layout
    design: Design
    basis: Basis
    family: Family
    #: The label's classes in order, where it has any.
    classes: tuple[Level, ...] = ()
    #: For new data, what a new level does: "zero", "mode", or "null" to leave the row out.
    unseen: str = "zero"
    #: The values of the fold column, in order.
    folds: tuple[Level, ...] = ()
    #: The groups whose rows count; None for all.
    only: tuple[int, ...] | None = None
    keeps_groups: bool = True

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return self.design.width

    @property
    def indicators(self) -> Mask:
        return self.design.indicators

    @property
    def keeps_every_row(self) -> bool:
        return self.unseen != "null" and self.only is None

    def within(self, groups: Iterable[int]) -> Encoder:
        only = tuple(map(int, groups))
        has_validation = bool(self.layout.having(VALIDATION))
        return self if len(only) == max(len(self.folds), 1) + has_validation else replace(self, only=only)

    def ungrouped(self) -> Encoder:
        """The same rows, as one group."""
        return replace(self, keeps_groups=False)

    def groups(self, chunk: Chunk) -> Ints | None:
        groups = None
        for column in self.layout.having(FOLD):
            groups = chunk.columns[column.key].lookup({fold: i for i, fold in enumerate(self.folds)}, -1, -1)
        for column in self.layout.having(VALIDATION):
            groups = np.where(chunk.columns[column.key] != 0, max(len(self.folds), 1), 0 if groups is None else groups)
        return groups

    def for_null_model(self) -> Encoder:
        # The variables stay only where they decide which rows count.
        variables = self.design.variables if self.unseen == "null" else {}
        design = replace(self.design, variables=variables, terms=())
        return replace(self, design=design, basis=Basis(np.zeros(design.width)))

    @property
    def dense_width(self) -> int:
        """Roughly how many numbers an encoded row takes."""
        return self.design.dense_width + len(self.basis.replaced) + 4

    @cached_property
    def most_rows(self) -> int:
        """Interactions can make a block many times its stored size, so it is encoded in slices."""
        return max(_DENSE_BYTES // (8 * self.dense_width), 2048)

    def encode(self, chunk: Chunk) -> Batch:
        if self.unseen == "null":
            chunk = chunk.take(~self.design.unseen_rows(chunk))
        if self.only is not None and (groups := self.groups(chunk)) is not None:
            chunk = chunk.take(np.isin(groups, self.only))
        matrix = self.basis.refine(self.design.matrix(chunk, self.basis.shift, self.unseen == "mode"))
        groups = self.groups(chunk) if self.keeps_groups else None
        return Batch(matrix, self.observed(chunk), total_offset(self.layout, chunk), groups)

    def observed(self, chunk: Chunk) -> Observed:
        prior, frequency = (
            next((chunk.numbers(column.key) for column in self.layout.having(role)), np.ones(chunk.size))
            for role in (WEIGHT, FREQUENCY)
        )
        keys = [column.key for column in self.layout.having(LABEL)]
        if self.layout.labels_are_counts:
            events, others = map(chunk.numbers, keys)
            return Observed(events / (events + others), prior, frequency, events + others)
        label = chunk.columns[keys[0]]
        if isinstance(label, Coded):
            index = label.lookup({level: i for i, level in enumerate(self.classes)}, -1, -1)
            y = np.where(index < 0, np.nan, index)
        elif self.classes:
            y = np.select([chunk.numbers(keys[0]) == level for level in self.classes], [0.0, 1.0], np.nan)
        else:
            y = chunk.numbers(keys[0])
        return Observed(y, prior, frequency)


def total_offset(layout: Layout, chunk: Chunk) -> Floats | None:
    offsets = [chunk.numbers(column.key) for column in layout.having(OFFSET)]
    return np.sum(offsets, axis=0) if offsets else None
