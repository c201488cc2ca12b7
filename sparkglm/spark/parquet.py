"""The route on which tasks read a DataFrame's Parquet files themselves. On any doubt, the fit takes the scan."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

from pyspark.sql.types import FloatType

from sparkglm.data.layout import STOP, Layout
from sparkglm.data.profile import BLOCK_BYTES
from sparkglm.data.table import PilotFit, Scan
from sparkglm.errors import DataError, ParamError, counted
from sparkglm.expressions.operations import MATH, Operation
from sparkglm.expressions.syntax import COMPARISONS, columns_in
from sparkglm.spark.catalyst import NeedsSpark
from sparkglm.spark.jobs import interruptible
from sparkglm.spark.parquet_files import (
    FileQuery,
    InspectedFile,
    arrow_type,
    assign_row_groups,
    inspect_file,
    values_per_row,
)
from sparkglm.spark.parquet_folder import query_of_folder
from sparkglm.spark.parquet_plan import has_plan, query_of_plan
from sparkglm.spark.parquet_reader import ParquetReader, stamp
from sparkglm.spark.parquet_scan import scan_files
from sparkglm.spark.refusals import first_line, unlogged
from sparkglm.spark.source import count_cores, is_on
from sparkglm.spark.table import SparkTable

#: With any of these on, Spark may read other rows or columns than pyarrow does.
_SPARK_ONLY_SETTINGS = ("spark.sql.files.ignoreCorruptFiles", "spark.sql.parquet.fieldId.read.enabled")


#: NumPy and Java may round the first set differently in the last bit, and the second turns that into a whole step.
_ROUNDED = {*MATH, "^"} - {"sqrt", "abs", "floor", "ceil", "sign"}
_STEPS = {*COMPARISONS, "in", "floor", "ceil", "sign"}
# Each pass reads every row of the files again. With fewer than this share wanted, storing those is cheaper.
_LEAST_SHARE = 0.1


class ParquetTable(SparkTable):
    @contextmanager
    def scan(self, layout: Layout, driver_rows: int | None, pilot: PilotFit | None = None) -> Iterator[Scan]:
        route, direct = self.options.route, None
        with interruptible(self.rows.sparkSession), ExitStack() as stack:
            try:
                if route != "scan":
                    direct = self._scan_files(layout, driver_rows, pilot)
            except NeedsSpark as reason:
                if route == "files":
                    raise ParamError(
                        f'route="files" does not apply to this DataFrame, because {reason}. Use route="auto".'
                    ) from None
            yield direct or stack.enter_context(super().scan(layout, driver_rows, pilot))

    def _scan_files(self, layout: Layout, driver_rows: int | None, pilot: PilotFit | None) -> Scan:
        reader, files, rows = self._plan(layout)
        count = len(reader.pieces)
        tasks = self.rows.sparkSession.range(0, count, 1, count)
        described = repr([files, reader.columns, reader.conditions]).encode()
        try:
            scan = scan_files(tasks, reader, rows, driver_rows, self.options, pilot)
        except NeedsSpark:
            if changed := next((file for file in files if stamp(file.path) != file.stamp), None):
                raise DataError(
                    f'The executors do not see the files as the driver did: "{changed.path}" has changed. '
                    "Fit when nothing is writing to them."
                ) from None
            raise
        return replace(scan, fingerprint=int.from_bytes(hashlib.sha256(described).digest()[:8]))

    def _plan(self, layout: Layout) -> tuple[ParquetReader, list[InspectedFile], int]:
        """The reader, the files, and the number of rows that Spark would give."""
        operations, spark = self.operations([column.expression for column in layout.inputs]), self.rows.sparkSession
        if layout.having(STOP):
            raise NeedsSpark("survival data is shuffled and stored in any case")
        if any(map(_needs_spark, operations)):
            raise NeedsSpark("the formula calls a function that only Spark computes")
        try:
            query = self._query(layout, operations)
            for setting in filter(partial(is_on, spark), _SPARK_ONLY_SETTINGS):
                raise NeedsSpark(f"{setting} is on")
            files = [inspect_file(file, query.schema) for file in query.files]
            stored = sum(sum(file.sizes) for file in files)
            with unlogged():
                count = self.rows.count() if query.needs_count else stored
        except NeedsSpark:
            raise
        except Exception as error:
            # Another Spark may have other internals. If the data is at fault, the scan will say so.
            raise NeedsSpark(f"its plan or its files could not be read ({first_line(str(error))})") from None
        if not count or (count != stored and not query.conditions):
            raise NeedsSpark(f"Spark counts {counted(count)}, and its files hold {stored:,}")
        if count < _LEAST_SHARE * stored and self.options.route == "auto":
            raise NeedsSpark("few of the files' rows are wanted")
        width = max(len(layout.inputs), values_per_row(files[0].path, query.schema))
        pieces, rows = assign_row_groups(files, count_cores(spark)), max(BLOCK_BYTES // (8 * width), 64)
        return (
            ParquetReader(layout, operations, query.schema, query.columns, query.conditions, pieces, rows),
            files,
            count,
        )

    def _query(self, layout: Layout, operations: list[Operation]) -> FileQuery:
        names = columns_in(*(column.expression for column in layout.inputs))
        query = (query_of_plan if has_plan(self.rows) else query_of_folder)(self.rows, names)
        for name in names:
            arrow_type(self._fields[name].dataType)
        rounded = {name for name, column in query.columns.items() if not column.is_exact}
        for column, operation in zip(layout.inputs, operations, strict=True):
            is_level = column.kind in ("factor", "key")
            if _depends_on_rounding(operation, rounded, is_level):
                raise NeedsSpark(f"{column.title} could depend on the last digit of a function such as log")
            if is_level and any(self._fields[n].dataType == FloatType() for n in columns_in(column.expression)):
                raise NeedsSpark(
                    f"{column.title} has levels in single precision, which Java and Arrow print differently"
                )
        return query


def _needs_spark(operation: Operation) -> bool:
    return operation.name == "spark" or any(map(_needs_spark, operation.operands))


def _depends_on_rounding(operation: Operation, rounded_columns: set[str], must_be_exact: bool) -> bool:
    is_rounded = operation.name in _ROUNDED or (operation.name == "column" and operation.value in rounded_columns)
    within = must_be_exact or operation.name in _STEPS
    return (must_be_exact and is_rounded) or any(
        _depends_on_rounding(o, rounded_columns, within) for o in operation.operands
    )
