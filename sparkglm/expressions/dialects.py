"""The SQL of each engine for the operations that a prediction needs."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from sparkglm.arrays import Floats, Level
from sparkglm.expressions import collations, spark_sql
from sparkglm.expressions.operations import BOOLEAN, NUMBER, TEXT, Operation
from sparkglm.expressions.syntax import COMPARISONS
from sparkglm.expressions.time_zones import LOCAL_TIME, same_zone

#: Gives an expression of the bound values, from a name for each.
Body = Callable[[Sequence[str]], str]


class Dialect(ABC):
    double_type: str
    text_type: str

    @abstractmethod
    def constant(self, value: float) -> str:
        """A finite number, for use beside a double."""

    @abstractmethod
    def text(self, value: str) -> str: ...

    @abstractmethod
    def value(self, operation: Operation) -> str:
        """In its own type. A missing number is null or NaN."""

    @abstractmethod
    def known(self, number: str) -> str:
        """With NaN as null."""

    @abstractmethod
    def exp(self, number: str) -> str:
        """Of a number that is not null."""

    @abstractmethod
    def modulo(self, number: str, period: float) -> str:
        """In [0, period)."""

    @abstractmethod
    def array(self, items: Sequence[str]) -> str: ...

    @abstractmethod
    def element(self, array: str, index: int) -> str:
        """Counting from 0."""

    @abstractmethod
    def length(self, array: str) -> str: ...

    @abstractmethod
    def let(self, values: Sequence[str], body: Body, name: str) -> str:
        """`body` of some doubles, each written once. Bindings within `body` need another `name`."""

    @abstractmethod
    def refusal(self, condition: str, message: str, value: str) -> str:
        """A branch of a CASE that fails the query."""

    def double(self, value: float) -> str:
        if math.isfinite(value):
            return self.as_double(self.constant(value))
        return self.as_double("'NaN'" if math.isnan(value) else "'Infinity'" if value > 0 else "'-Infinity'")

    def logistic(self, number: str) -> str:
        # In PostgreSQL, overflow and underflow are errors.
        return f"(1 / (1 + exp(least(greatest(-({number}), -700), 700))))"

    def as_double(self, sql: str) -> str:
        return f"CAST({sql} AS {self.double_type})"

    def as_text(self, sql: str) -> str:
        return f"CAST({sql} AS {self.text_type})"

    def number(self, operation: Operation) -> str:
        if operation.type == BOOLEAN:
            return self.as_double(f"CAST({self.value(operation)} AS INTEGER)")
        is_double = operation.type == NUMBER and operation.name not in ("column", "literal")
        return self.value(operation) if is_double else self.as_double(self.value(operation))

    def level(self, value: Level) -> str:
        if isinstance(value, str):
            return self.text(value)
        return self.constant(value) if isinstance(value, float) else str(value).upper()

    def _message(self, message: str, value: str) -> str:
        return f"{self.text(message)} || coalesce({self.as_text(value)}, 'null')"


class Spark(Dialect):
    double_type, text_type = "DOUBLE", "STRING"

    def constant(self, value: float) -> str:
        return spark_sql.double(value)

    double = constant

    def text(self, value: str) -> str:
        return spark_sql.quote_text(value)

    def value(self, operation: Operation) -> str:
        return spark_sql.to_sql(operation)

    def known(self, number: str) -> str:
        return f"nanvl({number}, NULL)"

    def exp(self, number: str) -> str:
        return f"exp({number})"

    def logistic(self, number: str) -> str:
        return f"(1 / (1 + exp(-({number}))))"

    def modulo(self, number: str, period: float) -> str:
        return f"pmod({number}, {self.constant(period)})"

    def array(self, items: Sequence[str]) -> str:
        return f"array({', '.join(items)})"

    def element(self, array: str, index: int) -> str:
        return f"get({array}, {index})"

    def length(self, array: str) -> str:
        return f"array_size({array})"

    def let(self, values: Sequence[str], body: Body, name: str) -> str:
        inner = body([f"{name}[{i}]" for i in range(len(values))])
        return f"transform(array({self.array(values)}), {name} -> {inner})[0]"

    def refusal(self, condition: str, message: str, value: str) -> str:
        return f"WHEN {condition} THEN raise_error({self._message(message, value)})"


class Standard(Dialect):
    """What both DuckDB and PostgreSQL run. They raise an error where R gives NaN, so each function is guarded."""

    double_type, text_type = "DOUBLE PRECISION", "TEXT"

    def constant(self, value: float) -> str:
        # Without an exponent, DuckDB reads a decimal, whose arithmetic overflows.
        digits = repr(float(value))
        digits += "" if "e" in digits else "e0"
        return f"({digits})" if digits.startswith("-") else digits

    def text(self, value: str) -> str:
        # What a backslash means depends on a setting of PostgreSQL, and an editor may change a line break.
        parts = [
            f"chr({ord(part)})" if i % 2 else "'" + part.replace("'", "''") + "'"
            for i, part in enumerate(re.split(r"([\\\x00-\x1f])", value))
        ]
        return parts[0] if len(parts) == 1 else f"({' || '.join(parts)})"

    def known(self, number: str) -> str:
        return f"nullif({number}, {self.double(math.nan)})"

    def exp(self, number: str) -> str:
        # In PostgreSQL, underflow is an error. The difference is exactly 0 for an offset of log(0).
        return f"(exp(greatest({number}, -700)) - exp({self.double(-700)}))"

    def modulo(self, number: str, period: float) -> str:
        return f"({number} - {self.constant(period)} * floor({number} / {self.constant(period)}))"

    def array(self, items: Sequence[str]) -> str:
        return f"ARRAY[{', '.join(items)}]"

    def element(self, array: str, index: int) -> str:
        return f"({array})[{index + 1}]"

    def length(self, array: str) -> str:
        return f"CASE WHEN {array} IS NOT NULL THEN coalesce(array_length({array}, 1), 0) END"

    def let(self, values: Sequence[str], body: Body, name: str) -> str:
        bound = ", ".join(f"{value} AS {name}{i}" for i, value in enumerate(values))
        inner = body([f"{name}.{name}{i}" for i in range(len(values))])
        # OFFSET stops PostgreSQL from writing the values out again at each use.
        return f"(SELECT {inner} FROM (SELECT {bound} OFFSET 0) AS {name})"

    def refusal(self, condition: str, message: str, value: str) -> str:
        # PostgreSQL has no function that raises. A cast that fails shows the text, and the value in that text keeps
        # the planner from trying the cast in advance.
        return f"WHEN CASE WHEN {condition} THEN CAST({self._message(message, value)} AS BOOLEAN) END THEN NULL"

    def value(self, operation: Operation) -> str:
        return spark_sql.within_length_limit(self._write(operation))

    def _present(self, operation: Operation) -> str:
        if operation.type != NUMBER or operation.name == "literal":
            return self.value(operation)
        return self.known(self.number(operation))

    def _write(self, operation: Operation) -> str:
        name, operands, value = operation.name, operation.operands, operation.value
        if name == "column":
            return '"' + value.replace('"', '""') + '"'
        if name == "literal":
            if value is None:
                return self.as_double("NULL") if operation.type == NUMBER else "NULL"
            return self.double(value) if operation.type == NUMBER else self.level(value)
        if name in collations.TEXT_OPERATIONS:
            return collations.in_sql(name, self.as_text(self.value(operands[0])), value)
        if name == LOCAL_TIME:
            return self._local_time(self.value(operands[0]), value)
        if name == "number":
            return self.number(operands[0])
        if operation.type == NUMBER and name not in ("min", "max", "ifelse"):
            return self._arithmetic(name, operands)
        first, *rest = map(self._present, operands)
        if name in COMPARISONS and name not in ("==", "!=") and all(operand.type == TEXT for operand in operands):
            # Spark orders text by code point, and PostgreSQL by the rules of a language.
            first = f'{self.as_text(first)} COLLATE "C"'
        return spark_sql.logic(name, first, *rest)

    def _local_time(self, time: str, zone: str) -> str:
        """A timestamp that has no zone is a local time already."""
        instant = f"CAST({time} AS TIMESTAMPTZ)"
        if offset := re.fullmatch(r"(?:UTC|GMT|UT)?([+-])(\d\d?)(?::?(\d\d))?", zone):
            # Given as a zone, an offset would have POSIX's sign, which is the opposite of Java's.
            minutes = 60 * int(offset[2]) + int(offset[3] or 0)
            local = f"timezone('UTC', {instant}) {offset[1]} INTERVAL '{minutes} minutes'"
        else:
            local = f"timezone({self.text('UTC' if same_zone(zone, 'UTC') else zone)}, {instant})"
        is_instant = f"CAST(pg_typeof({time}) AS TEXT) IN ('timestamp with time zone', 'timestamptz_ns')"
        return f"CASE WHEN {is_instant} THEN {local} ELSE CAST({time} AS TIMESTAMP) END"

    def _arithmetic(self, name: str, operands: Sequence[Operation]) -> str:
        x, *rest = map(self.number, operands)
        if name in _GUARDED:
            two, infinity = self.double(2), self.double(math.inf)
            return _GUARDED[name].format(x=x, known=self.known(x), two=two, inf=infinity)
        if name == "^":
            return self._power(*operands)
        if name == "/" and not (operands[1].name == "literal" and operands[1].value):
            return f"CASE WHEN {rest[0]} = 0 THEN {x} * {self.double(math.inf)} ELSE {x} / {rest[0]} END"
        return f"({x} {name} {rest[0]})" if rest else f"(-{x})" if name == "negate" else f"{name}({x})"

    def _power(self, base: Operation, exponent: Operation) -> str:
        x, y, infinity = self._present(base), self._present(exponent), self.double(math.inf)
        if exponent.name == "literal" and exponent.value is not None and exponent.value >= 0 == exponent.value % 1:
            return f"power({x}, {y})"
        return (
            f"CASE WHEN {x} = 0 AND {y} < 0 THEN {infinity} "
            f"WHEN {x} < 0 AND {y} <> floor({y}) THEN CASE WHEN {x} = -{infinity} THEN power({infinity}, {y}) END "
            f"WHEN abs({x}) = 1 AND abs({y}) = {infinity} THEN NULL ELSE power({x}, {y}) END"
        )


class DuckDB(Standard):
    def refusal(self, condition: str, message: str, value: str) -> str:
        # DuckDB would move a cast below a join, to rows that the query leaves out. It never moves error().
        return f"WHEN {condition} THEN error({self._message(message, value)})"


# Both engines put NaN above every number.
_GUARDED = {
    **{name: f"CASE WHEN {{x}} > 0 THEN {name}({{x}}) WHEN {{x}} = 0 THEN -{{inf}} END" for name in ("ln", "log10")},
    **{name: f"CASE WHEN abs({{x}}) < {{inf}} THEN {name}({{x}}) END" for name in ("sin", "cos", "tan")},
    **{name: f"CASE WHEN abs({{x}}) <= 1 THEN {name}({{x}}) END" for name in ("asin", "acos")},
    # A power of two must give a whole number, or floor() of it would be off by one.
    "log2": "CASE WHEN {x} = 0 THEN -{inf} WHEN {x} < 0 THEN NULL "
    "WHEN power({two}, round(ln({x}) / ln({two}))) = {x} THEN round(ln({x}) / ln({two})) ELSE ln({x}) / ln({two}) END",
    "log1p": "CASE WHEN abs({x}) < 0.5 THEN 2 * atanh({x} / ({x} + 2)) WHEN {x} > -1 THEN ln(1 + {x}) "
    "WHEN {x} = -1 THEN -{inf} END",
    "exp": "CASE WHEN {x} < -745 THEN 0 WHEN {known} > 709.78 THEN {inf} ELSE exp({x}) END",
    "expm1": "CASE WHEN {x} < -40 THEN -1 WHEN {known} > 709.78 THEN {inf} ELSE tanh({x} / 2) * (exp({x}) + 1) END",
    "sqrt": "CASE WHEN {x} >= 0 THEN sqrt({x}) END",
    "sign": "CAST(sign({known}) AS DOUBLE PRECISION)",
}

DIALECTS: dict[str, Dialect] = {"spark": Spark(), "duckdb": DuckDB(), "postgresql": Standard()}


def grouped(parts: list[str], operator: str) -> str:
    """Joined in bracketed groups, because engines parse a long chain by recursion."""
    while len(parts) > 16:
        parts = [f"({operator.join(parts[i : i + 16])})" for i in range(0, len(parts), 16)]
    return parts[0] if len(parts) == 1 else f"({operator.join(parts)})"


def polynomial(dialect: Dialect, x: str, coefficients: Floats) -> str:
    """By Horner's rule, from the coefficients of 1, x, x², …"""
    *lower, text = map(dialect.constant, np.trim_zeros(coefficients, "b") if coefficients.any() else [0.0])
    for coefficient in reversed(lower):
        text = f"({coefficient} + {x} * {text})"
    return text


def piecewise(dialect: Dialect, x: str, breaks: Iterable[float], pieces: Sequence[str], below: str = "<") -> str:
    """The first piece whose break x is `below`, or else the last."""
    branches = [
        f"WHEN {x} {below} {dialect.constant(end)} THEN {own}" for end, own in zip(breaks, pieces[:-1], strict=True)
    ]
    return f"CASE {' '.join(branches)} ELSE {pieces[-1]} END" if branches else pieces[-1]
