"""Fitting segments whole, one after another, by the code that fits any rows in memory."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import pyarrow as pa

from sparkglm.arrays import Ints, one_chunk, to_floats
from sparkglm.data.fold_assignment import FoldInputs
from sparkglm.data.layout import Input, Layout
from sparkglm.data.table import Table
from sparkglm.errors import DataError, SparkGLMError, collected_warnings, listed
from sparkglm.expressions.syntax import Name, columns_in
from sparkglm.fitting.control_terms import check_before_fit, controls_of, selected
from sparkglm.fitting.fit import fit_resolved
from sparkglm.fitting.stages import resolve_model
from sparkglm.model.fitted import Fitted
from sparkglm.problem.resolve import ASSIGNED_FOLD, ModelSpec
from sparkglm.problem.settings import Settings
from sparkglm.segments.keys import Key, KeyColumn, key_columns, rows_by_segment
from sparkglm.segments.records import Record, record_of
from sparkglm.segments.table import Schema, SegmentTable

#: What one segment's values can cause. A lack of memory, or a failure of Spark's, ends the whole fit.
_OF_THE_DATA = (ValueError, ArithmeticError, LookupError, AssertionError)


@dataclass
class Attempt:
    """What has become of one segment's fit so far."""

    key: Key
    rows: int
    fitted: Fitted | None = None
    error: str | None = None
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Warnings and an error inside it become this segment's."""
        with collected_warnings() as warnings:
            try:
                yield
            except _OF_THE_DATA as error:
                self.error = str(error) if isinstance(error, SparkGLMError) else f"{type(error).__name__}: {error}"
        self.warnings += map(str, warnings)


@dataclass(frozen=True)
class Fitter:
    """The model to fit, resolved once for all the segments."""

    settings: Settings
    spec: ModelSpec
    schema: Schema
    keys: tuple[KeyColumn, ...]
    control_terms: tuple[str, ...] = ()

    @staticmethod
    def of(settings: Settings, table: Table, names: Sequence[str], control_terms: Sequence[str] = ()) -> "Fitter":
        keys = key_columns(names, table)
        columns = replace(settings.columns, ignored=(*settings.columns.ignored, *names))
        settings = replace(settings, columns=columns, checkpoint=None)
        spec = resolve_model(settings, table)
        check_before_fit(control_terms, settings, table)
        fitter = Fitter(settings, spec, Schema.of(table, spec.layout), keys, tuple(control_terms))
        if (context := table.context(fitter.layout.inputs)) and context.collations:
            raise DataError(
                f"{listed(context.collations)} has a collation, which segmentCols does not take. Compare it as plain "
                "text, as with collate(lower(column), 'UTF8_BINARY')."
            )
        return fitter

    @cached_property
    def inputs(self) -> tuple[Input, ...]:
        """The model's, but for assigned folds, which each segment makes for itself."""
        return tuple(column for column in self.spec.layout.inputs if column.expression != Name(ASSIGNED_FOLD))

    @cached_property
    def layout(self) -> Layout:
        """What to read: the keys, and then `inputs`."""
        return Layout((*(key.input for key in self.keys), *self.inputs))

    @cached_property
    def fold_columns(self) -> list[str]:
        """The columns to read besides, since their contents decide the folds."""
        holdout = self.settings.holdout
        if len(self.inputs) == len(self.spec.layout.inputs) or holdout.assignment == "modulo":
            return []
        return list(columns_in(*FoldInputs.of(self.spec.layout, holdout).columns))

    def fit_each(self, arrays: Sequence[Any], columns: Sequence[pa.Array], threads: int = 1) -> Iterator[Record]:
        """`arrays` are those of `layout`, and `columns` are `fold_columns`. They hold all the rows of some segments."""
        count, settings = len(self.keys), replace(self.settings, driver_rows=None)
        inputs = [_plain(column, array) for column, array in zip(self.inputs, arrays[count:], strict=True)]
        columns = list(map(one_chunk, columns))
        for key, rows in rows_by_segment(arrays[:count]):
            own = dict(zip(self.inputs, _taken(inputs, rows), strict=True))
            stored = dict(zip(self.fold_columns, _taken(columns, rows), strict=True))
            table, attempt = SegmentTable(self.schema, len(rows), own, stored, threads), Attempt(key, len(rows))
            with attempt.guarded():
                (attempt.fitted,) = fit_resolved([settings], [self.spec], table)
            yield self.record(attempt)

    def record(self, attempt: Attempt) -> Record:
        if (fitted := attempt.fitted) is not None and self.control_terms:
            with attempt.guarded():
                controls_of(fitted, selected(self.control_terms, fitted))
        if fitted is None or attempt.error:
            return record_of(attempt.key, attempt.rows, None, [str(attempt.error)])
        return record_of(attempt.key, attempt.rows, fitted, list(dict.fromkeys([*attempt.warnings, *_remarks(fitted)])))


def _plain(column: Input, array: Any) -> Any:
    """With no dictionary, whose levels each segment would read through."""
    if column.kind == "number":
        return to_floats(array)
    array = one_chunk(array)
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def _taken(arrays: Sequence[Any], rows: Ints) -> list[Any]:
    if rows[-1] - rows[0] == len(rows) - 1:
        return [array[int(rows[0]) : int(rows[-1]) + 1] for array in arrays]
    return [array.take(rows) for array in arrays]


def _remarks(fitted: Fitted) -> Iterator[str]:
    """What the summary of one model would make plain, and nobody would see among thousands."""
    if fitted.aliased.any():
        names = listed(compress(fitted.names, fitted.aliased), 5)
        yield f"There is no estimate for {names}: each is constant here, or follows from other columns."
    goodness = fitted.goodness
    scale = goodness.count * float((fitted.mean_label**2).sum())
    if goodness.null_deviance <= 1e-24 * scale:
        yield "The label is the same in every row, so the model explains nothing."
    elif goodness.residual_df <= 0:
        yield "The model has as many coefficients as there are rows, so it fits them exactly."
