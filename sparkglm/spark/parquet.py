"""A DataFrame that remembers its Parquet files, so that a fit can read them without the JVM."""

from __future__ import annotations

import os
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import DataFrame, SparkSession, types

from sparkglm.data.layout import STOP, Layout
from sparkglm.data.source import Source
from sparkglm.data.table import Scan, TableOptions
from sparkglm.errors import DataError
from sparkglm.expressions.operations import Operation
from sparkglm.expressions.syntax import columns_in
from sparkglm.spark.input_blocks import BLOCK_BYTES
from sparkglm.spark.jobs import collect, interruptible
from sparkglm.spark.parquet_tasks import FileRange, ParquetReader, ParquetScanTask, stamp
from sparkglm.spark.reduction import reduce_tree
from sparkglm.spark.scan import on_driver
from sparkglm.spark.shipping import ship
from sparkglm.spark.source import SparkSource, count_cores, is_on
from sparkglm.spark.table import SparkTable
from sparkglm.spark.tasks import LARGEST_PROFILE, RESULT_SCHEMA, rows_in_block

_PATH_ATTRIBUTE = "_sparkglm_parquet"
#: The types that pyarrow and Spark read alike. Dates, times and decimals have legacy forms that they do not.
_TYPES: dict[types.DataType, pa.DataType] = {
    types.BooleanType(): pa.bool_(), types.ByteType(): pa.int8(), types.ShortType(): pa.int16(),
    types.IntegerType(): pa.int32(), types.LongType(): pa.int64(), types.FloatType(): pa.float32(),
    types.DoubleType(): pa.float64(), types.StringType(): pa.string(),
}  # fmt: skip
_VECTOR = pa.struct(
    [("type", pa.int8()), ("size", pa.int32()), ("indices", pa.list_(pa.int32())), ("values", pa.list_(pa.float64()))]
)
_NULL_FOLDER = "__HIVE_DEFAULT_PARTITION__"
#: These describe the row groups of other files, and hold none.
_SUMMARIES = ("_metadata", "_common_metadata")
#: With any of these on, Spark may read other rows or columns than pyarrow does.
_SPARK_ONLY_SETTINGS = ("spark.sql.files.ignoreCorruptFiles", "spark.sql.parquet.fieldId.read.enabled")


def read_parquet(spark: SparkSession, path: str | os.PathLike[str], mergeSchema: bool | None = None) -> DataFrame:
    """Read the Parquet files at `path` as a DataFrame of the session `spark`, for a faster fit.

    It returns `spark.read.parquet(path)`, with Spark's option `mergeSchema` if that is given. A fit to this very
    DataFrame has its tasks read the files with pyarrow, without the JVM. That needs a local or mounted path that the
    driver and every executor see. Any other path, and any DataFrame derived from this one, is read through Spark and
    gives the same model.
    """
    rows = spark.read.parquet(os.fspath(path), **({} if mergeSchema is None else {"mergeSchema": mergeSchema}))
    vars(rows)[_PATH_ATTRIBUTE] = os.path.abspath(re.sub("^file:(//)?", "", os.fspath(path)))
    return rows


class _NeedsSpark(Exception):
    """Something that only Spark is sure to read as Spark does."""


@dataclass(frozen=True)
class _File:
    path: str
    #: The rows in each row group.
    sizes: list[int]
    constants: dict[str, Any]
    stamp: int


class ParquetTable(SparkTable):
    @classmethod
    def of(cls, rows: object, options: TableOptions) -> Self | None:
        return super().of(rows, options) if _PATH_ATTRIBUTE in getattr(rows, "__dict__", ()) else None

    @contextmanager
    def scan(self, layout: Layout, driver_rows: int | None) -> Iterator[Scan]:
        try:
            reader, files = self._plan(layout)
        except (_NeedsSpark, OSError, pa.ArrowException):
            reader = None
        if reader is None:
            with super().scan(layout, driver_rows) as scan:
                yield scan
        else:
            with interruptible(self.rows.sparkSession):
                yield self._scan_files(reader, files, driver_rows)

    def _plan(self, layout: Layout) -> tuple[ParquetReader, list[_File]]:
        expressions = [column.expression for column in layout.inputs]
        operations, uris = self.operations(expressions), sorted(self.rows.inputFiles())
        # Survival data is shuffled and stored in any case.
        if layout.having(STOP) or any(map(_needs_spark, operations)):
            raise _NeedsSpark
        if not all(re.match("file:/(//)?[^/]", uri) for uri in uris):
            raise _NeedsSpark
        if any(is_on(self.rows.sparkSession, setting) for setting in _SPARK_ONLY_SETTINGS):
            raise _NeedsSpark
        # Spark answers from its cache, whatever the files hold by now.
        if (level := self.rows.storageLevel).useMemory or level.useDisk:
            raise _NeedsSpark
        schema = pa.schema([(name, _arrow_type(self._fields[name].dataType)) for name in columns_in(*expressions)])
        paths = ["/" + unquote(uri.removeprefix("file:").lstrip("/")) for uri in uris]
        paths = [path for path in paths if os.path.basename(path) not in _SUMMARIES]
        files = [_inspect(path, vars(self.rows)[_PATH_ATTRIBUTE], schema) for path in paths]
        # Spark lists more files than it reads, such as those beside partition folders. It counts from the footers.
        total = sum(sum(file.sizes) for file in files)
        if not total or total != collect(self.rows.selectExpr("count(*)"))[0][0]:
            raise _NeedsSpark
        width = max(len(layout.inputs), *(_values_per_row(path, schema) for path in paths[:1]))
        pieces = _assign_row_groups(files, count_cores(self.rows.sparkSession))
        return ParquetReader(layout, operations, schema, pieces, max(BLOCK_BYTES // (8 * width), 64)), files

    def _scan_files(self, reader: ParquetReader, files: list[_File], driver_rows: int | None) -> Scan:
        count, stamps = len(reader.pieces), {file.path: file.stamp for file in files}
        tasks = self.rows.sparkSession.range(0, count, 1, count)
        task = ParquetScanTask(reader, sum(sum(file.sizes) for file in files), driver_rows)
        results = tasks.mapInArrow(ship(task), RESULT_SCHEMA)
        profile, changed, sample = reduce_tree(results, count, LARGEST_PROFILE, self._depth)
        if changed or not (profile.overflowed or profile.rows == task.rows):
            path = vars(self.rows)[_PATH_ATTRIBUTE]
            raise DataError(
                f'The executors do not see the files of "{path}" as the driver did. Fit when '
                "nothing is writing to them, from a path that every executor shares, or use spark.read.parquet."
            )

        def open_rows() -> tuple[Source, Source | None]:
            held = on_driver((sample.pop(key) for key in sorted(sample)), profile)
            if held.rows == profile.kept:
                return held, None
            again = replace(reader, block_rows=rows_in_block(profile), filters=profile.kept < profile.rows)
            source = SparkSource(tasks, count, profile, 0, self._depth, self._storage_level, again)
            return source, held if held.rows else None

        return Scan(profile, open_rows, sum(stamps.values()) + zlib.crc32(repr(stamps).encode()))


def _needs_spark(operation: Operation) -> bool:
    return operation.name == "spark" or any(map(_needs_spark, operation.operands))


def _arrow_type(kind: types.DataType) -> pa.DataType:
    if isinstance(kind, VectorUDT):
        return _VECTOR
    if isinstance(kind, types.ArrayType):
        return pa.list_(_arrow_type(kind.elementType))
    if kind not in _TYPES:
        raise _NeedsSpark
    return _TYPES[kind]


def _stored_as(kind: pa.DataType) -> pa.DataType:
    """The type as Parquet stores it, without the distinctions that only pyarrow's metadata makes."""
    if pa.types.is_dictionary(kind):
        return _stored_as(kind.value_type)
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return pa.list_(_stored_as(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, _stored_as(field.type)) for field in kind])
    return pa.string() if pa.types.is_large_string(kind) else kind


def _inspect(path: str, root: str, schema: pa.Schema) -> _File:
    written = stamp(path)
    with pq.ParquetFile(path) as file:
        own, about = file.schema_arrow, file.metadata
    if "=" in os.path.dirname(path) and not (path + "/").startswith(root + "/"):
        # Under a glob, where the partition folders begin is for Spark to decide.
        raise _NeedsSpark
    parts = [part.partition("=") for part in os.path.dirname(path)[len(root) :].split("/") if part]
    folders = {unquote(name).lower(): value for name, is_partition, value in parts if is_partition}
    if folders and len(folders) < len(parts):
        # Spark takes no partition column from above a plain folder.
        raise _NeedsSpark
    spellings: dict[str, list[str]] = {}
    for name in own.names:
        spellings.setdefault(name.lower(), []).append(name)
    constants = {}
    for field in schema:
        key = field.name.lower()
        if key not in spellings:
            constants[field.name] = _folder_value(folders.get(key, _NULL_FOLDER), field.type)
        elif key in folders or spellings[key] != [field.name] or _stored_as(own.field(field.name).type) != field.type:
            raise _NeedsSpark
    if len(constants) == len(schema):
        raise _NeedsSpark
    return _File(path, [about.row_group(i).num_rows for i in range(about.num_row_groups)], constants, written)


def _folder_value(text: str, kind: pa.DataType) -> Any:
    if text == _NULL_FOLDER:
        return None
    if pa.types.is_integer(kind) and re.fullmatch(r"-?[0-9]+", text):
        return int(text)
    # Spark unescapes each byte as a character of its own.
    if pa.types.is_string(kind) and not re.search("%(?![0-7][0-9A-Fa-f])", text):
        return unquote(text)
    raise _NeedsSpark


def _values_per_row(path: str, schema: pa.Schema) -> int:
    """The mean number of values in a row, counting each element of a vector. It sets the rows in a block."""
    about = pq.read_metadata(path)
    if not about.num_row_groups:
        return 1
    group, names = about.row_group(0), set(schema.names)
    chunks = map(group.column, range(group.num_columns))
    values = sum(chunk.num_values for chunk in chunks if chunk.path_in_schema.partition(".")[0] in names)
    return values // max(group.num_rows, 1)


def _assign_row_groups(files: Sequence[_File], cores: int) -> list[list[FileRange]]:
    """Runs of row groups with about the same number of rows, one for each core."""
    total, before = sum(sum(file.sizes) for file in files), 0
    tasks: dict[int, dict[int, list[int]]] = {}
    for number, file in enumerate(files):
        for group, size in enumerate(file.sizes):
            if size:
                task = (2 * before + size) * cores // (2 * total)
                tasks.setdefault(task, {}).setdefault(number, []).append(group)
            before += size
    return [
        [FileRange(files[n].path, tuple(own), files[n].constants, files[n].stamp) for n, own in task.items()]
        for task in tasks.values()
    ]
