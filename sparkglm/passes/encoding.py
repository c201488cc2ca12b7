"""From stored rows to what a kernel needs: the design matrix, the label, the weights and the offset."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.design.basis import Basis
from sparkglm.design.blocks import Matrix
from sparkglm.design.columns import Chunk, Coded, Level
from sparkglm.design.terms import Design
from sparkglm.families.base import Family, Observed
from sparkglm.passes.layout import FREQUENCY, LABEL, OFFSET, WEIGHT, Layout

_DENSE_BYTES = 16 << 20


@dataclass(frozen=True)
class Batch:
    matrix: Matrix
    observed: Observed
    offset: Floats | None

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

    def for_null_model(self) -> Encoder:
        # The variables stay only where they decide which rows count.
        variables = self.design.variables if self.unseen == "null" else {}
        design = replace(self.design, variables=variables, terms=())
        return replace(self, design=design, basis=Basis(np.zeros(design.width)))

    @cached_property
    def most_rows(self) -> int:
        """Interactions can make a block many times its stored size, so it is encoded in slices."""
        return max(_DENSE_BYTES // (8 * max(self.design.dense_width, 1)), 2048)

    def encode(self, chunk: Chunk) -> Batch:
        if self.unseen == "null":
            chunk = chunk.take(~self.design.unseen_rows(chunk))
        matrix = self.basis.refine(self.design.matrix(chunk, self.basis.shift, self.unseen == "mode"))
        return Batch(matrix, self.observed(chunk), total_offset(self.layout, chunk))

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
