"""Fitting every segment of a DataFrame: the small ones inside tasks after one shuffle, the large ones out of core."""

from collections.abc import Iterable, Sequence
from functools import reduce

import pyarrow as pa
from pyspark.sql import Column, DataFrame, functions

from sparkglm.data.layout import Layout
from sparkglm.errors import DataError, ParamError
from sparkglm.families.registry import build_family
from sparkglm.fitting.fit import fit_resolved
from sparkglm.fitting.stages import Report
from sparkglm.problem.resolve import with_added_columns
from sparkglm.segments.fitter import Attempt, Fitter
from sparkglm.segments.keys import KeyColumn
from sparkglm.segments.records import sql_schema, to_batches
from sparkglm.segments.shared_passes import NUMBER, fit_together
from sparkglm.spark.jobs import collect
from sparkglm.spark.refusals import refuse_stream
from sparkglm.spark.scan import refusing
from sparkglm.spark.segments.placement import Placement, place
from sparkglm.spark.segments.store import SparkStore, to_spark
from sparkglm.spark.segments.tasks import FitSegments
from sparkglm.spark.shipping import ship
from sparkglm.spark.source import changed_error
from sparkglm.spark.spool import Spooled
from sparkglm.spark.table import SparkTable


def key_sql(table: SparkTable, keys: Sequence[KeyColumn]) -> list[str]:
    """As the records have them. NaN is null, and −0.0 is 0.0."""
    found = table.input_sql(Layout(tuple(key.input for key in keys)))
    return [f"nanvl({sql} + 0D, NULL)" if kind == "double" else sql for sql, kind in found]


def hash_of(keys: Sequence[str]) -> Column:
    """Spark's hash passes over a null, so that (null, 1) and (1, null) would be alike."""
    return functions.expr(f"xxhash64({', '.join(f'{key}, {key} IS NULL' for key in keys)})")


def fit_segments(fitter: Fitter, table: SparkTable, folder: str | None, report: Report) -> SparkStore:
    refuse_stream(table.rows)
    if table.options.route == "files":
        raise ParamError('route="files" does not apply with segmentCols, which shuffles the rows. Leave it out.')
    holdout = fitter.settings.holdout
    if holdout.assignment == "modulo" and holdout.column is None and holdout.has_folds:
        raise ParamError(
            'foldAssignment="modulo" goes by the order of the rows, which the shuffle by segment loses. Use "random".'
        )
    table = SparkTable(table.rows, table.options)
    keys = key_sql(table, fitter.keys)
    hashed, spark = hash_of(keys), table.rows.sparkSession
    with refusing(table.may_fail(fitter.layout)):
        report("counting the segments")
        placement = place(table.rows, hashed, _row_bytes(table, fitter.layout))
        if not placement.rows:
            raise DataError("The data has no rows. Check the path and the filters that lead to it.")
        parts = []
        if placement.large:
            attempts = _fit_large(fitter, table, keys, placement.large, report)
            records = pa.Table.from_batches(to_batches(map(fitter.record, attempts), fitter.keys))
            parts.append(to_spark(spark, fitter.keys, records))
            table = table.with_rows(table.rows.where(~hashed.isin(placement.large)))
        if placement.tasks:
            parts.append(_fit_small(fitter, table, hashed, placement))
        report(f"{placement.rows:,} rows in {placement.segments:,} segments")
        store = SparkStore.kept(fitter.keys, _union(parts), placement.segments, folder)
    if store.census.rows != placement.rows:
        store.release()
        raise changed_error()
    return store


def _union(frames: Iterable[DataFrame]) -> DataFrame:
    return reduce(lambda first, second: first.union(second), frames)


def _row_bytes(table: SparkTable, layout: Layout) -> Column:
    total = functions.lit(8 * len(layout.inputs))
    for sql, kind in table.input_sql(layout):
        if kind in ("vector", "array"):
            values = functions.unwrap_udt(functions.expr(sql))["values"] if kind == "vector" else functions.expr(sql)
            total += 8 * functions.greatest(functions.size(values), functions.lit(0)).cast("bigint")
    return total


def _fit_small(fitter: Fitter, table: SparkTable, hashed: Column, placement: Placement) -> DataFrame:
    """The records, as a plan that has not run."""
    stored = (table.stored_column(name) for name in fitter.fold_columns)
    rows = table.input_rows(fitter.layout, *stored, hashed)
    last = rows.columns[-1]
    rows = rows.repartition(placement.tasks, placement.target(last)).sortWithinPartitions(last)
    shipped = ship(Spooled(FitSegments(fitter)), (build_family(fitter.settings.family), fitter.spec))
    return rows.mapInArrow(shipped, sql_schema(fitter.keys))


def _fit_large(fitter: Fitter, table: SparkTable, keys: list[str], hashes: list[int], report: Report) -> list[Attempt]:
    hashed, rows = hash_of(keys), table.rows
    counts = collect(rows.where(hashed.isin(hashes)).groupBy(*map(functions.expr, keys), hashed).count())
    if len(counts) != len(hashes):
        raise changed_error()
    attempts, hashes = [Attempt(tuple(row[:-2]), row[-1]) for row in counts], [row[-2] for row in counts]
    each = [table.with_rows(rows.where(hashed == own)) for own in hashes]
    settings, layout = fitter.settings, fitter.spec.layout
    if build_family(settings.family).response.has_times:
        # Each needs its rows in its own order of time.
        for attempt, own in zip(attempts, each, strict=True):
            with attempt.guarded():
                (attempt.fitted,) = fit_resolved([settings], [fitter.spec], own, report)
        return attempts
    if len(fitter.inputs) < len(layout.inputs):
        folded = (with_added_columns(own, layout, settings.holdout) for own in each)
        rows = _union(own.rows for own in folded if isinstance(own, SparkTable))
    number = (
        functions.call_function(
            "array_position", functions.array(*(functions.lit(h).cast("bigint") for h in hashes)), hashed
        )
        - 1
    )
    fit_together(fitter, table.with_rows(rows.where(hashed.isin(hashes)).withColumn(NUMBER, number)), attempts, report)
    return attempts
