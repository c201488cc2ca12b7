"""Which operations depend on the session's time zone, and how to give them another."""

from dataclasses import replace

from sparkglm.expressions.operations import TEXT, UNKNOWN, Operation
from sparkglm.expressions.syntax import COMPARISONS

TIMESTAMP = "timestamp"
#: The operation that gives a timestamp as the clocks of the zone in its `value` show it.
LOCAL_TIME = "local time"

#: Of a timestamp, these read only what a clock and a calendar show.
_OF_LOCAL_TIME = """
    hour minute second day dayofmonth dayofweek dayofyear dayname weekday weekofyear month monthname quarter year
    date to_date string date_part datepart extract datediff date_diff date_add dateadd date_sub add_months last_day
    next_day trunc
"""
#: These read only the instant.
_OF_INSTANT = """
    unix_timestamp to_unix_timestamp unix_seconds unix_millis unix_micros bigint int double float isnull isnotnull
"""
#: These turn text into a timestamp, and text may state an offset.
_PARSING = "hour minute second date_format months_between"
#: These make or read a timestamp in the session's zone.
_ZONED = """
    timestamp to_timestamp to_timestamp_ltz try_to_timestamp make_timestamp make_timestamp_ltz try_make_timestamp
    timestamp_seconds timestamp_millis timestamp_micros from_unixtime unix_timestamp to_unix_timestamp date_trunc
    from_utc_timestamp to_utc_timestamp convert_timezone now current_timestamp current_date curdate
"""
_UTC = ("UTC", "GMT", "UT", "Z", "+00:00", "Zulu", "Universal")


def same_zone(first: str, second: str) -> bool:
    return first == second or all(zone.removeprefix("Etc/") in _UTC for zone in (first, second))


def local_time(operation: Operation, zone: str) -> Operation:
    """Anything but a column of timestamps, or a choice between two, stays as it is."""
    if operation.type != TIMESTAMP:
        return operation
    if operation.name == "ifelse":
        test, *choices = operation.operands
        return replace(operation, operands=(test, *(local_time(choice, zone) for choice in choices)))
    return Operation(LOCAL_TIME, TIMESTAMP, (operation,), zone) if operation.name == "column" else operation


def in_zone(operation: Operation, zone: str) -> Operation:
    """With every timestamp that is read as a local time, or compared with one, taken in this zone."""
    operands = tuple(in_zone(operand, zone) for operand in operation.operands)
    kinds = {operand.type for operand in operands}
    is_compared = operation.name in (*COMPARISONS, "in") and kinds != {TIMESTAMP} and UNKNOWN not in kinds
    # With a format, to_date goes through an instant.
    is_parsed = _function(operation) == "to_date" and len(operands) > 1
    if is_compared or (_function(operation) in _OF_LOCAL_TIME.split() and not is_parsed):
        operands = tuple(local_time(operand, zone) for operand in operands)
    return replace(operation, operands=operands)


def needs_session_zone(operation: Operation) -> bool:
    """Whether the value, or its text, may change with the session's zone."""
    function, operands = _function(operation), operation.operands
    if operation.name == LOCAL_TIME:
        return False
    if operation.name == "column":
        return operation.type == TIMESTAMP
    reads_instants = operation.name in (*COMPARISONS, "is.na") or function in _OF_INSTANT.split()
    if reads_instants and operands and all(part.name == "column" and part.type == TIMESTAMP for part in operands):
        return False
    parses = function in _PARSING.split() and any(part.type == TEXT for part in operands[:1])
    return parses or function in _ZONED.split() or any(map(needs_session_zone, operands))


def _function(operation: Operation) -> str:
    return operation.value.lower() if operation.name == "spark" else ""
