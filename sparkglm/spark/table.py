"""A Spark DataFrame as a table: its types, and the one scan."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

from pyspark.errors import AnalysisException, ParseException
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import Column, DataFrame, Row, functions, types

from sparkglm.design.columns import Chunk, joined
from sparkglm.design.operations import BOOLEAN, NUMBER, TEXT, UNKNOWN, VECTOR, Operation
from sparkglm.design.sql import quote_text, to_sql
from sparkglm.design.syntax import Expr, Name, columns_in, show
from sparkglm.errors import DataError, FormulaError, listed
from sparkglm.fitting.settings import Holdout
from sparkglm.fitting.table import Scan, Table
from sparkglm.passes.layout import Layout
from sparkglm.passes.merging import merge
from sparkglm.passes.profile import Profile
from sparkglm.passes.sampling import row_budget, sample_budget
from sparkglm.passes.source import MemorySource, Source
from sparkglm.spark import tasks
from sparkglm.spark.files import SparkFolder
from sparkglm.spark.folds import add_folds
from sparkglm.spark.frames import read_frames
from sparkglm.spark.refusals import TOO_LONG, first_line, refusal_in, unlogged
from sparkglm.spark.scoring import HAS_ARROW_UDF
from sparkglm.spark.shipping import ship
from sparkglm.spark.source import SparkSource, changed_error, collect_values, count_cores, is_on, persisted, reduce_tree

#: The key of a prediction column's metadata.
ORIGIN = "sparkglm"


def column_type(kind: types.DataType) -> str:
    if isinstance(kind, types.NumericType):
        return NUMBER
    if isinstance(kind, types.StringType | types.VarcharType | types.CharType):
        return TEXT
    if isinstance(kind, types.BooleanType):
        return BOOLEAN
    if isinstance(kind, VectorUDT) or (isinstance(kind, types.ArrayType) and column_type(kind.elementType) == NUMBER):
        return VECTOR
    return "timestamp" if kind.simpleString().startswith("timestamp") else kind.simpleString()


class SparkTable(Table):
    def __init__(self, rows: DataFrame, storage_level: str = "MEMORY_AND_DISK", depth: int = 2) -> None:
        if not (hasattr(rows, "mapInArrow") and hasattr(rows, "sparkSession")):
            kind = f"{type(rows).__module__.partition('.')[0]}.{type(rows).__name__}".removeprefix("builtins.")
            raise DataError(f"The data must be a Spark DataFrame, not {kind}. Convert it with spark.createDataFrame.")
        self.rows = rows
        fields = rows.schema.fields
        self._fields = {field.name: field for field in fields}
        self.types = {field.name: column_type(field.dataType) for field in fields}
        self._repeated = _repeated_names(rows)
        self._storage_level = storage_level
        self._depth = depth

    def operations(self, expressions: Sequence[Expr]) -> list[Operation]:
        for name in self._repeated.intersection(columns_in(*expressions)):
            raise DataError(f'The data has more than one column named "{name}", case aside. Rename the others.')
        return super().operations(expressions)

    def types_of(self, expressions: Sequence[Expr]) -> list[str]:
        return [
            operation.type if _is_plain(operation) else column_type(self._analyze(expression, operation))
            for expression, operation in zip(expressions, self.operations(expressions), strict=True)
        ]

    def sql_type(self, expression: Expr) -> str:
        return self._analyze(expression, *self.operations([expression])).simpleString()

    def _analyze(self, expression: Expr, operation: Operation) -> types.DataType:
        if operation.name == "column":
            return self._fields[operation.value].dataType
        try:
            # Inside an array, and beside a column, Spark refuses generators and aggregates.
            with unlogged():
                probe = self.rows.selectExpr(f"array({to_sql(operation)})", "*")
                return probe.schema.fields[0].dataType.elementType  # type: ignore[attr-defined]
        except (AnalysisException, ParseException) as error:
            raise FormulaError(f'Spark cannot compute "{show(expression)}": {first_line(error)}') from None

    def element_names(self, column: str) -> dict[int, str]:
        groups = (self._fields[column].metadata or {}).get("ml_attr", {}).get("attrs", {})
        return {item["idx"]: item["name"] for group in groups.values() for item in group if "name" in item}

    def origin(self, column: str) -> dict[str, Any]:
        """What the model that predicted this column said of itself; empty for any other column."""
        return json.loads((self._fields[column].metadata or {}).get(ORIGIN, "{}")) if column in self._fields else {}

    def folder(self, path: str) -> SparkFolder:
        return SparkFolder(self.rows.sparkSession, path)

    def with_folds(self, holdout: Holdout, label: Expr, name: str) -> "SparkTable":
        rows = add_folds(self.rows, holdout, to_sql(self.operations([label])[0]), name)
        return SparkTable(rows, self._storage_level, self._depth)

    def with_keys(self, column: str, name: str) -> "SparkTable":
        sql = to_sql(self.operations([Name(column)])[0])
        missing = f"{sql} IS NULL" + (f" OR isnan(CAST({sql} AS DOUBLE))" if self.types[column] == NUMBER else "")
        keys = functions.expr(f"IF({missing}, NULL, shiftrightunsigned(xxhash64({sql}), 11))")
        return SparkTable(self.rows.select("*", keys.alias(name)), self._storage_level, self._depth)

    def select_inputs(self, layout: Layout) -> list[Column]:
        """All the numbers as one array, which crosses to Python faster than columns do; then each other input.

        Several text columns likewise make one array, which comes last, and each leaves an untyped null in its place.
        """
        expressions = [column.expression for column in layout.inputs]
        numbers, others, texts = [], list[Column](), {}
        for column, operation, kind in zip(
            layout.inputs, self.operations(expressions), self.types_of(expressions), strict=True
        ):
            sql = to_sql(operation)
            if column.kind == "number":
                numbers.append(f"CAST({sql} AS DOUBLE)")
                continue
            exact = self._analyze(column.expression, operation) if kind in (NUMBER, VECTOR) else None
            if isinstance(exact, VectorUDT):
                others.append(functions.unwrap_udt(functions.expr(sql)))
            elif kind == VECTOR:
                others.append(functions.expr(f"CAST({sql} AS ARRAY<DOUBLE>)"))
            elif isinstance(exact, types.FloatType):
                # Through text, the float 0.1 becomes the level 0.1 and not 0.10000000149.
                others.append(functions.expr(f"CAST(CAST({sql} AS STRING) AS DOUBLE)"))
            elif isinstance(exact, types.DecimalType) and exact.scale == 0:
                # As doubles, long codes would merge into one level.
                refusal = f"IF({sql} IS NULL, NULL, raise_error({quote_text(f'{column.title} {TOO_LONG}')}))"
                others.append(functions.expr(f"coalesce(try_cast({sql} AS BIGINT), {refusal})"))
            elif isinstance(exact, types.DecimalType):
                others.append(functions.expr(f"CAST({sql} AS DOUBLE)"))
            elif kind in (NUMBER, BOOLEAN):
                others.append(functions.expr(sql))
            else:
                texts[len(others)] = f"CAST({sql} AS STRING)"
                others.append(functions.expr(texts[len(others)]))
        # The pandas UDF of older Spark expects a column for each factor.
        if len(texts) > 2 and HAS_ARROW_UDF:
            others = [functions.lit(None) if at in texts else column for at, column in enumerate(others)]
            others.append(functions.expr(f"array({', '.join(texts.values())})"))
        return ([functions.expr(f"array({', '.join(numbers)})")] if numbers else []) + others

    @contextmanager
    def scan(self, layout: Layout, driver_rows: int | None) -> Iterator[Scan]:
        if self.rows.isStreaming:
            raise DataError("A fit needs all its rows, but the data is a stream. Read it with spark.read instead.")
        inputs = self.rows.select(*(column.alias(f"input{i}") for i, column in enumerate(self.select_inputs(layout))))
        stored = inputs.mapInArrow(ship(tasks.Pack(layout, driver_rows)), tasks.STORED_SCHEMA)
        with persisted(stored, self._storage_level):
            yield self._read(stored, layout, driver_rows)

    def _collect(self, rows: DataFrame, layout: Layout) -> list[Row]:
        """Run the job that computes the formula's expressions, where ANSI mode can refuse a value."""
        try:
            with unlogged():
                return rows.collect()
        except Exception as error:
            reason = refusal_in(error)
            if TOO_LONG in reason:
                raise DataError(reason) from None
            expressions = [column.expression for column in layout.inputs]
            operations = zip(expressions, self.operations(expressions), strict=True)
            suspects = [show(expression) for expression, operation in operations if not _is_plain(operation)]
            if not (reason and suspects):
                raise
            raise DataError(f"Spark cannot compute {listed(suspects)}, or the data itself: {reason}") from None

    def _read(self, stored: DataFrame, layout: Layout, driver_rows: int | None) -> Scan:
        first = self._collect(stored.where(f"kind <= {tasks.SMALL_BLOCK}"), layout)
        summaries, held_back, small = (
            list(read_frames(row.data for row in first if row.kind == kind))
            for kind in (tasks.PROFILE, tasks.HELD_BACK, tasks.SMALL_BLOCK)
        )
        if held_back:
            groups = min(len(held_back), count_cores(stored.sparkSession))
            held = stored.where(f"kind = {tasks.HELD_PROFILE}").select("data").coalesce(groups)
            merged = held.mapInArrow(ship(tasks.merge_values), tasks.RESULT_SCHEMA)
            summaries.append(reduce_tree(merged, groups, tasks.LARGEST_PROFILE, self._depth))
        profile, mark, partitions = reduce(merge, summaries, (Profile(), 0, 0))

        def open_rows() -> tuple[Source, Source | None]:
            blocks = stored.where(f"kind IN ({tasks.SMALL_BLOCK}, {tasks.BLOCK})")
            if sum(chunk.size for chunk, _ in small) < profile.kept:
                # They would count against the driver's budget a second time.
                small.clear()
            if profile.kept <= row_budget(driver_rows, profile):
                found = small or collect_values(blocks)
                if (sum(part for _, part in found) - mark) % 2**64:
                    raise changed_error()
                return on_driver((chunk for chunk, _ in found), profile), None
            share = sample_budget(driver_rows, profile) / profile.kept
            pieces = collect_values(stored.where(f"kind = {tasks.SAMPLE} AND share < {share!r}D")) if share else []
            source = SparkSource(blocks.select("data"), partitions, profile, mark, self._depth, self._storage_level)
            return source, on_driver(pieces, profile) if pieces else None

        return Scan(profile, open_rows, mark)


def on_driver(pieces: Iterable[Chunk], profile: Profile) -> MemorySource:
    """The pieces are joined into blocks, so that a pass makes few calls."""
    return MemorySource(list(joined(pieces, min(tasks.rows_in_block(profile), 65_536))))


def _repeated_names(rows: DataFrame) -> set[str]:
    """The names that Spark finds ambiguous."""
    names = rows.columns
    fold: Callable[[str], str] = str.lower
    if len(set(map(fold, names))) == len(names):
        return set()
    if is_on(rows.sparkSession, "spark.sql.caseSensitive"):
        fold = str
    times = Counter(map(fold, names))
    return {name for name in names if times[fold(name)] > 1}


def _is_plain(operation: Operation) -> bool:
    """Whether its type is known, and it is sure to be valid, without asking Spark."""
    known = operation.name == "column" or operation.type != UNKNOWN
    return known and all(_is_plain(part) and part.type in (NUMBER, BOOLEAN, TEXT) for part in operation.operands)
