"""Assigning rows to folds. `data/fold_assignment.py` explains the random and stratified ones."""

import itertools
from collections.abc import Sequence

from pyspark.sql import Column, DataFrame, Window, functions

from sparkglm.data import fold_assignment
from sparkglm.data.fold_assignment import EXACT_WHOLE, FoldInputs
from sparkglm.data.holdout import Holdout
from sparkglm.data.layout import Layout
from sparkglm.data.table import Table
from sparkglm.expressions.operations import BOOLEAN, NUMBER, TEXT, VECTOR
from sparkglm.expressions.spark_sql import quote_name, to_sql
from sparkglm.expressions.syntax import Expr, show
from sparkglm.problem.folds import UNPLACED
from sparkglm.spark.jobs import collect, interruptible
from sparkglm.spark.scan import collect_or_refuse
from sparkglm.spark.source import count_cores

_POSITION, _ROUGH, _EXACT, _CLASS, _UNUSED, _BUCKET, _SHUFFLED = (
    f"__sparkglm_{name}" for name in ("position", "rough", "exact", "class", "unused", "bucket", "shuffled")
)
# monotonically_increasing_id keeps a row's number within its partition in the low 33 bits.
_WITHIN, _PARTITION = f"({_POSITION} & {2**33 - 1})", f"shiftright({_POSITION}, 33)"
# The most rows that one task numbers for modulo.
_NUMBERED_ROWS = 2_000_000
_BUCKETS_PER_TASK = 4
_NAN = "double('NaN')"


def add_folds(table: Table, rows: DataFrame, holdout: Holdout, layout: Layout, name: str) -> DataFrame:
    """`rows` with their folds, in any order. Here and below, `table` gives the types and the SQL of their columns."""
    if holdout.assignment == "modulo":
        return _modulo(rows, holdout.count or 1, name)
    return _by_content(table, rows, holdout, layout, name, [])


def add_folds_in_order(table: Table, rows: DataFrame, holdout: Holdout, layout: Layout, name: str) -> DataFrame:
    """The same random or stratified folds, in the rows' own order. Columns outside the model break ties."""
    names = [column.lower() for column in rows.columns]
    plain = [column for column, kind in table.types.items() if kind in (NUMBER, TEXT, BOOLEAN, "date", "timestamp")]
    others = [f"xxhash64({quote_name(column)})" for column in sorted(plain) if names.count(column.lower()) == 1]
    ties = [functions.expr(f"xxhash64({', '.join(['0', *others])})")]
    numbered = rows.withColumn(_POSITION, functions.monotonically_increasing_id())
    return _by_content(table, numbered, holdout, layout, name, ties).orderBy(_POSITION).drop(_POSITION)


def _by_content(
    table: Table, rows: DataFrame, holdout: Holdout, layout: Layout, name: str, ties: Sequence[Column]
) -> DataFrame:
    inputs, count = FoldInputs.of(layout, holdout), holdout.count or 1

    labels = [] if inputs.label is None else [inputs.label]
    keys = {
        _ROUGH: _hashed(table, holdout, inputs.columns, False),
        _EXACT: _hashed(table, holdout, inputs.columns, True),
        _CLASS: _hashed(table, holdout, labels, True),
        _UNUSED: functions.expr(_unused(table, inputs)),
    }
    bucket, buckets = _buckets(*count_classes(table, rows, holdout, labels))
    rows = rows.select("*", *(key.alias(alias) for alias, key in keys.items()))
    # Left to itself, Spark makes 200 partitions of any table, and each costs the scan a Python task.
    partitions = min(buckets, max(4 * count_cores(rows.sparkSession), buckets // _BUCKETS_PER_TASK))
    rows = rows.withColumn(_BUCKET, functions.expr(bucket)).repartition(partitions, _BUCKET)
    within = Window.partitionBy(_BUCKET)
    number = functions.row_number().over(within.orderBy(_UNUSED, _CLASS, _ROUGH, _EXACT, *ties))
    rows = rows.withColumn(_SHUFFLED, functions.xxhash64(_ROUGH, number.cast("bigint")))
    turn = functions.row_number().over(within.orderBy(_UNUSED, _CLASS, _SHUFFLED))
    fold = (turn - 1 + functions.expr(f"pmod({_BUCKET}, {count})")) % count
    return rows.withColumn(name, fold.cast("int")).drop(*keys, _BUCKET, _SHUFFLED)


def _hashed(table: Table, holdout: Holdout, expressions: Sequence[Expr], is_exact: bool) -> Column:
    seed = functions.expr(f"bigint('{holdout.seed}')")
    return functions.xxhash64(seed, *(word for each in expressions for word in _words(table, each, is_exact)))


def count_classes(
    table: Table, rows: DataFrame, holdout: Holdout, labels: Sequence[Expr]
) -> tuple[int, dict[int, int]]:
    """The number of rows, and by its hash the number in each class that overfills a bucket. It takes one job."""
    large = f"collect_list(IF(count > {fold_assignment.BUCKET_ROWS}, array({_CLASS}, count), NULL))"
    counts = rows.select(_hashed(table, holdout, labels, True).alias(_CLASS)).groupBy(_CLASS).count()
    with interruptible(rows.sparkSession):
        ((total, sizes),) = collect_or_refuse(counts.selectExpr("sum(count)", large), list(map(show, labels)))
    return total or 0, dict(sizes)


def _buckets(total: int, sizes: dict[int, int]) -> tuple[str, int]:
    """The SQL of a row's bucket, and how many the rows would fill."""
    most = fold_assignment.BUCKET_ROWS
    if total <= most:
        # Given a constant, Spark logs a warning about a window with no partitions.
        return f"pmod({_ROUGH}, 1)", 1
    cases = " ".join(f"WHEN bigint('{key}') THEN {-(-size // most)}" for key, size in sorted(sizes.items()))
    own = f"CASE {_CLASS} {cases} ELSE 1 END" if cases else "1"
    return f"xxhash64({_CLASS}, pmod({_ROUGH}, {own}))", -(-total // most)


def _sql(table: Table, expression: Expr) -> str:
    return to_sql(table.operations([expression])[0])


def _unused(table: Table, inputs: FoldInputs) -> str:
    def number(expression: Expr) -> str:
        return f"coalesce(CAST({_sql(table, expression)} AS DOUBLE), {_NAN})"

    flags = [
        f"isnan({number(expression)})" if kind == NUMBER else f"isnull({_sql(table, expression)})"
        for expression, kind in zip(inputs.required, table.types_of(inputs.required), strict=True)
    ]
    flags += [f"{number(weight)} = 0" for weight in inputs.weights]
    flags += [f"{number(flag)} != 0" for flag in inputs.validation]
    if inputs.counts:
        flags.append(" AND ".join(f"{number(label)} = 0" for label in inputs.counts))
    # Thousands of ORs would nest too deeply.
    return f"array_contains(array({', '.join(flags)}), true)"


def _words(table: Table, expression: Expr, is_exact: bool) -> list[Column]:
    """What to hash for each value. The first is never null, which xxhash64 would pass over."""
    sql, (kind,), exact_type = _sql(table, expression), table.types_of([expression]), table.sql_type(expression)
    precision = "DOUBLE" if is_exact else "FLOAT"
    if kind in (NUMBER, BOOLEAN):
        value = f"coalesce(double(CAST(double({sql}) AS {precision})), {_NAN})"
        whole = f"IF(abs({value}) >= {EXACT_WHOLE}D, try_cast({sql} AS BIGINT), NULL)"
        is_long = is_exact and (exact_type == "bigint" or exact_type.endswith(",0)"))
        return list(map(functions.expr, [value, whole] if is_long else [value]))
    if exact_type == "timestamp":
        # Its text would depend on the session's time zone.
        return [functions.expr(f"xxhash64(unix_micros({sql}))")]
    if kind != VECTOR:
        # As bytes, whatever the collation.
        return [functions.expr(f"xxhash64(CAST(CAST({sql} AS STRING) AS BINARY))")]

    def doubles(values: Column) -> Column:
        return values.cast("array<double>").cast(f"array<{precision}>").cast("array<double>")

    if not exact_type.startswith("array"):
        vector = functions.unwrap_udt(functions.expr(sql))
        return [functions.xxhash64(doubles(vector["indices"]), doubles(vector["values"]))]
    # transform is slow, and array_contains gives null only for an array that has a null.
    values = f"CAST({sql} AS ARRAY<DOUBLE>)"
    filled = f"IF(isnull(array_contains({values}, double('inf'))), transform({values}, v -> nvl(v, {_NAN})), {values})"
    return [functions.xxhash64(doubles(functions.expr(filled)))]


def _modulo(rows: DataFrame, count: int, name: str) -> DataFrame:
    counts = collect(rows.groupBy(functions.spark_partition_id().alias("partition")).count())
    found = {row[0]: row[1] for row in counts}
    if sum(found.values()) <= _NUMBERED_ROWS:
        place = f"row_number() OVER (PARTITION BY pmod({_POSITION}, 1) ORDER BY {_POSITION}) - 1"
        fold = f"({place}) % {count}"
    else:
        # After a shuffle, the next job may have other partitions. Then some partition has more rows than were counted.
        sizes = [found.get(number, 0) for number in range(max(found) + 1)]
        size, before = (
            f"try_element_at(array({', '.join(map(str, values))}), CAST({_PARTITION} AS INT) + 1)"
            for values in (sizes, itertools.accumulate(sizes, initial=0))
        )
        fold = f"IF({_WITHIN} < {size}, ({_WITHIN} + {before}) % {count}, {UNPLACED})"
    numbered = rows.withColumn(_POSITION, functions.monotonically_increasing_id())
    return numbered.withColumn(name, functions.expr(fold).cast("int")).drop(_POSITION)


def add_folds_by_position(table: Table, rows: DataFrame, holdout: Holdout, label: Expr, name: str) -> DataFrame:
    """For modulo, and for saved models whose folds all went by position. Those rely on every constant here."""
    count, seed = holdout.count or 1, holdout.seed
    if holdout.assignment == "modulo":
        return _modulo(rows, count, name)
    numbered = rows.withColumn(_POSITION, functions.monotonically_increasing_id())
    if holdout.assignment == "stratified":
        parts = (_sql(table, label), f"shiftright({_POSITION}, 39)", f"shiftright({_WITHIN}, 20)")
        bucket = [functions.expr(sql) for sql in parts]
        order = Window.partitionBy(*bucket).orderBy(functions.expr(f"xxhash64({seed}L, {_POSITION})"), _POSITION)
        place = functions.row_number().over(order) + functions.pmod(functions.xxhash64(*bucket), functions.lit(count))
    else:
        place = functions.expr(f"{_POSITION} + pmod(xxhash64({seed}L, {_POSITION} div {count}), {count})")
    return numbered.withColumn(name, functions.pmod(place, functions.lit(count)).cast("int")).drop(_POSITION)
