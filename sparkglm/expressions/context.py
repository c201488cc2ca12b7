"""The Spark settings that a formula depended on at the fit, kept so that all scoring gives the same values."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace

from sparkglm.errors import FormulaError, ModelFileError
from sparkglm.expressions.collations import BINARY, KEY_STEPS, keyed, padded
from sparkglm.expressions.operations import TEXT, Operation
from sparkglm.expressions.syntax import COMPARISONS
from sparkglm.expressions.time_zones import in_zone, local_time


@dataclass(frozen=True)
class SqlContext:
    #: The session's time zone, if an input depends on it.
    time_zone: str | None = None
    #: By column: the n of CHAR(n), and any collation but the binary one.
    lengths: dict[str, int] = field(default_factory=dict)
    collations: dict[str, str] = field(default_factory=dict)
    #: By key, the collation of each input that is such text.
    input_collations: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # These come from saved files, and are written into SQL.
        names = [*self.collations.values(), *self.input_collations.values()]
        if not all(re.fullmatch(r"\w+", name) for name in names) or {*map(type, self.lengths.values())} - {int}:
            raise ModelFileError("The model has a collation or a length that is not one. Save it again.")

    def for_spark(self, operation: Operation, collated_now: frozenset[str] = frozenset()) -> Operation:
        """`collated_now` names the columns that have a collation in the rows at hand."""
        return self._collated(self._zoned(self._padded(operation)), collated_now)

    def for_others(self, operation: Operation, key: str) -> Operation:
        """For Arrow and other SQL engines. Collated text becomes its collation key."""
        operation = self._keyed(self._zoned(self._padded(operation)))
        return self._key(operation, operation) if key in self.input_collations else operation

    def _zoned(self, operation: Operation) -> Operation:
        return operation if self.time_zone is None else local_time(in_zone(operation, self.time_zone), self.time_zone)

    def _padded(self, operation: Operation) -> Operation:
        """Spark pads a CHAR column when it reads it, and the shorter side when it compares it with a constant."""
        if not self.lengths:
            return operation
        if length := self._length(operation):
            return padded(operation, length)
        operands = operation.operands
        is_fixed = all(self._length(part) or part.name == "literal" for part in operands)
        if operation.name in (*COMPARISONS, "in") and is_fixed and any(map(self._length, operands)):
            longest = max(self._length(part) or len(part.value or "") for part in operands)
            return replace(operation, operands=tuple(padded(part, longest) for part in operands))
        return replace(operation, operands=tuple(map(self._padded, operands)))

    def _length(self, operation: Operation) -> int:
        return self.lengths.get(operation.value, 0) if operation.name == "column" and operation.type == TEXT else 0

    def _collated(self, operation: Operation, now: frozenset[str]) -> Operation:
        if not (self.collations or now):
            return operation
        if operation.name != "column":
            return replace(operation, operands=tuple(self._collated(part, now) for part in operation.operands))
        if operation.type == TEXT and operation.value in self.collations:
            return Operation("collate", TEXT, (operation,), self.collations[operation.value])
        return Operation("collate", TEXT, (operation,), BINARY) if operation.value in now else operation

    def _keyed(self, operation: Operation) -> Operation:
        if not self.collations:
            return operation
        operands = tuple(map(self._keyed, operation.operands))
        if operation.name in (*COMPARISONS, "in") and all(part.type == TEXT for part in operands):
            operands = tuple(self._key(part, *operands) for part in operands)
        return replace(operation, operands=operands)

    def _key(self, text: Operation, *peers: Operation) -> Operation:
        for column in (name for peer in peers for name in _text_columns(peer) if name in self.collations):
            if (collation := self.collations[column]) not in KEY_STEPS:
                raise FormulaError(
                    f'Only Spark can compare text under the collation {collation}, which "{column}" has. Give it '
                    'UTF8_LCASE or no collation before the fit, or export with toSQL(dialect="spark").'
                )
            return keyed(text, collation)
        return text


def _text_columns(operation: Operation) -> list[str]:
    """The columns whose text can be this value."""
    if operation.type != TEXT:
        return []
    return (
        [operation.value] if operation.name == "column" else [n for o in operation.operands for n in _text_columns(o)]
    )
