"""A Spark DataFrame as a table: its types, and the one scan."""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

from pyspark.errors import AnalysisException, ParseException
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import Column, DataFrame, functions, types

from sparkglm.design.operations import BOOLEAN, NUMBER, TEXT, UNKNOWN, VECTOR, Operation
from sparkglm.design.sql import quote_text, to_sql
from sparkglm.design.syntax import Expr, Name, columns_in, show
from sparkglm.errors import DataError, FormulaError
from sparkglm.fitting.settings import Holdout
from sparkglm.fitting.table import Scan, Table
from sparkglm.passes.layout import Layout
from sparkglm.spark.files import SparkFolder
from sparkglm.spark.folds import add_folds
from sparkglm.spark.refusals import TOO_LONG, first_line, unlogged
from sparkglm.spark.scan import scan_and_store
from sparkglm.spark.scoring import HAS_ARROW_UDF
from sparkglm.spark.source import is_on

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

    def with_folds(self, holdout: Holdout, layout: Layout, name: str) -> "SparkTable":
        rows = add_folds(self, holdout, layout, name)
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

    def scan(self, layout: Layout, driver_rows: int | None) -> AbstractContextManager[Scan]:
        if self.rows.isStreaming:
            raise DataError("A fit needs all its rows, but the data is a stream. Read it with spark.read instead.")
        inputs = self.rows.select(*(column.alias(f"input{i}") for i, column in enumerate(self.select_inputs(layout))))
        expressions = [column.expression for column in layout.inputs]
        operations = zip(expressions, self.operations(expressions), strict=True)
        may_fail = [show(expression) for expression, operation in operations if not _is_plain(operation)]
        return scan_and_store(inputs, layout, driver_rows, self._storage_level, self._depth, may_fail)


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
