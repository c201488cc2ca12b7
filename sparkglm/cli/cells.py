"""Text cells as numbers, booleans or levels. Where the cells leave doubt, the user is asked."""

import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkglm.cli.job import CsvOptions
from sparkglm.design.sql import quote_name
from sparkglm.errors import DataError, DataWarning, counted

#: Missing in any column, as R, pandas, Excel and databases write it.
MISSING = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", r"\N")
#: Also missing among numbers, in any case. Among words, "None" is a level like another.
MISSING_NUMBER = ("na", "n/a", "nan", "null", "none", ".", "?")

_GAPS = " \xa0\u202f'\u2019"
_PADDING = r"^[\s\x00\xa0\u202f\u200b\u3000\ufeff]+|[\s\x00\xa0\u202f\u200b\u3000\ufeff]+$"
# East Asian keyboards type ASCII's characters in a second, full-width form.
_NARROW = "".join(map(chr, range(0x21, 0x7F)))
_WIDE = "".join(chr(ord(character) + 0xFEE0) for character in _NARROW)
_SIGN = "[-+\u2212]?"
_LOOSE_ACCENT = r"[\u0300-\u036f\u1160-\u11ff\u3099\u309a]"


def _number_pattern(mark: str, thousands: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_GAPS}]\d{{3}})+)"
    return rf"^{_SIGN}(?:(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity))$"


_POINT, _COMMA = _number_pattern(".", ","), _number_pattern(",", ".")
# A cell has the first shape that it matches.
_SHAPES = {
    "code": r"^0\d{1,17}$",
    "integer": rf"^{_SIGN}\d{{1,18}}$",
    "point_or_thousands": rf"^{_SIGN}[1-9]\d{{0,2}}\.\d{{3}}$",
    "comma_or_thousands": rf"^{_SIGN}[1-9]\d{{0,2}},\d{{3}}$",
    "unmarked": f"(?={_POINT}){_COMMA}",
    "point": _POINT,
    "comma": _COMMA,
    "boolean": "^(?i:true|false)$",
    # As in $12, 12%, (12) and 12-.
    "amount": rf"^(?=.*[%(\p{{Sc}}]|.*-$)[-+(\p{{Sc}}{_GAPS}]*\d[\d.,{_GAPS}]*[-%)\p{{Sc}}]*$",
    "accented": _LOOSE_ACCENT,
}
_WHOLE = {"code", "integer"}
_EITHER_MARK = _WHOLE | {"point_or_thousands", "comma_or_thousands", "unmarked"}
_NUMERIC = _EITHER_MARK | {"point", "comma", "amount"}
_ABSENT = {"missing", "missing_number"}


@dataclass(frozen=True)
class _Cells:
    """The cells of one shape in one column."""

    count: int
    distinct: int
    example: str
    #: Two spellings that differ only in case, width or a final full stop, if there are any.
    twins: Sequence[str] | None
    #: A cell with full-width characters, if there is one.
    wide: str | None


_Census = dict[str, _Cells]


def type_columns(
    frame: DataFrame, kinds: Mapping[str, str | None], options: CsvOptions, delimiter: str | None
) -> DataFrame:
    """Convert the text columns named in `kinds`, after one scan that checks every cell of them.

    A kind is "text", "boolean", "double", "number" (whole numbers stay integers), None to go by the cells, or
    "factor" to go by the cells and take any mixture as text.
    `delimiter` is None for JSON, where digits in quotes are meant as text.
    """
    if not kinds:
        return frame
    missing = [word for word in MISSING if word not in options.not_na] + list(options.na)
    no_number = [word for word in MISSING_NUMBER if word not in map(str.lower, options.not_na)]
    census = _take_census(frame, list(kinds), missing, no_number)
    chosen = {name: _choose(name, kind, census[name], quoted=delimiter is None) for name, kind in kinds.items()}
    numeric = {name: census[name] for name, kind in chosen.items() if kind in ("number", "double")}
    mark = options.decimal or _decimal_mark(numeric, delimiter)

    converted = {}
    for name, kind in chosen.items():
        cells, value = census[name], _trimmed(F.col(quote_name(name)))
        if kind == "text":
            converted[name] = _as_text(name, value, cells, missing, options)
            continue
        allowed = {"boolean"} if kind == "boolean" else _EITHER_MARK | {"point" if mark == "." else "comma"}
        _refuse_strays(name, kind, cells, allowed, may_be_text=kinds[name] is None)
        absent = value.isin(missing)
        value = _narrowed(value) if any(found.wide for found in cells.values()) else value
        absent |= (value == "") | value.isin(missing) | F.lower(value).isin(no_number)
        whole = kind == "number" and cells.keys() <= _WHOLE | _ABSENT
        plain = F.translate(value, "\u2212" + mark + ("," if mark == "." else ".") + _GAPS, "-.")
        converted[name] = F.when(~absent, plain.cast("boolean" if kind == "boolean" else "long" if whole else "double"))
    return frame.select(
        [converted[name].alias(name) if name in converted else F.col(quote_name(name)) for name in frame.columns]
    )


def _trimmed(cell: Column) -> Column:
    return F.regexp_replace(cell, _PADDING, "")


def _narrowed(cell: Column) -> Column:
    return F.translate(cell, _WIDE, _NARROW)


def _take_census(
    frame: DataFrame, names: Sequence[str], missing: Sequence[str], no_number: Sequence[str]
) -> dict[str, _Census]:
    # One row a cell keeps the query small, however many columns there are.
    cells = frame.select(F.posexplode(F.array(*map(quote_name, names))).alias("at", "cell"))
    value, narrow = F.col("value"), F.col("narrow")
    is_wide = value.rlike(f"[{_WIDE[0]}-{_WIDE[-1]}]")
    shape = F.when(value.isin(missing), "missing").when(F.lower(narrow).isin(no_number), "missing_number")
    for name, pattern in _SHAPES.items():
        shape = shape.when(narrow.rlike(pattern), name)
    word = F.when(F.col("shape") == "word", F.regexp_replace(F.lower(_narrowed(value)), r"(?<=\p{L})\.$", ""))
    twins = F.when(F.col("word").isNotNull() & (F.col("least") != F.col("most")), F.array("least", "most"))
    groups = (
        cells.select("at", _trimmed(F.col("cell")).alias("value"))
        .where(value != "")
        .withColumn("narrow", F.when(is_wide, _narrowed(value)).otherwise(value))
        .select("at", shape.otherwise("word").alias("shape"), F.substring(value, 1, 60).alias("value"))
        .groupBy("at", "shape", word.alias("word"))
        .agg(
            F.count(value).alias("cells"),
            F.approx_count_distinct(value, 0.2).alias("values"),
            F.min(value).alias("least"),
            F.max(value).alias("most"),
            F.min(F.when(is_wide, value)).alias("wide"),
        )
        .groupBy("at", "shape")
        .agg(F.sum("cells"), F.sum("values"), F.min("least"), F.min(twins), F.min("wide"))
    )
    census: dict[str, _Census] = defaultdict(dict)
    for at, found, *figures in groups.collect():
        census[names[at]][found] = _Cells(*figures)
    return census


def _choose(name: str, kind: str | None, cells: _Census, quoted: bool) -> str:
    if kind not in (None, "factor"):
        return str(kind)
    present = {shape: found for shape, found in cells.items() if shape not in _ABSENT}
    if kind == "factor" and not (present.keys() <= _NUMERIC - {"code", "amount"} or present.keys() == {"boolean"}):
        return "text"
    numbers = [found for shape, found in present.items() if shape in _NUMERIC]
    words = [found for shape, found in present.items() if shape not in _NUMERIC]
    if quoted and not words and present.keys() == cells.keys():
        return "text"
    if not present:
        return "text" if "missing_number" in cells else "number"
    if "code" in present and present.keys() <= _WHOLE:
        warnings.warn(
            f'"{name}" is read as text, as it has leading zeros ("{present["code"].example}"). '
            f"To say which it is, give --type {_flag(name, 'text')} or --type {_flag(name, 'number')}.",
            DataWarning,
            stacklevel=2,
        )
        return "text"
    total = sum(found.count for found in present.values())
    # Many different numbers beside a word or two are a measurement with a placeholder, however common that is.
    placeholder = sum(found.distinct for found in words) <= 2 and sum(found.distinct for found in numbers) >= 10
    if 2 * sum(found.count for found in numbers) >= total or placeholder:
        return "number"
    return "boolean" if "boolean" in present and 2 * present["boolean"].count > total else "text"


def _decimal_mark(columns: Mapping[str, _Census], delimiter: str | None) -> str:
    def count(shape: str) -> int:
        return sum(cells[shape].count for cells in columns.values() if shape in cells)

    if count("point") or count("comma"):
        return "." if count("point") >= count("comma") else ","
    # Semicolons are the sign of a country that writes 1.234 for 1234.
    for shape in ("comma_or_thousands", "point_or_thousands") if delimiter == ";" else ("comma_or_thousands",):
        for name, cells in columns.items():
            if shape in cells:
                raise DataError(
                    f'"{cells[shape].example}" in "{name}" could have a decimal mark or a thousands mark. '
                    "Name the file's decimal mark: --decimal . or --decimal ,"
                )
    return "."


def _refuse_strays(name: str, kind: str, cells: _Census, allowed: set[str], may_be_text: bool) -> None:
    strays = {shape: found for shape, found in cells.items() if shape not in allowed | _ABSENT}
    if not strays:
        return
    shape = min(strays)
    remedies = ["Correct the file"]
    if shape in ("point", "comma"):
        remedies.append("check --decimal, as the other numbers have another decimal mark")
    elif shape != "amount":
        remedies.append(f"give --na {_shell(strays[shape].example)} if it means missing")
    if may_be_text:
        remedies.append(f"give --type {_flag(name, 'text')} to read the column as text")
    raise DataError(
        f'"{name}" should hold {"true or false" if kind == "boolean" else "numbers"}, but has '
        f'{counted(sum(found.count for found in strays.values()), "other value")}, such as "{strays[shape].example}". '
        f"{', or '.join(remedies)}."
    )


def _as_text(name: str, value: Column, cells: _Census, missing: Sequence[str], options: CsvOptions) -> Column:
    if "missing" in cells and cells["missing"].example not in options.na:
        word = cells["missing"].example
        warnings.warn(
            f'"{name}" has {counted(cells["missing"].count, "cell")} read as missing, such as "{word}". '
            f"If that is a level, give --not-na {_shell(word)}.",
            DataWarning,
            stacklevel=2,
        )
    if "word" in cells and (twins := cells["word"].twins):
        warnings.warn(
            f'"{name}" has both "{twins[0]}" and "{twins[1]}", which count as two levels. '
            "If they are one, correct the file, or join them with --derive.",
            DataWarning,
            stacklevel=2,
        )
    if wide := next((found.wide for shape, found in cells.items() if found.wide and shape in _NUMERIC), None):
        warnings.warn(
            f'"{name}" has "{wide}" in full-width digits, which is another level than '
            f'"{unicodedata.normalize("NFKC", wide)}". If they are one, correct the file.',
            DataWarning,
            stacklevel=2,
        )
    level = F.when(~value.isin(["", *missing]), value)
    if "accented" not in cells:
        return level
    # macOS writes é as e and an accent, which would make a second level that looks like the first.
    return F.udf(lambda text: text and unicodedata.normalize("NFC", text), "string")(level)


def _flag(name: str, kind: str) -> str:
    return _shell(f"{name}={kind}")


def _shell(text: str) -> str:
    return text if re.fullmatch(r"[\w=./-]+", text) else "'" + text.replace("'", "'\\''") + "'"
