"""A profile of text columns, from one scan: how many cells have each shape (whole number, date, word and so on)."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkglm.cli.columns import named
from sparkglm.cli.reading.dates import layout_of

GROUP_SEPARATORS = " \xa0\u202f'\u2019"
WHOLE = frozenset(("code", "integer"))
#: By mark, the shape in which it may be a decimal mark or a thousands mark, as in 1.234.
AMBIGUOUS = {".": "point_or_thousands", ",": "comma_or_thousands"}
EITHER_MARK = WHOLE | {*AMBIGUOUS.values(), "unmarked"}
NUMBERS = EITHER_MARK | {"point", "comma"}
ABSENT = frozenset(("missing", "missing_number"))

_PADDING = r"^[\s\x00\xa0\u202f\u200b\u3000\ufeff]+|[\s\x00\xa0\u202f\u200b\u3000\ufeff]+$"
# East Asian keyboards type ASCII's characters in a second, full-width form.
_HALF_WIDTH = "".join(map(chr, range(0x21, 0x7F)))
_FULL_WIDTH = "".join(chr(ord(character) + 0xFEE0) for character in _HALF_WIDTH)
_SIGN = "[-+\u2212]?"
_DIGITS = rf"{_SIGN}[.,]?\d[\d.,{GROUP_SEPARATORS}]*+"
# Words and signs after a number. Their only digits are an exponent (m2, ft^3) or a base (per 100).
_UNIT = (
    r"[-(\[/%\p{Sc}]{0,2} ?[\p{L}°℃]"
    r"(?:[-\p{L}\p{Sc}°℃%/²³.()\[\]^· \xa0]|(?<=[ms^]|ft|in|yd|mi)[23]|(?<=/|per )10+){0,40}"
)
_CURRENCIES = """
    USD EUR GBP JPY CHF CAD AUD NZD CNY RMB HKD SGD INR KRW SEK NOK DKK PLN CZK HUF RUB TRY BRL MXN ZAR AED SAR ILS THB
    IDR MYR PHP Rs kr Fr
"""


def _number_pattern(mark: str, thousands: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{GROUP_SEPARATORS}]\d{{3}})+)"
    return rf"^{_SIGN}(?:(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity))$"


_POINT, _COMMA = _number_pattern(".", ","), _number_pattern(",", ".")
# A cell has the first shape that it matches. Failing these it has a date's layout, or is a "word".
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
    "amount": rf"^(?=.*[%(\p{{Sc}}]|.*-$)[-+(\p{{Sc}}{GROUP_SEPARATORS}]*\d[\d.,{GROUP_SEPARATORS}]*[-%)\p{{Sc}}]*$",
    # As in '12, ="12", USD 12 and R$ 12.
    "marked": rf"""^(?:['\u2019]|="|(?:{"|".join(_CURRENCIES.split())}|[A-Z]{{1,2}}\$)\.?[ \xa0]?){_DIGITS}"?$""",
    # As in 12 yrs, 12kg, 12 km/h, 12 sq ft and 12 m2.
    "unit": rf"^\p{{Sc}}?{_DIGITS}{_UNIT}$",
    # As in approx. 12 kg and <12, but also Zone 12. May 1, 2024 is a date.
    "prefixed": rf"^(?!.* \d\d?,? \d{{4}}$)(?:\p{{L}}{{1,12}}[.:]? |[<>~≈≤≥]=? ?){_DIGITS}(?:{_UNIT})?$",
    # As in -, ... and #DIV/0!.
    "filler": r"^(?:[-\u2010-\u2015\u2212_*.?/]+|#[A-Z/0]+[!?]|#{3,})$",
    "accented": r"[\u0300-\u036f\u1160-\u11ff\u3099\u309a]",
}
_WORDS = ("word", "unit", "prefixed")


@dataclass(frozen=True)
class CellStats:
    """The cells of one shape in one column. `distinct` and `affixes` are estimates."""

    count: int
    distinct: int
    example: str
    #: Two spellings that differ only in case, width or a final full stop, if there are any.
    variants: Sequence[str] | None
    #: A cell with full-width characters, if there is one.
    wide: str | None
    #: How many different texts stand beside the digits.
    affixes: int
    #: The sum of the numbers, and of their absolute values. The mark of an ambiguous shape counts as a decimal mark.
    total: float
    absolute_total: float
    nonzero: int


#: Of one column, by shape.
Profile = dict[str, CellStats]


def trimmed(cell: Column) -> Column:
    return F.regexp_replace(cell, _PADDING, "")


def to_half_width(cell: Column) -> Column:
    return F.translate(cell, _FULL_WIDTH, _HALF_WIDTH)


def plain_number(cell: Column, mark: str) -> Column:
    """Text that Spark can cast."""
    return F.translate(cell, "\u2212" + mark + ("," if mark == "." else ".") + GROUP_SEPARATORS, "-.")


def profile_columns(
    frame: DataFrame, names: Sequence[str], missing: Sequence[str], no_number: Sequence[str]
) -> dict[str, Profile]:
    # One row per cell keeps the query small, however many columns there are.
    cells = frame.select(F.posexplode(F.array(*map(named, names))).alias("at", "cell"))
    value, narrow, found = F.col("value"), F.col("narrow"), F.col("shape")
    is_wide = value.rlike(f"[{_FULL_WIDTH[0]}-{_FULL_WIDTH[-1]}]")
    shape = F.when(value.isin(missing), "missing").when(F.lower(narrow).isin(no_number), "missing_number")
    for name, pattern in _SHAPES.items():
        shape = shape.when(narrow.rlike(pattern), name)
    shape = shape.otherwise(F.coalesce(layout_of(narrow), F.lit("word")))
    word = F.when(found.isin(*_WORDS), F.regexp_replace(F.lower(to_half_width(value)), r"(?<=\p{L})\.$", ""))
    variants = F.when(F.col("word").isNotNull() & (F.col("least") != F.col("most")), F.array("least", "most"))
    plain = F.when(found.isin("comma", AMBIGUOUS[","]), plain_number(narrow, ",")).otherwise(plain_number(narrow, "."))
    number = F.when(found.isin(*NUMBERS), plain.cast("double"))
    groups = (
        cells.select("at", trimmed(F.col("cell")).alias("value"))
        .where(value != "")
        .withColumn("narrow", F.when(is_wide, to_half_width(value)).otherwise(value))
        .withColumn("shape", shape)
        .select("at", "shape", F.substring(value, 1, 60).alias("value"), number.alias("number"))
        .groupBy("at", "shape", word.alias("word"))
        .agg(
            F.count(value).alias("cells"),
            F.approx_count_distinct(value, 0.2).alias("values"),
            F.min(value).alias("least"),
            F.max(value).alias("most"),
            F.min(F.when(is_wide, value)).alias("wide"),
            F.sum("number").alias("total"),
            F.sum(F.abs("number")).alias("absolute_total"),
            F.count(F.when(F.col("number") != 0, 1)).alias("nonzero"),
        )
        .groupBy("at", "shape")
        .agg(
            *(F.sum("cells"), F.sum("values"), F.min("least"), F.min(variants), F.min("wide")),
            F.approx_count_distinct(F.regexp_replace("word", rf"[-+\d.,{GROUP_SEPARATORS}]", ""), 0.1),
            *(F.coalesce(F.sum(name), F.lit(0.0)) for name in ("total", "absolute_total")),
            F.sum("nonzero"),
        )
    )
    profiles: dict[str, Profile] = defaultdict(dict)
    for at, name, *figures in groups.collect():
        profiles[names[at]][name] = CellStats(*figures)
    return profiles
