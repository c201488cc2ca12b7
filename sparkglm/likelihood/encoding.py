"""From stored rows to what a kernel needs: the design matrix, the label, the weights and the offset."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from sparkglm.arrays import Floats, Ints, Level, Mask
from sparkglm.data.columns import Chunk, Vectors, resized, rows_by_key
from sparkglm.data.layout import (
    CLUSTER,
    FOLD,
    FREQUENCY,
    OFFSET,
    START,
    STOP,
    STRATUM,
    VALIDATION,
    WEIGHT,
    Layout,
)
from sparkglm.data.merging import Range
from sparkglm.data.profile import Profile
from sparkglm.expressions.syntax import show_value
from sparkglm.families.base import Family, Observed
from sparkglm.families.responses.base import MeanLabel
from sparkglm.linalg.bordered import BorderedMatrix
from sparkglm.linalg.change_of_basis import ChangeOfBasis
from sparkglm.linalg.matrix import Matrix
from sparkglm.linalg.stacking import DesignMatrix, for_predictors
from sparkglm.terms.design import Design
from sparkglm.terms.effect_columns import separated_rows, with_effects

# Small batches stay in the processor's cache and reuse their memory. But each computes a whole Gram matrix.
_SMALLEST_BATCH_BYTES, _LARGEST_BATCH_BYTES = 8 << 20, 16 << 20
#: The columns that a `TimeBuckets` adds to a chunk.
TIME, EXIT, BUCKET = "\0time", "\0exit", "\0bucket"
#: For an encoder that leaves out the rows with new levels, and has none left.
ALL_UNSEEN = 'Every row has a level that training did not see. Set handleUnseen to "zero" or "mode".'


@dataclass(frozen=True)
class Times:
    """For survival data. `start` is there only before the rows are put in order of time, and `bucket` only after."""

    stratum: Ints
    time: Floats
    start: Floats | None
    #: Negative for an entry that leaves the risk set.
    signed_weight: Floats
    bucket: int


@dataclass(frozen=True)
class Batch:
    """Some encoded rows: what a kernel reads."""

    matrix: DesignMatrix
    observed: Observed
    offset: Floats | None
    #: Each row's fold, the validation rows counting as one more.
    groups: Ints | None = None
    times: Times | None = None
    #: For each column of clusters, each row's, as a whole number.
    clusters: tuple[Floats, ...] = ()
    #: The offset or, beside `exposureCol`, its own part: another offset is then a known relativity.
    log_exposure: Floats | None = None

    @property
    def by_group(self) -> list[tuple[int, Batch]]:
        # Caching a list that holds this batch would make a cycle, and keep its rows until the collector runs.
        return [(0, self)] if self.groups is None else self._split

    @cached_property
    def _split(self) -> list[tuple[int, Batch]]:
        assert self.groups is not None
        return [(group, self._take(rows)) for group, rows in rows_by_key(self.groups)]

    def _take(self, rows: Ints) -> Batch:
        offset = None if self.offset is None else self.offset[..., rows]
        own = offset if self.log_exposure is self.offset or self.log_exposure is None else self.log_exposure[rows]
        return Batch(self.matrix.take(rows), self.observed.take(rows), offset, log_exposure=own)

    @cached_property
    def weight(self) -> Floats:
        return self.observed.weight

    @cached_property
    def weight_range(self) -> Range:
        return Range.of(self.weight)

    def predictor(self, coefficients: Floats) -> Floats:
        """η, (models, rows), from coefficients (models, columns)."""
        eta = self.matrix.times(coefficients)
        if self.offset is not None:
            eta += self.offset
        return eta


@dataclass(frozen=True, eq=False)
class Encoder:
    """Turns a `Chunk` into a `Batch`. Kernels that hold the same encoder share its work within a pass."""

    layout: Layout
    design: Design
    basis: ChangeOfBasis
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
    #: For survival data: the levels of each column of strata, and the number of time buckets.
    strata: tuple[tuple[Level, ...], ...] = ()
    buckets: int = 0
    #: Whether the first term is a factor whose block of a Gram matrix is kept as a diagonal.
    absorbs: bool = False

    @cached_property
    def width(self) -> int:
        """The number of coefficients."""
        return self.family.coef_layout.size(self.design.width)

    @property
    def gram_bytes(self) -> int:
        return 8 * self.width * (self.width - self.design.spans[0].stop + 1 if self.absorbs else self.width)

    @property
    def intercepts(self) -> int:
        return self.family.coef_layout.intercepts * self.design.intercept

    @property
    def indicators(self) -> Mask:
        return self.family.coef_layout.expand(self.design.indicators)

    @property
    def outcomes(self) -> list[Level]:
        """The classes or responses that have coefficients of their own; empty if there is one set."""
        return self.family.response.predictor_names(self.layout, self.classes)

    @property
    def outcome_prefixes(self) -> list[str]:
        """What precedes a column's name in the name of each of its coefficients."""
        return [f"{show_value(outcome)}:" for outcome in self.outcomes] or [""]

    @property
    def keeps_every_row(self) -> bool:
        return self.unseen != "null" and self.only is None and all(e.separated is None for e in self.design.effects)

    def within(self, groups: Iterable[int]) -> Encoder:
        """For the rows of these groups only."""
        only = tuple(map(int, groups))
        has_validation = bool(self.layout.having(VALIDATION))
        return self if len(only) == max(len(self.folds), 1) + has_validation else replace(self, only=only)

    def ungrouped(self) -> Encoder:
        """The same rows, as one group."""
        return replace(self, keeps_groups=False)

    def groups(self, chunk: Chunk) -> Ints | None:
        """Each row's fold, with the validation rows as one more group; None if there are neither."""
        groups = None
        for column in self.layout.having(FOLD):
            groups = chunk.factor(column.key).lookup({fold: i for i, fold in enumerate(self.folds)}, -1, -1)
        for column in self.layout.having(VALIDATION):
            groups = np.where(chunk.columns[column.key] != 0, max(len(self.folds), 1), 0 if groups is None else groups)
        return groups

    def with_design(self, design: Design) -> Encoder:
        return replace(self, design=design, basis=design.centering(self.family.coef_layout))

    def mean_label(self, profile: Profile) -> MeanLabel:
        return self.family.response.mean_label(profile, self.layout, self.classes)

    def for_null_model(self) -> Encoder:
        # The variables stay only where unseen levels leave rows out.
        variables = self.design.variables if self.unseen == "null" else {}
        effects = (own for own in self.design.absorbed_effects if self.unseen == "null" or own.separated is not None)
        design = replace(
            self.design, variables=variables, terms=(), effects=tuple(replace(e, values=None) for e in effects)
        )
        return replace(
            self, design=design, basis=ChangeOfBasis(np.zeros(design.width), coef_layout=self.family.coef_layout)
        )

    @cached_property
    def dense_width(self) -> int:
        """Roughly how many numbers an encoded row takes."""
        return self.design.dense_width + len(self.basis.replaced) + 4 * max(self.family.coef_layout.intercepts, 1)

    @cached_property
    def batch_rows(self) -> int:
        """Interactions can make a block many times its stored size, so it is encoded in slices of 1 to 2 times this."""
        if self.buckets:
            # A bucket is sized to fit, and must stay whole.
            return sys.maxsize
        size = min(max(32 * self.width**2, _SMALLEST_BATCH_BYTES), _LARGEST_BATCH_BYTES)
        return max(size // (8 * self.dense_width), 2048)

    def kept(self, chunk: Chunk) -> Chunk:
        """The rows that `encode` keeps."""
        if self.unseen == "null" and (unseen := self.design.unseen_rows(chunk)).any():
            chunk = chunk.take(~unseen)
        if self.only is not None and (groups := self.groups(chunk)) is not None:
            chunk = chunk.take(np.isin(groups, self.only))
        if self.design.effects and (separated := separated_rows(self.design, chunk)).any():
            chunk = chunk.take(~separated)
        return chunk

    def encode(self, chunk: Chunk) -> Batch:
        chunk = self.kept(chunk)
        matrix = self._matrix(chunk)
        groups = self.groups(chunk) if self.keeps_groups else None
        observed, times = self.observed(chunk), None
        if self.family.response.has_times:
            observed, times = self._with_times(chunk, observed)
        offset = total_offset(self.layout, chunk, self.family)
        clusters = tuple(chunk.numbers(column.key) for column in self.layout.having(CLUSTER))
        of_mean = offset[0] if offset is not None and self.family.coef_layout.parts > 1 else offset
        log_exposure = next((chunk.numbers(own.key) for own in self.layout.having(OFFSET) if own.is_exposure), of_mean)
        offset = with_effects(offset, self.design, chunk, self.unseen == "mode")
        stacked = for_predictors(matrix, self.family.coef_layout, self.design.part_of)
        return Batch(stacked, observed, offset, groups, times, clusters, log_exposure)

    def _matrix(self, chunk: Chunk) -> Matrix:
        matrix = self.basis.refine(self.design.matrix(chunk, self.basis.shift, self.unseen == "mode"))
        return BorderedMatrix(matrix) if self.absorbs else matrix

    def observed(self, chunk: Chunk) -> Observed:
        prior, frequency = (
            next((chunk.numbers(column.key) for column in self.layout.having(role)), np.ones(chunk.size))
            for role in (WEIGHT, FREQUENCY)
        )
        y, trials = self.family.response.read(chunk, self.layout, self.classes)
        return Observed(y, prior, frequency, trials)

    def stratum(self, chunk: Chunk) -> Ints:
        return stratum_of(self.layout, self.strata, chunk)

    def _with_times(self, chunk: Chunk, rows: Observed) -> tuple[Observed, Times]:
        if TIME not in chunk.columns:
            stop, start = (next((chunk.numbers(c.key) for c in self.layout.having(r)), None) for r in (STOP, START))
            assert stop is not None
            return rows, Times(self.stratum(chunk), stop, start, rows.weight, -1)
        stays, bucket = chunk.array(EXIT) == 0, int(chunk.array(BUCKET).max(initial=0))
        times = Times(self.stratum(chunk), chunk.array(TIME), None, np.where(stays, 1, -1) * rows.weight, bucket)
        # An exit is the same row again, and must not count twice.
        return replace(rows, y=rows.y * stays, frequency=rows.frequency * stays), times


def stratum_of(layout: Layout, strata: tuple[tuple[Level, ...], ...], chunk: Chunk) -> Ints:
    """Each row's combination of levels, as one number."""
    stratum = np.zeros(chunk.size, np.int64)
    for column, levels in zip(layout.having(STRATUM), strata, strict=True):
        stratum = stratum * len(levels) + chunk.factor(column.key).lookup({v: i for i, v in enumerate(levels)}, 0, 0)
    return stratum


def total_offset(layout: Layout, chunk: Chunk, family: Family) -> Floats | None:
    """(rows,), or (predictors, rows) if an offset is an array or belongs to one part."""
    offsets = []
    for column in layout.having(OFFSET):
        if isinstance(values := chunk.columns[column.key], Vectors):
            matrix = resized(values.values, family.response.offset_size or 0).astype(np.float64)
            offsets.append(
                family.response.own_offset((matrix if isinstance(matrix, np.ndarray) else matrix.toarray()).T)
            )
        elif (parts := family.coef_layout.parts) > 1:
            offsets.append(np.where(np.arange(parts)[:, None] == column.part, chunk.numbers(column.key), 0.0))
        else:
            offsets.append(chunk.numbers(column.key))
    return reduce(np.add, offsets) if offsets else None


@dataclass(frozen=True)
class Kernel(ABC):
    """Turns a batch of rows into statistics that `merge` can combine."""

    encoder: Encoder

    @abstractmethod
    def __call__(self, batch: Batch) -> Any: ...

    @property
    def result_bytes(self) -> int:
        """Roughly how large the result is, which sets the shape of the reduction."""
        return 16 * self.encoder.design.width
