"""Operations as Spark SQL, with R's arithmetic: log(0) and x / 0 are infinite, and NaN is a missing value."""

import math
import re
from typing import NamedTuple

from sparkglm.errors import DataError, FormulaError
from sparkglm.expressions import collations
from sparkglm.expressions.operations import BOOLEAN, MATH, NUMBER, TEXT, UNKNOWN, Operation
from sparkglm.expressions.syntax import COMPARISONS
from sparkglm.expressions.time_zones import LOCAL_TIME

# Guards repeat their operand, so nesting doubles the text.
MAX_SQL_LENGTH = 200_000
_INFINITY = "CAST('Infinity' AS DOUBLE)"
_POLES = {"ln": 0, "log10": 0, "log2": 0, "log1p": -1}
_INFIX = {"==": "=", "!=": "<>", "&": "AND", "|": "OR"}
# Spark takes minutes to parse and compile thousands of nested operators, so larger runs are written over an array.
_MOST_INFIX = 200
#: For each operator that may run long, the one that joins the array and the value to start from.
_RUNS = {"+": ("+", "-0.0D"), "-": ("+", "-0.0D"), "&": ("AND", "TRUE"), "|": ("OR", "FALSE")}


class Typed(NamedTuple):
    sql: str
    #: "double", "bigint" (any integer), "boolean", "string", "array" (of doubles), "vector", or a cluster's "key".
    type: str


def quote_name(name: str) -> str:
    if "${" in name:
        raise DataError(f'Spark would read the "${{" in the column name "{name}" as a variable. Rename the column.')
    return "`" + name.replace("`", "``") + "`"


def quote_text(text: str) -> str:
    # Quotes, backslashes and ${...} mean different things under different session settings; bytes never do.
    return f"'{text}'" if re.fullmatch(r"[^'\\$\x00-\x1f]*", text) else f"CAST(X'{text.encode().hex()}' AS STRING)"


def double(value: float) -> str:
    if math.isfinite(value):
        return f"({float(value)!r}D)" if math.copysign(1, value) < 0 else f"{float(value)!r}D"
    return "CAST('NaN' AS DOUBLE)" if math.isnan(value) else _INFINITY if value > 0 else f"(-{_INFINITY})"


def to_sql(operation: Operation) -> str:
    """The value in its own type: a bare integer column stays an integer."""
    return within_length_limit(_write(operation))


def within_length_limit(text: str) -> str:
    if len(text) > MAX_SQL_LENGTH:
        raise FormulaError(
            f"An expression in the formula takes more than {MAX_SQL_LENGTH:,} characters of SQL. "
            "Compute its inner part as a column before the fit."
        )
    return text


def _number(operation: Operation) -> str:
    if operation.name == "literal" and operation.value is not None:
        return double(operation.value)
    return f"CAST({to_sql(operation)} AS DOUBLE)" if operation.name == "column" else to_sql(operation)


def _known(operation: Operation) -> str:
    """The value with NaN as null: Spark would order NaN above every number."""
    if operation.type != NUMBER:
        return _argument(operation)
    return _number(operation) if operation.name == "literal" else f"nanvl({_number(operation)}, NULL)"


def _argument(operation: Operation) -> str:
    """The value in its own type, with NaN as null: Spark's int(NaN) would be 0."""
    sql = to_sql(operation)
    if operation.name == "literal" or operation.type not in (NUMBER, UNKNOWN):
        return sql
    if operation.type == NUMBER:
        return f"IF(isnan({_number(operation)}), NULL, {sql})"
    return f"IF(typeof({sql}) IN ('double', 'float') AND CAST({sql} AS STRING) = 'NaN', NULL, {sql})"


def _literal(operation: Operation) -> str:
    value = operation.value
    if value is None:
        return {NUMBER: "CAST(NULL AS DOUBLE)", TEXT: "CAST(NULL AS STRING)"}.get(operation.type, "NULL")
    if operation.type == TEXT:
        return quote_text(value)
    if operation.type == BOOLEAN:
        return str(value).upper()
    # Spark's functions want whole arguments, such as a substring's length, as integers.
    return f"({int(value)})" if value.is_integer() and abs(value) < 2**31 else double(value)


def _write(operation: Operation) -> str:
    name, operands = operation.name, operation.operands
    if name == "column":
        return quote_name(operation.value)
    if name == "literal":
        return _literal(operation)
    if name == "collate":
        return f"CAST({to_sql(operands[0])} AS STRING COLLATE {operation.value})"
    if name in collations.TEXT_OPERATIONS:
        return collations.in_sql(name, to_sql(operands[0]), operation.value)
    if name == LOCAL_TIME:
        return _local_time(to_sql(operands[0]), operation.value)
    if name == "spark":
        # Guarding the results of other Spark functions too would triple the text at each level of nesting.
        guard = operation.value.lower() not in ("isnan", "nanvl")
        arguments = (_argument(part) if guard and part.type == NUMBER else to_sql(part) for part in operands)
        return f"{operation.value}({', '.join(arguments)})"
    if name == "number":
        return f"{'try_cast' if operands[0].type == UNKNOWN else 'CAST'}({to_sql(operands[0])} AS DOUBLE)"
    if name in _RUNS and operation.size > _MOST_INFIX:
        return _aggregated(operation)
    if name in MATH or name in ("negate", "+", "-", "*", "/", "^"):
        return _arithmetic(name, operands)
    return logic(name, *map(_known, operands))


def _aggregated(operation: Operation) -> str:
    """A run of + and -, of & or of |, computed in the same order as its operators would be."""
    run, items = _RUNS[operation.name], []

    def item(part: Operation) -> str:
        if part.name in _RUNS and part.operands[0].name in _RUNS:
            return _aggregated(part)
        return _number(part) if part.type == NUMBER else to_sql(part)

    while _RUNS.get(operation.name) == run:
        sign, (operation, last) = "-" * (operation.name == "-"), operation.operands
        items.append(sign + item(last))
    array = ", ".join([item(operation), *reversed(items)])
    return f"aggregate(array({array}), {run[1]}, (total, item) -> total {run[0]} item)"


def _local_time(time: str, zone: str) -> str:
    """A TIMESTAMP_NTZ. It is counted from the epoch, since the session's own clock shows one hour a year twice."""
    utc = f"TIMESTAMP_NTZ'1970-01-01 00:00:00' + INTERVAL '0.000001' SECOND * unix_micros(CAST({time} AS TIMESTAMP))"
    local = f"convert_timezone('UTC', {quote_text(zone)}, {utc})"
    return f"IF(typeof({time}) = 'timestamp', {local}, CAST({time} AS TIMESTAMP_NTZ))"


def logic(name: str, first: str, *rest: str) -> str:
    """A comparison or a choice, as every SQL engine spells it. In the operands, NaN must be null already."""
    if name in (*COMPARISONS, "&", "|"):
        return f"({first} {_INFIX.get(name, name)} {rest[0]})"
    if name in ("min", "max"):
        order = "<=" if name == "min" else ">="
        return f"CASE ({first} {order} {rest[0]}) WHEN TRUE THEN {first} WHEN FALSE THEN {rest[0]} END"
    if name == "ifelse":
        return f"CASE {first} WHEN TRUE THEN {rest[0]} WHEN FALSE THEN {rest[1]} END"
    if name == "in":
        return f"coalesce({first} IN ({', '.join(rest)}), FALSE)"
    return f"({first} IS NULL)" if name == "is.na" else f"(NOT {first})"


def _arithmetic(name: str, operands: tuple[Operation, ...]) -> str:
    x, *rest = map(_number, operands)
    if name in _POLES:
        return f"CASE WHEN {x} = {_POLES[name]} THEN -{_INFINITY} ELSE {name}({x}) END"
    if name in ("floor", "ceil"):
        # Spark's give a 64-bit integer, which would turn NaN into 0 and clip infinity.
        return f"CASE WHEN abs({x}) < 1E18 THEN CAST({name}({x}) AS DOUBLE) ELSE {x} END"
    if name in MATH:
        return f"{name}({x})"
    if name == "negate":
        return f"(-{x})"
    if name == "^":
        # power(NaN, 0) would be 1, where power(NULL, 0) is null.
        return f"power({_known(operands[0])}, {rest[0]})"
    if name == "/" and not (operands[1].name == "literal" and operands[1].value):
        return f"CASE WHEN {rest[0]} = 0 THEN {x} * {_INFINITY} ELSE {x} / {rest[0]} END"
    return f"({x} {name} {rest[0]})"
