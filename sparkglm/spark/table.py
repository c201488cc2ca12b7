"""A Spark DataFrame as a table: its types, and the one scan."""

import copy
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Self

from pyspark.errors import AnalysisException, ParseException
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import Column, DataFrame, functions, types

from sparkglm.arrays import Level
from sparkglm.data.columns import Chunk
from sparkglm.data.holdout import Holdout
from sparkglm.data.layout import CLUSTER, Input, Layout
from sparkglm.data.plans import T
from sparkglm.data.row_outputs import OutputColumn, RowOutputs
from sparkglm.data.table import Frame, PilotFit, Scan, Table, TableOptions
from sparkglm.errors import DataError, DataWarning, FormulaError, listed, warn
from sparkglm.expressions.collations import KEY_STEPS, keyed
from sparkglm.expressions.context import SqlContext
from sparkglm.expressions.operations import BOOLEAN, NUMBER, TEXT, UNKNOWN, VECTOR, Operation
from sparkglm.expressions.spark_sql import Typed, quote_name, quote_text, to_sql
from sparkglm.expressions.syntax import Expr, columns_in, show
from sparkglm.expressions.time_zones import needs_session_zone, same_zone
from sparkglm.spark import collations
from sparkglm.spark.files import SparkFolder
from sparkglm.spark.folds import add_folds
from sparkglm.spark.one_pass import summarize
from sparkglm.spark.plan_cost import plan_cost
from sparkglm.spark.refusals import TOO_LONG, first_line, refuse_stream, unlogged
from sparkglm.spark.scan import scan_and_store
from sparkglm.spark.scoring.columns import in_form, part_of, with_metadata
from sparkglm.spark.scoring.udf import HAS_ARROW_UDF, Values, row_outputs, with_outputs
from sparkglm.spark.source import is_on

_VALUES = "__sparkglm_values"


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


class SparkTable(Frame):
    def __init__(self, rows: Any, options: TableOptions | None = None) -> None:
        if not (hasattr(rows, "mapInArrow") and hasattr(rows, "sparkSession")):
            kind = f"{type(rows).__module__.partition('.')[0]}.{type(rows).__name__}".removeprefix("builtins.")
            remedy = "Call its collect() first" if "Lazy" in kind else "Convert it to one of them"
            raise DataError(f"The data must be a table of Spark, pandas, Polars or Arrow, not {kind}. {remedy}.")
        self.rows: DataFrame = rows
        fields = rows.schema.fields
        self._fields = {field.name: field for field in fields}
        self.types = {field.name: column_type(field.dataType) for field in fields}
        self._repeated = _repeated_names(rows)
        self.options = options or TableOptions()
        self._own = SqlContext(
            lengths={field.name: length for field in fields if (length := collations.char_length(field))},
            collations={field.name: name for field in fields if (name := collations.collation_of(field.dataType))},
        )
        #: For a fitted model: its context, and by key the levels of its collated factors.
        self._trained: SqlContext | None = None
        self._levels: Mapping[str, Sequence[Level]] | None = None

    @property
    def names(self) -> list[str]:
        return self.rows.columns

    def as_trained(self, context: SqlContext | None, levels: Mapping[str, Sequence[Level]] | None = None) -> Self:
        """The table with its columns read as a fit read its own. Without `levels`, they come from these rows."""
        if context and context.collations and not collations.HAS_COLLATIONS:
            raise DataError(f"{listed(context.collations)} had a collation in training, which needs Spark 4 or later.")
        table = copy.copy(self)
        table._trained, table._levels = context, levels
        return table

    def with_rows(self, rows: DataFrame) -> "SparkTable":
        return type(self)(rows, self.options).as_trained(self._trained, self._levels)

    def context(self, inputs: Sequence[Input]) -> SqlContext:
        # A fitted model never reads the clusters again, so it must not depend on their collation.
        inputs = [c for c in inputs if c.role != CLUSTER and set(columns_in(c.expression)) <= self.types.keys()]
        expressions, source = [column.expression for column in inputs], self._trained or self._own
        used, zone = set(columns_in(*expressions)), source.time_zone
        if zone is None and any(map(needs_session_zone, super().operations(expressions))):
            zone = self._session_zone()
        return SqlContext(
            zone,
            {name: length for name, length in source.lengths.items() if name in used},
            {name: collation for name, collation in source.collations.items() if name in used},
            {column.key: name for column in inputs if column.kind == "factor" and (name := self._collation(column))},
        )

    def _session_zone(self) -> str:
        return str(self.rows.sparkSession.conf.get("spark.sql.session.timeZone"))

    def _collation(self, column: Input) -> str | None:
        if self._levels is not None:
            return self._trained.input_collations.get(column.key) if self._trained else None
        if (self._trained or self._own).collations.keys().isdisjoint(columns_in(column.expression)):
            return None
        return collations.collation_of(self._analyze(column.expression, *self.operations([column.expression])))

    def level_sql(self, column: Input, sql: str) -> str:
        """A factor's value as plain text, in one spelling for all that its collation takes as equal."""
        if (collation := self._collation(column)) is None:
            return f"CAST({sql} AS STRING)"
        levels = (self._levels or {}).get(column.key) or collations.least_spellings(self.rows, sql, column.title)
        return collations.respelled(sql, collation, list(map(str, levels)))

    def _check_zone(self, inputs: Sequence[Input], operations: Sequence[Operation]) -> None:
        if self._trained is None or (zone := self._trained.time_zone) is None:
            return
        names = [c.name for c, operation in zip(inputs, operations, strict=True) if needs_session_zone(operation)]
        if names and not same_zone(zone, now := self._session_zone()):
            warn(
                f"{listed(names)} may depend on the session's time zone, which was {zone} at the fit and is {now} now. "
                f'Set spark.sql.session.timeZone to "{zone}".',
                DataWarning,
            )

    def operations(self, expressions: Sequence[Expr]) -> list[Operation]:
        for name in self._repeated.intersection(columns_in(*expressions)):
            raise DataError(f'The data has more than one column named "{name}", case aside. Rename the others.')
        operations = super().operations(expressions)
        if self._trained is None:
            return [SqlContext(lengths=self._own.lengths).for_spark(operation) for operation in operations]
        return [self._trained.for_spark(operation, frozenset(self._own.collations)) for operation in operations]

    def types_of(self, expressions: Sequence[Expr]) -> list[str]:
        return [
            operation.type if _is_plain(operation) else column_type(self._analyze(expression, operation))
            for expression, operation in zip(expressions, self.operations(expressions), strict=True)
        ]

    def sql_type(self, expression: Expr) -> str:
        return self._analyze(expression, *super().operations([expression])).simpleString()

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

    def metadata(self, column: str) -> dict[str, Any]:
        return (self._fields[column].metadata or {}) if column in self._fields else {}

    def folder(self, path: str) -> SparkFolder:
        return SparkFolder(self.rows.sparkSession, path)

    def with_folds(self, holdout: Holdout, layout: Layout, name: str) -> Table:
        return self.with_rows(add_folds(self, self.rows, holdout, layout, name))

    def _key_sql(self, column: Input, operation: Operation) -> str:
        """The value for `to_keys` to hash: a number or bytes, identical wherever Spark takes two values as equal."""
        sql, exact = to_sql(operation), self._fields[column.name].dataType
        if isinstance(exact, types.IntegralType | types.FloatType | types.DoubleType):
            return sql
        if isinstance(exact, types.TimestampType):
            # As text, the hour that repeats when the clocks go back would be merged.
            return f"unix_micros({sql})"
        collation = self._collation(column)
        text = to_sql(keyed(operation, collation)) if collation in KEY_STEPS else self.level_sql(column, sql)
        return f"CAST({text} AS BINARY)"

    def input_sql(self, layout: Layout) -> list[Typed]:
        """Each input as the model reads it."""
        expressions = [column.expression for column in layout.inputs]
        self._check_zone(layout.inputs, operations := self.operations(expressions))
        return list(map(self._input_sql, layout.inputs, operations, self.types_of(expressions)))

    def _input_sql(self, column: Input, operation: Operation, kind: str) -> Typed:
        sql = to_sql(operation)
        if column.kind == "number":
            is_double = operation.name == "column" and self._fields[operation.value].dataType == types.DoubleType()
            return Typed(sql if is_double else f"CAST({sql} AS DOUBLE)", "double")
        if column.kind == "key":
            return Typed(self._key_sql(column, operation), "key")
        exact = self._analyze(column.expression, operation) if kind in (NUMBER, VECTOR) else None
        if isinstance(exact, VectorUDT):
            return Typed(sql, "vector")
        if kind == VECTOR:
            return Typed(f"CAST({sql} AS ARRAY<DOUBLE>)", "array")
        if isinstance(exact, types.FloatType):
            # Through text, the float 0.1 becomes the level 0.1 and not 0.10000000149.
            return Typed(f"CAST(CAST({sql} AS STRING) AS DOUBLE)", "double")
        if isinstance(exact, types.DecimalType) and exact.scale == 0:
            # As doubles, long codes would merge into one level.
            refusal = f"IF({sql} IS NULL, NULL, raise_error({quote_text(f'{column.title} {TOO_LONG}')}))"
            return Typed(f"coalesce(try_cast({sql} AS BIGINT), {refusal})", "bigint")
        if isinstance(exact, types.DecimalType):
            return Typed(f"CAST({sql} AS DOUBLE)", "double")
        if kind == NUMBER:
            return Typed(sql, "bigint" if isinstance(exact, types.IntegralType) else "double")
        return Typed(sql, "boolean") if kind == BOOLEAN else Typed(self.level_sql(column, sql), "string")

    def select_inputs(self, layout: Layout) -> list[Column]:
        """All the numbers as one array, which crosses to Python faster than columns do; then each other input.

        Several text columns likewise make one array, which comes last, and each leaves an untyped null in its place.
        """
        numbers, others, texts = [], list[Column](), {}
        for column, (sql, kind) in zip(layout.inputs, self.input_sql(layout), strict=True):
            if column.kind == "number":
                numbers.append(sql)
                continue
            if kind == "string":
                texts[len(others)] = sql
            others.append(functions.unwrap_udt(functions.expr(sql)) if kind == "vector" else functions.expr(sql))
        # The pandas UDF of older Spark expects a column for each factor.
        if len(texts) > 2 and HAS_ARROW_UDF:
            others = [functions.lit(None) if at in texts else column for at, column in enumerate(others)]
            others.append(functions.expr(f"array({', '.join(texts.values())})"))
        return ([functions.expr(f"array({', '.join(numbers)})")] if numbers else []) + others

    def stored_column(self, name: str) -> Column:
        """As it is, in a form that can cross to Arrow."""
        column = functions.expr(quote_name(name))
        return functions.unwrap_udt(column) if isinstance(self._fields[name].dataType, VectorUDT) else column

    def input_rows(self, layout: Layout, *others: Column) -> DataFrame:
        columns = [*self.select_inputs(layout), *others]
        return self.rows.select(*(column.alias(f"input{i}") for i, column in enumerate(columns)))

    def summarize(
        self, layout: Layout, read: Callable[[Iterator[Chunk]], T], result_bytes: int, family: object = None
    ) -> T:
        return summarize(self.input_rows(layout), layout, read, result_bytes, family)

    def with_outputs(self, outputs: RowOutputs) -> DataFrame:
        array = row_outputs(self.select_inputs(outputs.layout), outputs.layout, outputs.function, outputs.family)
        values = {name: part_of(functions.col(_VALUES), column) for name, column in outputs.columns.items()}
        return self.with_values(outputs.columns, Values(functions.col(_VALUES).isNotNull(), values, [{_VALUES: array}]))

    def only(self, name: str, new_name: str) -> DataFrame:
        return self.rows.select(functions.col(name).alias(new_name))

    def with_values(self, columns: Mapping[str, OutputColumn], found: Values) -> DataFrame:
        zone = self._trained.time_zone if self._trained else None
        added = {name: in_form(found.values[name], own, found.is_scored, zone) for name, own in columns.items()}
        rows = with_outputs(self.rows, added, found.steps)
        for name, column in columns.items():
            rows = with_metadata(rows, name, column.metadata) if column.metadata else rows
        return rows

    def scan(
        self, layout: Layout, driver_rows: int | None, pilot: PilotFit | None = None
    ) -> AbstractContextManager[Scan]:
        refuse_stream(self.rows)
        inputs = self.input_rows(layout)
        may_fail = self.may_fail(layout)
        return scan_and_store(inputs, plan_cost(self.rows), layout, driver_rows, self.options, may_fail, pilot)

    def may_fail(self, layout: Layout) -> list[str]:
        """The expressions for which Spark can refuse a value."""
        expressions = [column.expression for column in layout.inputs]
        operations = zip(expressions, self.operations(expressions), strict=True)
        return [show(expression) for expression, operation in operations if not _is_plain(operation)]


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
