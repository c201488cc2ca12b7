"""The pass behind marginal effects: each effect's weighted sum over the rows, and its gradient in the coefficients."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparkglm.arrays import Floats, Ints, Level
from sparkglm.data.columns import Chunk, Coded, Column, Vectors
from sparkglm.data.layout import FREQUENCY, LABEL, WEIGHT
from sparkglm.families.base import Family
from sparkglm.families.links import Link, Log
from sparkglm.likelihood.encoding import Encoder, total_offset
from sparkglm.linalg.matrix import Matrix
from sparkglm.terms.derivatives import column_slopes
from sparkglm.terms.design import Design
from sparkglm.terms.effect_columns import slopes_of, with_effects
from sparkglm.terms.variables import Variable

# The most numbers in an array of (levels, rows).
_CELLS = 1 << 19


@dataclass(frozen=True)
class Rows:
    """A batch, with the user's own columns X."""

    chunk: Chunk
    matrix: Matrix
    eta: Floats
    weight: Floats
    link: Link
    coefficients: Floats
    unseen_as_mode: bool
    needs_gradients: bool

    def gradients(self, matrix: Matrix, residuals: Floats) -> Floats:
        """Xᵀr, (effects, columns); with no columns if there is no covariance to use it."""
        return matrix.transposed_times(residuals) if self.needs_gradients else np.zeros((len(residuals), 0))


@dataclass(frozen=True, eq=False)
class RowEncoder:
    """It reads the label only where that holds the number of trials."""

    encoder: Encoder
    coefficients: Floats
    needs_gradients: bool

    @property
    def batch_rows(self) -> int:
        return self.encoder.batch_rows

    @property
    def dense_width(self) -> int:
        return self.encoder.dense_width

    @property
    def family(self) -> Family:
        return self.encoder.family

    def encode(self, chunk: Chunk) -> Rows:
        design, layout, as_mode = self.encoder.design, self.encoder.layout, self.encoder.unseen == "mode"
        chunk = self.encoder.kept(chunk)
        matrix = design.matrix(chunk, None, as_mode)
        offset = with_effects(total_offset(layout, chunk, self.family), design, chunk, as_mode)
        eta = matrix.times(self.coefficients[None])[0] + (0 if offset is None else offset)
        weight = np.ones(chunk.size)
        for column in layout.having(WEIGHT, FREQUENCY):
            weight *= chunk.numbers(column.key)
        if counts := layout.having(LABEL):
            weight *= sum(chunk.numbers(column.key) for column in counts)
        return Rows(chunk, matrix, eta, weight, self.family.link, self.coefficients, as_mode, self.needs_gradients)


@dataclass(frozen=True)
class Sums:
    weight: float
    #: (effects,) and (effects, coefficients).
    values: Floats
    gradients: Floats


@dataclass(frozen=True)
class Part:
    """The terms and random slopes that use some variables, as a design that takes those variables' values as given."""

    design: Design
    #: Its columns' places in the whole design.
    positions: Ints

    @staticmethod
    def of(design: Design, given: list[Variable]) -> Part:
        own = {variable.name: variable for variable in given}
        placed = [(term, span) for term, span in design.placed_terms if not own.keys().isdisjoint(term.variables)]
        # The values go under new names, since a spline or a transform in the same term may read the old ones.
        terms = tuple(
            replace(term, variables=tuple(_given(name) if name in own else name for name in term.variables))
            for term, _ in placed
        )
        variables = design.variables | {_given(n): replace(v, name=_given(n), source=None) for n, v in own.items()}
        positions = np.concatenate([np.zeros(0, np.intp), *(np.arange(span.start, span.stop) for _, span in placed)])
        slopes = ((effect, Part.of(slopes_of(design, effect), given)) for effect in design.effects if effect.terms)
        effects = tuple(
            replace(effect, intercept=False, terms=part.design.terms, values=effect.values[:, part.positions])
            for effect, part in slopes
            if part.design.terms and effect.values is not None
        )
        return Part(replace(design, variables=variables, terms=terms, intercept=False, effects=effects), positions)

    def matrix(self, chunk: Chunk, values: dict[str, Column], unseen_as_mode: bool = False) -> Matrix:
        return self.design.matrix(_with_given(chunk, values), None, unseen_as_mode)

    def random(self, rows: Rows, values: dict[str, Column]) -> Floats | float:
        """What its random slopes add to η."""
        added = with_effects(None, self.design, _with_given(rows.chunk, values), rows.unseen_as_mode)
        return 0.0 if added is None else added


def _with_given(chunk: Chunk, values: dict[str, Column]) -> Chunk:
    return Chunk(chunk.size, chunk.columns | {_given(name): column for name, column in values.items()})


def _given(name: str) -> str:
    return f"\0given {name}"


@dataclass(frozen=True)
class MarginalEffect(ABC):
    """One variable's rows of the table."""

    names: tuple[str, ...]

    @abstractmethod
    def sums(self, rows: Rows) -> Sums: ...

    def averages(self, sums: Sums, coefficients: Floats) -> tuple[Floats, Floats]:
        """The estimates, and their gradients."""
        return sums.values / sums.weight, sums.gradients / sums.weight


@dataclass(frozen=True)
class Path:
    """How a column reaches the linear predictor through one input."""

    key: str
    #: The key of the input's derivative in the column. None if that is 1.
    slope_key: str | None
    #: The variable that reads the input, and its terms. None for an offset.
    variable: str | None = None
    part: Part | None = None


@dataclass(frozen=True)
class Slope(MarginalEffect):
    """Σ w μ′(η) η′, where η′ = X′β + offset′. Its gradient is Xᵀ(w μ″ η′) + X′ᵀ(w μ′)."""

    #: The key of the column itself. Rows that lack it do not count.
    key: str
    design: Design
    paths: tuple[Path, ...]

    def sums(self, rows: Rows) -> Sums:
        chunk, present = rows.chunk, ~np.isnan(rows.chunk.numbers(self.key))
        weight = rows.weight * present
        first, change = weight * rows.link.slope(rows.eta), np.zeros(chunk.size)
        direct = np.zeros((1, rows.matrix.width * rows.needs_gradients))
        for path in self.paths:
            # An input that was filled does not move with the column.
            moves = present & ~np.isnan(chunk.numbers(path.key))
            inner = np.where(moves, 1.0 if path.slope_key is None else chunk.numbers(path.slope_key), 0.0)
            if path.variable is None or path.part is None:
                change += inner
                continue
            variable = self.design.variables[path.variable]
            if surface := variable.surface:
                slopes = surface.slopes(self.design.points(variable, chunk), variable.sources.index(path.key)) * inner
            else:
                slopes = column_slopes(variable, np.where(moves, chunk.numbers(path.key), 0.0)) * inner
            # Filling would hide a derivative that has no value.
            change[np.isnan(inner)] = np.nan
            given = slopes[0] if variable.size == 1 else Vectors(slopes.T, np.full(chunk.size, variable.size))
            matrix = path.part.matrix(chunk, {path.variable: given}, rows.unseen_as_mode)
            change += matrix.times(rows.coefficients[None, path.part.positions])[0]
            change += path.part.random(rows, {path.variable: given})
            if rows.needs_gradients:
                direct[:, path.part.positions] += matrix.transposed_times(first[None])
        second = weight * rows.link.second_derivative(rows.eta) * change
        return Sums(float(weight.sum()), np.array([first @ change]), rows.gradients(rows.matrix, second[None]) + direct)


@dataclass(frozen=True)
class Elements(MarginalEffect):
    """A vector that is a term by itself. Each element's slope is its coefficient times the average of μ′(η)."""

    positions: Ints

    def sums(self, rows: Rows) -> Sums:
        first, second = rows.weight @ rows.link.slope(rows.eta), rows.weight * rows.link.second_derivative(rows.eta)
        return Sums(float(rows.weight.sum()), np.array([first]), rows.gradients(rows.matrix, second[None]))

    def averages(self, sums: Sums, coefficients: Floats) -> tuple[Floats, Floats]:
        (slope,), gradient = super().averages(sums, coefficients)
        own = coefficients[self.positions]
        gradients = own[:, None] * gradient
        if gradients.size:
            gradients[np.arange(len(own)), self.positions] += slope
        return own * slope, gradients


@dataclass(frozen=True)
class Differences(MarginalEffect):
    """Σ w (μ with every row at a level − μ with every row at the base), for each level but the base."""

    part: Part
    #: For each variable that the factor decides, its level at the base and then at each of `names`.
    levels: dict[str, list[Level]]

    @property
    def is_main_effect(self) -> bool:
        return all(len(term.variables) == 1 for term in self.part.design.terms) and not self.part.design.effects

    def by_level(self) -> Matrix:
        """Of a main effect: its columns, in a row for each level."""
        codes = np.arange(len(self.names) + 1)
        return self.part.matrix(Chunk(len(codes), {}), {name: Coded(codes, own) for name, own in self.levels.items()})

    def sums(self, rows: Rows) -> Sums:
        own, others = self.part.positions, np.delete(np.arange(rows.matrix.width), self.part.positions)
        rest = rows.matrix.select(others)
        eta = rows.eta - rows.matrix.select(own).times(rows.coefficients[None, own])[0]
        if self.part.design.effects:
            eta -= self.part.random(rows, {name: self._as_read(rows, name) for name in self.levels})
        pieces = self._as_main_effect(rows, rest, eta) if self.is_main_effect else self._in_turn(rows, rest, eta)
        values, in_rest, in_own = map(np.concatenate, zip(*pieces, strict=True))
        gradients = np.empty((len(values), rows.matrix.width * rows.needs_gradients))
        if rows.needs_gradients:
            gradients[:, others] = in_rest
            gradients[:, own] = self.by_level().dense().T * in_own[:, None] if self.is_main_effect else in_own
        return Sums(float(rows.weight.sum()), values[1:] - values[0], gradients[1:] - gradients[0])

    def _as_read(self, rows: Rows, name: str) -> Column:
        return self.part.design.column(self.part.design.variables[name], rows.chunk)

    def _as_main_effect(self, rows: Rows, rest: Matrix, eta: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For some levels at a time: Σ w μ, its gradient in the other terms, and Σ w μ′. A level only shifts η."""
        shifts = self.by_level().times(rows.coefficients[None, self.part.positions])[0]
        if type(rows.link) is Log:
            means, factors = rows.weight * np.exp(eta + shifts[0]), np.exp(shifts - shifts[0])
            yield factors * means.sum(), factors[:, None] * rows.gradients(rest, means[None]), factors * means.sum()
            return
        step = max(_CELLS // max(len(eta), 1), 1)
        for start in range(0, len(shifts), step):
            etas = eta + shifts[start : start + step, None]
            slopes = rows.weight * rows.link.slope(etas)
            yield rows.link.inverse(etas) @ rows.weight, rows.gradients(rest, slopes), slopes.sum(axis=1)

    def _in_turn(self, rows: Rows, rest: Matrix, eta: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each level: Σ w μ, and its gradient in the other terms and in the factor's own."""
        codes = np.zeros(rows.chunk.size, np.uint8)
        for i in range(len(self.names) + 1):
            given: dict[str, Column] = {name: Coded(codes, [own[i]]) for name, own in self.levels.items()}
            matrix = self.part.matrix(rows.chunk, given, rows.unseen_as_mode)
            etas = eta + matrix.times(rows.coefficients[None, self.part.positions]) + self.part.random(rows, given)
            slopes = rows.weight * rows.link.slope(etas)
            yield rows.link.inverse(etas) @ rows.weight, rows.gradients(rest, slopes), rows.gradients(matrix, slopes)


@dataclass(frozen=True)
class EffectSums:
    """The kernel."""

    encoder: RowEncoder
    effects: tuple[MarginalEffect, ...]

    @property
    def result_bytes(self) -> int:
        count = sum(len(effect.names) if isinstance(effect, Differences) else 1 for effect in self.effects)
        return 8 * count * (1 + len(self.encoder.coefficients) * self.encoder.needs_gradients)

    def __call__(self, rows: Rows) -> list[Sums] | None:
        return [effect.sums(rows) for effect in self.effects] if rows.chunk.size else None
