"""Transforms learn their state from the training rows, in passes that they all share, and become variables."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparkglm.arrays import Floats, Level
from sparkglm.data.columns import Chunk, Coded
from sparkglm.data.layout import FREQUENCY, VALIDATION, WEIGHT, Input, Layout
from sparkglm.data.merging import merge
from sparkglm.data.plans import STORED_ROWS, Plan, StoredRows, ask, together
from sparkglm.data.profile import ColumnProfile, Profile
from sparkglm.errors import DataError, DataWarning, counted, warn
from sparkglm.problem.transform_calls import TransformCall
from sparkglm.terms.transforms import chain
from sparkglm.terms.transforms.bands import Bands
from sparkglm.terms.transforms.base import Amounts, Contrasts, Levels, OfNumber, Statistic, ToColumns, Transform
from sparkglm.terms.variables import Variable

#: By level; None is for the missing values.
Counts = dict[Level | None, Amounts]


@dataclass(frozen=True)
class Summarize:
    """A statistic of an input's training rows, after some transforms. With none, the `Counts` of a factor's levels."""

    source: str
    transforms: tuple[Transform, ...]
    statistic: Statistic | None
    #: The inputs that say how much each row counts.
    weights: tuple[Input, ...]
    encoder: StoredRows = STORED_ROWS
    result_bytes: int = 1 << 20

    def __call__(self, chunk: Chunk) -> object:
        column, amounts = chain.apply(self.transforms, chunk.columns[self.source]), self._amounts(chunk)
        if self.statistic is None:
            slots = len(column.levels) + 1
            totals = np.array([np.bincount(column.codes, own, slots) for own in amounts]).T.tolist()
            seen = np.flatnonzero(np.bincount(column.codes, minlength=slots))
            return {(column.levels[code] if code < slots - 1 else None): Amounts(*totals[code]) for code in seen}
        x = np.ravel(column).astype(np.float64, copy=False)
        if not (used := ~np.isnan(x) & (amounts[0] > 0)).all():
            x, amounts = x[used], [own[used] for own in amounts]
        return self.statistic(x, Amounts(*amounts)) if len(x) else None

    def _amounts(self, chunk: Chunk) -> list[Floats]:
        by_role = {column.role: chunk.numbers(column.key) for column in self.weights if not column.is_exposure}
        rows = by_role.get(FREQUENCY, np.ones(chunk.size))
        rows = rows * (by_role[VALIDATION] == 0) if VALIDATION in by_role else rows
        weight = rows * by_role[WEIGHT] if WEIGHT in by_role else rows
        exposures = (weight * np.exp(chunk.numbers(column.key)) for column in self.weights if column.is_exposure)
        return [rows, weight, next(exposures, weight)]


def weighing(inputs: Sequence[Input]) -> tuple[Input, ...]:
    return tuple(column for column in inputs if column.role in (WEIGHT, FREQUENCY, VALIDATION) or column.is_exposure)


@dataclass(frozen=True)
class Learned:
    """A call's transforms of a number, with their state; and the counts of the factor that they give or it reads."""

    transforms: tuple[OfNumber, ...]
    counts: Counts | None


def _learning(call: TransformCall, inputs: Sequence[Input]) -> Generator[Summarize, Any, Learned]:
    done, weights = tuple[OfNumber, ...](), weighing(inputs)
    for transform in chain.of_number(call.transforms):
        if done and isinstance(done[-1], ToColumns) and done[-1].size > 1:
            raise DataError(f"{transform.function}() takes one column, not {done[-1].size}. Leave one transform out.")
        learning, found = transform.learn(), None
        try:
            while True:
                if (found := (yield Summarize(call.source, done, learning.send(found), weights))) is None:
                    raise DataError("the column has no values in the rows of the fit. Leave it out.")
        except StopIteration as end:
            done += (end.value,)
    gives_columns = done and isinstance(done[-1], ToColumns)
    return Learned(done, None if gives_columns else (yield Summarize(call.source, done, None, weights)))


def scan_kernels(calls: Mapping[str, TransformCall], inputs: Sequence[Input]) -> tuple[tuple[str, Summarize], ...]:
    """The first statistic that each call needs."""
    kernels = []
    for name, call in calls.items():
        with _naming(name):
            kernels += [(name, first) for first in [next(_learning(call, inputs), None)] if first]
    return tuple(kernels)


def learn_transforms(calls: Mapping[str, TransformCall], layout: Layout, profile: Profile) -> Plan[dict[str, Learned]]:
    def learn(name: str) -> Plan[Learned]:
        learning = _learning(calls[name], layout.inputs)
        with _naming(name):
            try:
                next(learning)
                found = profile.summaries[name]
                while True:
                    found = yield from ask(learning.send(found))
            except StopIteration as end:
                return end.value

    return dict(zip(calls, (yield from together(*map(learn, calls))), strict=True))


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"{name}: {error}") from None


def with_learned_limits(
    layout: Layout, calls: Mapping[str, TransformCall], learned: Mapping[str, Learned], profile: Profile
) -> Layout:
    """Where the breaks come from the rows, the input is missing outside them from now on."""
    limited = {}
    for name, call in calls.items():
        if call.transforms and isinstance(asked := call.transforms[0], Bands) and not asked.breaks:
            (bands,), seen = learned[name].transforms, profile.columns[call.source].range
            assert isinstance(bands, Bands)
            limited[call.source] = bands.within(call.expression)
            if seen.low < bands.breaks[0] or seen.high > bands.breaks[-1]:
                warn(
                    f"Some validation rows lie outside {name}, and count as its commonest band. Use band().",
                    DataWarning,
                )
    inputs = (replace(c, expression=limited[c.key]) if c.key in limited else c for c in layout.inputs)
    return replace(layout, inputs=tuple(inputs))


def transformed(
    name: str, call: TransformCall, learned: Learned, source: Variable, found: ColumnProfile, fills: bool
) -> tuple[Variable, Levels | None]:
    """The call's variable, with its levels if it is a factor. With `fills`, a missing source takes its filling."""
    transforms: list[Transform] = list(learned.transforms)
    if learned.counts is None:
        # These only centre the columns, which any nearby value does.
        centers = chain.apply(transforms, source.filling).ravel()
        elements = tuple(f"{name}{j + 1}" for j in range(len(centers))) if len(centers) > 1 else ()
        kind = "vector" if elements else "number"
        return Variable(name, kind, centers, elements=elements, source=source.name, transforms=tuple(transforms)), None
    fills = fills and not call.keeps_missing
    levels = _first_levels(learned, source, found, fills)
    if fills and found.missing and call.has_closed_breaks and source.fill is None:
        band = chain.apply(learned.transforms, source.filling)
        warn(
            f'{name} has {counted(found.missing)} missing or outside its breaks, and handleMissing="mean" puts them '
            f"in the band of the mean, {band.levels[band.codes[0]]}. Give every value a band, with band() or breaks "
            f'at -Inf and Inf; or write addNA() around it; or name "{source.name}" in fillValues.',
            DataWarning,
        )
    with _naming(name):
        for transform in chain.of_factor(call.transforms):
            transforms.append(transform := transform.learn(levels))
            levels = transform.arrange(_relabelled(levels, transform.relabel))
            if isinstance(transform, Contrasts) and len(levels.trained) > transform.max_levels:
                raise DataError(
                    f"there are {len(levels.trained):,} levels, and contrasts take at most {transform.max_levels}. "
                    "Pool the rare ones with lump()."
                )
    trained = levels.trained
    variable = Variable(
        name,
        "factor",
        levels=tuple(trained),
        level_weights=np.array([levels.amounts[level].weight for level in trained]),
        idle_levels=tuple(level for level, amounts in levels.amounts.items() if not amounts.weight > 0),
        source=source.name,
        transforms=tuple(transforms),
    )
    return variable, levels


def _first_levels(learned: Learned, source: Variable, found: ColumnProfile, fills: bool) -> Levels:
    """Those of the bands, or of the source."""
    counts = dict(learned.counts or {})
    missing = counts.pop(None, Amounts())
    if bands := learned.transforms[-1:]:
        assert isinstance(bands[0], Bands)
        order, filled = bands[0].labels, chain.apply(learned.transforms, source.filling)
    else:
        assert found.levels is not None
        order = tuple(found.levels.sorted(source.positions))
        filled = Coded(np.array([source.filling_code]), list(source.levels))
        counts = dict.fromkeys(source.idle_levels, Amounts()) | counts
    if fills and filled.codes[0] == len(filled.levels):
        raise DataError(f'fillValues gives {source.filling[0]:g} for "{source.name}", which has no band. Give another.')
    if fills and missing.weight:
        level = filled.levels[filled.codes[0]]
        counts[level], missing = merge(counts.get(level), missing), Amounts()
    is_ordered = bool(bands or (found.levels and found.levels.declared)) or not isinstance(source.levels[0], str)
    return Levels({level: counts[level] for level in order if level in counts}, missing, is_ordered)


def _relabelled(levels: Levels, relabel: Any) -> Levels:
    counts: Counts = {}
    for level, amounts in (*levels.amounts.items(), *[(None, levels.missing)] * (levels.missing.weight > 0)):
        counts[relabel(level)] = merge(counts.get(relabel(level)), amounts)
    missing, reference = counts.pop(None, Amounts()), None if levels.reference is None else relabel(levels.reference)
    return Levels(
        {level: own for level, own in counts.items() if level is not None}, missing, levels.is_ordered, reference
    )
