"""Dates as people write them: which columns a job uses as dates, how a cell is laid out, and its ISO form."""

import re
from collections.abc import Iterable, Mapping

from pyspark.sql import Column
from pyspark.sql import functions as F

from sparkglm.model.headers import fold

#: "either" is a cell such as 01/02/2024, which is a date in both orders.
LAYOUTS = frozenset(("iso", "ymd", "named", "dmy", "mdy", "either"))

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"((?i:{'|'.join(_MONTHS)}))[A-Za-z]*"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?"
_TIME = rf"((?:[ T]{_CLOCK})?)$"
_ISO = rf"^(?:\d{{4}}-\d\d?(?:-\d\d?(?:[ T].*)?)?|{_CLOCK})$"
_YEAR_FIRST = rf"^(\d{{4}})[./](\d\d?)[./](\d\d?){_TIME}"
_YEAR_LAST = rf"^(\d\d?)[./-](\d\d?)[./-](\d{{4}}){_TIME}"
_DAY_AND_NAME = rf"^(\d\d?)[ ./-]+{_MONTH}[ .,/-]+(\d{{4}}){_TIME}"
_NAME_AND_DAY = rf"^{_MONTH}\.? (\d\d?),? (\d{{4}}){_TIME}"

_NAME = r"(`(?:``|[^`])+`|\b[^\W\d]\w*\b)"
_LITERAL = r"""(?:(?:date|timestamp)\s*)?['"]\d{4}-\d\d-\d\d[^'"]*['"]"""
_OF_A_DATE = """
    year quarter month monthname day dayname dayofmonth dayofweek dayofyear weekday weekofyear hour minute second date
    timestamp last_day next_day add_months date_add date_sub date_format datediff date_diff months_between unix_date
"""
_ENDING_IN_A_DATE = "datediff|date_diff|months_between|date_trunc|date_part|datepart|timestampdiff"
_PARSERS = r"to_date|to_timestamp\w*|(?:to_)?unix_timestamp"
_AS_DATE = (
    rf"\b(?:{'|'.join(_OF_A_DATE.split())})\s*\(\s*(?:(?:trim|coalesce|nvl|least|greatest)\s*\(\s*)?{_NAME}\s*[,)]",
    rf"\b(?:{_PARSERS})\s*\(\s*{_NAME}\s*\)",
    rf"\b(?:{_ENDING_IN_A_DATE})\s*\((?:[^()]|\([^()]*\))*?,\s*{_NAME}\s*(?:,\s*{_NAME}\s*)?\)",
    rf"\bcast\s*\(\s*{_NAME}\s+as\s+(?:date|timestamp)|{_NAME}\s*::\s*(?:date|timestamp)",
    rf"\bextract\s*\(\s*\w+\s+from\s+{_NAME}\s*\)",
    rf"{_NAME}\s*(?:[<>=!]+|(?:not\s+)?(?:between|in\s*\())\s*{_LITERAL}|{_LITERAL}\s*[<>=!]+\s*{_NAME}",
)
_AS_TEXT = (
    rf"\b(?:(?:try_)?(?:{_PARSERS})|substr\w*|split\w*|left|right|regexp\w*|replace)\s*\(\s*{_NAME}\s*,",
    rf"{_NAME}\s+(?:not\s+)?[ri]?like\b",
)


def used_as_dates(derive: Mapping[str, str], later: Iterable[str]) -> set[str]:
    """The input columns, folded, that SQL uses as dates, except those whose text it parses itself.

    `later` is the SQL, or formula, that runs after `derive`.
    """
    dates, texts, derived = set[str](), set[str](), set[str]()
    for name, sql in [*derive.items(), *(("", sql) for sql in later)]:
        dates |= _matched(_AS_DATE, sql) - derived
        texts |= _matched(_AS_TEXT, sql) - derived
        if fold(sql) != fold(name):
            derived.add(fold(name))
    return dates - texts


def _matched(patterns: Iterable[str], sql: str) -> set[str]:
    names = (name for pattern in patterns for found in re.finditer(pattern, sql, re.I) for name in found.groups())
    return {fold(name[1:-1].replace("``", "`") if name[0] == "`" else name) for name in names if name}


def layout_of(cell: Column) -> Column:
    """One of LAYOUTS, or null if the cell is no date of the calendar."""

    def if_real(layout: str, name: str | None = None) -> Column:
        return F.when(F.try_to_timestamp(to_iso(cell, {layout})).isNotNull(), name or layout)

    return (
        F.when(cell.rlike(_ISO), if_real("iso"))
        .when(cell.rlike(_YEAR_FIRST), if_real("ymd"))
        .when(cell.rlike(f"{_DAY_AND_NAME}|{_NAME_AND_DAY}"), if_real("named"))
        .when(
            cell.rlike(_YEAR_LAST),
            F.when(if_real("dmy").isNull(), if_real("mdy")).otherwise(
                F.coalesce(if_real("mdy", "either"), F.lit("dmy"))
            ),
        )
    )


def to_iso(cell: Column, layouts: set[str]) -> Column:
    """As 2024-12-31, with any time of day kept. `layouts` has "dmy" or "mdy", not both."""
    steps = []
    if "ymd" in layouts:
        steps.append((_YEAR_FIRST, "$1-$2-$3$4"))
    if layouts & {"dmy", "mdy"}:
        steps.append((_YEAR_LAST, "$3-$2-$1$4" if "dmy" in layouts else "$3-$1-$2$4"))
    if "named" in layouts:
        steps += [(_DAY_AND_NAME, "$3-$2-$1$4"), (_NAME_AND_DAY, "$3-$1-$2$4")]
        steps += [(f"(?i)-{name}-", f"-{number}-") for number, name in enumerate(_MONTHS, 1)]
    if steps:
        steps.append((r"-(\d)(?![\d:])", "-0$1"))
    for pattern, replacement in steps:
        cell = F.regexp_replace(cell, pattern, replacement)
    return cell
