"""Text cells as numbers, booleans, dates or levels. An ambiguous cell gives an error or a warning."""

import re
import unicodedata
from collections.abc import Mapping, Sequence, Set

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkglm.cli.columns import named
from sparkglm.cli.job import CsvOptions
from sparkglm.cli.needs import DATE_TEXT, Needs
from sparkglm.cli.reading import totals
from sparkglm.cli.reading.dates import LAYOUTS, to_iso
from sparkglm.cli.reading.profiling import (
    ABSENT,
    AMBIGUOUS,
    EITHER_MARK,
    NUMBERS,
    WHOLE,
    Profile,
    plain_number,
    profile_columns,
    to_half_width,
    trimmed,
)
from sparkglm.errors import DataError, DataWarning, counted, warn
from sparkglm.model.headers import fold
from sparkglm.model.recipe import Notation

#: Missing in any column, as R, pandas, Excel and databases write it.
MISSING = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", r"\N")
#: Also missing among numbers, in any case. Among words, "None" is a level like another.
MISSING_NUMBER = ("na", "n/a", "nan", "null", "none", ".", "?")

_NUMERIC = NUMBERS | {"amount", "marked"}
_DATE_KINDS = (DATE_TEXT, "date", "timestamp")
_ORDERS = {"dmy", "mdy"}
#: A column with this many distinct numbers is taken for a measurement, and not a factor.
_MANY_DISTINCT = 10


def type_columns(
    frame: DataFrame,
    kinds: Mapping[str, str | None],
    options: CsvOptions,
    needs: Needs,
    delimiter: str | None = None,
    last_rows: Sequence[totals.Row] = (),
) -> tuple[DataFrame, Notation]:
    """Convert the text columns named in `kinds`, after one scan that checks every cell of them.

    A kind is "text", "boolean", "double", "number" (whole numbers stay integers), "date", "timestamp", DATE_TEXT, None
    to go by the cells, or "factor" to go by the cells and take any mixture as text.
    `delimiter` is None for JSON, where digits in quotes are meant as text. `last_rows` are checked for totals.
    """
    if not kinds:
        return frame, Notation()
    missing = [word for word in MISSING if word not in options.not_na] + list(options.na)
    no_number = [word for word in MISSING_NUMBER if word not in map(str.lower, options.not_na)]
    profiles = profile_columns(frame, list(kinds), missing, no_number)
    chosen = {name: _choose_kind(name, kind, profiles[name], quoted=delimiter is None) for name, kind in kinds.items()}
    numeric = {name: profiles[name] for name, kind in chosen.items() if kind in ("number", "double")}
    dated = {name: profiles[name] for name, kind in chosen.items() if kind in _DATE_KINDS}
    shown_mark = options.decimal or _decimal_mark(numeric, delimiter, needs)
    mark = shown_mark or "."
    order = options.date_order or _date_order(dated, needs.notation.date_order)

    converted, layouts = {}, {}
    for name, kind in chosen.items():
        cells, value = profiles[name], trimmed(named(name))
        if kind == "text":
            _check_layout(name, cells, needs.notation.dates.get(fold(name)))
            if layout := _layout(cells):
                layouts[fold(name)] = layout
            converted[name] = _as_text(name, value, cells, missing, options)
            continue
        absent = value.isin(missing)
        value = to_half_width(value) if any(found.wide for found in cells.values()) else value
        absent |= (value == "") | value.isin(missing) | F.lower(value).isin(no_number)
        if kind in _DATE_KINDS:
            value = _as_date(name, value, cells, order).cast("string" if kind == DATE_TEXT else kind)
        else:
            allowed = {"boolean"} if kind == "boolean" else EITHER_MARK | {"point" if mark == "." else "comma"}
            _refuse_invalid(name, kind, cells, allowed, may_be_text=kinds[name] is None)
            whole = kind == "number" and cells.keys() <= WHOLE | ABSENT
            value = plain_number(value, mark).cast("boolean" if kind == "boolean" else "long" if whole else "double")
        converted[name] = F.when(~absent, value)
    frame = totals.drop_totals(frame, last_rows, numeric, mark)
    frame = frame.select([converted[name].alias(name) if name in converted else named(name) for name in frame.columns])
    return frame, Notation(delimiter, shown_mark, order, layouts)


def _choose_kind(name: str, kind: str | None, cells: Profile, quoted: bool) -> str:
    present = {shape: found for shape, found in cells.items() if shape not in ABSENT}
    if kind == DATE_TEXT and present.keys() == {"integer"} and len(present["integer"].example) > 8:
        return "number"  # Seconds since 1970.
    if kind not in (None, "factor"):
        return str(kind)
    if kind == "factor" and not (present.keys() <= NUMBERS - {"code"} or present.keys() == {"boolean"}):
        return "text"
    if not present:
        return "text" if "missing_number" in cells else "number"
    numbers = [found for shape, found in present.items() if shape in _NUMERIC]
    words = [found for shape, found in present.items() if shape not in _NUMERIC]
    different = sum(found.distinct for found in numbers)
    if quoted and not words and present.keys() == cells.keys():
        looks_numeric = kind is None and different >= _MANY_DISTINCT
        return (
            _text_with_warning(name, f'its numbers are in quotes ("{numbers[0].example}")') if looks_numeric else "text"
        )
    if "code" in present and present.keys() <= WHOLE:
        return _text_with_warning(name, f'it has leading zeros ("{present["code"].example}")')
    total, numeric = (sum(found.count for found in some) for some in (present.values(), numbers))
    # Many different numbers beside a word or two are a measurement with a placeholder, however common that is.
    few_words = sum(found.distinct for found in words) <= 2
    if (
        2 * numeric >= total
        or (few_words and different >= _MANY_DISTINCT)
        or (numbers and present.keys() <= _NUMERIC | {"filler"})
    ):
        return "number"
    for shape in ("unit", "prefixed"):
        found = present.get(shape)
        if found and found.affixes <= 3 and 2 * (found.count + numeric) >= total:
            if shape == "unit" and found.distinct + different >= _MANY_DISTINCT * found.affixes:
                return "number"
            if found.distinct + different >= (3 * found.affixes if shape == "unit" else _MANY_DISTINCT):
                return _text_with_warning(
                    name, f'its numbers have text beside them ("{found.example}")', may_be_number=False
                )
    if few_words and different >= 3:
        return _text_with_warning(name, f'it has "{words[0].example}" among its numbers', may_be_number=False)
    return "boolean" if "boolean" in present and 2 * present["boolean"].count > total else "text"


def _text_with_warning(name: str, reason: str, may_be_number: bool = True) -> str:
    text = f"--type {_flag(name, 'text')}"
    remedy = (
        f"To say which it is, give {text} or --type {_flag(name, 'number')}."
        if may_be_number
        else f"Each value is then a level. If that is meant, give {text}; if not, correct the file."
    )
    warn(f'"{name}" is read as text, as {reason}. {remedy}', DataWarning)
    return "text"


def _decimal_mark(columns: Mapping[str, Profile], delimiter: str | None, needs: Needs) -> str | None:
    """The mark that the cells show, or else the fit's. None if neither shows one; a point is then used."""

    def count(shape: str) -> int:
        return sum(cells[shape].count for cells in columns.values() if shape in cells)

    def ambiguity(name: str, shape: str, reason: str = "") -> str:
        return (
            f'"{columns[name][shape].example}" in "{name}" could have a decimal mark or a thousands mark{reason}. '
            "Name the file's decimal mark: --decimal . or --decimal ,"
        )

    fit = needs.notation
    mark = fit.decimal if fit.delimiter == delimiter else None
    if count("point") or count("comma"):
        mark = "." if count("point") >= count("comma") else ","
    # Files with semicolons usually come from countries that write 1.234 for 1234.
    unsure = [AMBIGUOUS[","], *[AMBIGUOUS["."]] * (delimiter == ";" or fit.decimal == ",")]
    shape = AMBIGUOUS[mark or "."]
    for name, cells in columns.items():
        if mark is None and (found := next(filter(cells.__contains__, unsure), None)):
            raise DataError(ambiguity(name, found))
        if shape not in cells or cells.keys() & {"point", "comma"}:
            continue
        if fold(name) in needs.whole:
            raise DataError(ambiguity(name, shape, ", and the column had only whole numbers in the fit"))
        size = needs.sizes.get(fold(name), 0)
        # The two readings differ by a factor of 1000. Stop if the fit's size is nearer, by ratio, to the larger.
        if size and size > 1000**0.5 * cells[shape].absolute_total / cells[shape].count:
            raise DataError(ambiguity(name, shape, f", and the fit had numbers of about {size:.0f}"))
        if mark is None and ("integer" in cells or delimiter != "," or size is None):
            warn(ambiguity(name, shape, ", and is read with a decimal point"), DataWarning)
    return mark


def _date_order(columns: Mapping[str, Profile], in_fit: str | None) -> str | None:
    counts = {order: sum(cells[order].count for cells in columns.values() if order in cells) for order in _ORDERS}
    return max(sorted(counts), key=counts.__getitem__) if any(counts.values()) else in_fit


def _as_date(name: str, value: Column, cells: Profile, order: str | None) -> Column:
    if invalid := sorted(cells.keys() - LAYOUTS - ABSENT):
        example, count = cells[invalid[0]].example, sum(cells[shape].count for shape in invalid)
        remedy = (
            "If that is a spreadsheet's day number, format the column as dates and save it again."
            if invalid[0] in NUMBERS
            else f"Write it as 2024-12-31, or give --na {_shell(example)} if it means missing."
        )
        raise DataError(
            f'"{name}" should hold dates, but has {counted(count, "other value")}, such as "{example}". {remedy} '
            f"To read the column yourself, give --type {_flag(name, 'text')} and a --derive with to_date and a pattern."
        )
    for other in cells.keys() & _ORDERS - {order}:
        raise DataError(
            f'"{name}" has "{cells[other].example}", but the dates are read in the order {order}. '
            "Write them all in one order, or check --date-order."
        )
    if "either" in cells and order is None:
        raise DataError(
            f'"{cells["either"].example}" in "{name}" could have the day or the month first. '
            "Give --date-order dmy or --date-order mdy."
        )
    return to_iso(value, {order if order and shape == "either" else shape for shape in cells})


def _layout(cells: Profile) -> str | None:
    """The date layout that all the cells share, if there is one."""
    shapes = cells.keys() - ABSENT
    shapes -= {"either"} if shapes & _ORDERS else set()
    return min(shapes) if len(shapes) == 1 and shapes <= LAYOUTS else None


def _check_layout(name: str, cells: Profile, in_fit: str | None) -> None:
    """The model parses this column's text, so its dates must have the fit's layout."""
    if in_fit is None:
        return
    allowed = {in_fit} | ({"either"} if in_fit in _ORDERS else _ORDERS if in_fit == "either" else set())
    for shape in sorted(cells.keys() - allowed - ABSENT):
        example = {"ymd": "2024/12/31", "named": "31 Dec 2024", "mdy": "12/31/2024"}.get(in_fit, "31/12/2024")
        raise DataError(
            f'"{name}" had dates like {example} in the fit, but has "{cells[shape].example}". '
            f"Write them as they were then, or give --type {_flag(name, 'text')} to take them as they are."
        )


def _refuse_invalid(name: str, kind: str, cells: Profile, allowed: Set[str], may_be_text: bool) -> None:
    invalid = {shape: found for shape, found in cells.items() if shape not in allowed | ABSENT}
    if not invalid:
        return
    shape, count = min(invalid), sum(found.count for found in invalid.values())
    remedies = ["Correct the file"]
    if shape in ("point", "comma"):
        remedies.append("check --decimal, as the other numbers have another decimal mark")
    elif shape not in ("amount", "marked", "unit", "prefixed"):
        remedies.append(f"give --na {_shell(invalid[shape].example)} if it means missing")
    if may_be_text:
        remedies.append(f"give --type {_flag(name, 'text')} to read the column as text")
    raise DataError(
        f'"{name}" should hold {"true or false" if kind == "boolean" else "numbers"}, but has '
        f'{counted(count, "other value")}, such as "{invalid[shape].example}". '
        f"{', or '.join(remedies)}."
    )


def _as_text(name: str, value: Column, cells: Profile, missing: Sequence[str], options: CsvOptions) -> Column:
    if "missing" in cells and cells["missing"].example not in options.na:
        word = cells["missing"].example
        warn(
            f'"{name}" has {counted(cells["missing"].count, "cell")} read as missing, such as "{word}". '
            f"If that is a level, give --not-na {_shell(word)}.",
            DataWarning,
        )
    fillers = [cells[shape] for shape in ("filler", "missing_number") if shape in cells]
    for found in fillers if "word" in cells and cells["word"].distinct > 1 else ():
        if not found.example[0].isalpha() and found.example not in options.not_na:
            warn(
                f'"{name}" has "{found.example}" as a level. If it means missing, give --na={_shell(found.example)}.',
                DataWarning,
            )
    if variants := next((found.variants for found in cells.values() if found.variants), None):
        warn(
            f'"{name}" has both "{variants[0]}" and "{variants[1]}", which count as two levels. '
            "If they are one, correct the file, or join them with --derive.",
            DataWarning,
        )
    if wide := next((found.wide for shape, found in cells.items() if found.wide and shape in _NUMERIC), None):
        warn(
            f'"{name}" has "{wide}" in full-width digits, which is another level than '
            f'"{unicodedata.normalize("NFKC", wide)}". If they are one, correct the file.',
            DataWarning,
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
