"""Rows of totals, which a spreadsheet puts below its data."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkglm.cli.columns import named
from sparkglm.cli.reading.profiling import AMBIGUOUS, GROUP_SEPARATORS, NUMBERS, Profile
from sparkglm.errors import DataWarning, counted, warn

#: The cells of one row, by column name.
Row = Mapping[str, str]

_SUMS = (
    "(?:grand |sub-? ?)?totals?|sum|summe|gesamt(?:summe|ergebnis)?|insgesamt|totaal|totale|totalt|total général|somme"
    "|razem|итого|всего|合计|总计|合計|総計|합계"
)
#: A whole cell that labels a row of totals. An average may be a level, so it counts only beside such a row.
TOTAL = rf"(?iu:{_SUMS})\s*:?"
SUMMARY = rf"(?iu:{_SUMS}|average|avg|mean|mittelwert|moyenne)\s*:?"
#: A word that suggests totals within a longer label, as in "Total 2024" and "All regions".
_HINT = re.compile(rf"(?i)\b(?:{_SUMS}|all|overall|combined|alle|tous|todos)\b")


def warn_left_out(row: str, following: int = 0) -> None:
    rest = f", with the {counted(following)} below it" if following else ""
    warn(f"The row {row} holds totals, so it is left out{rest}. If it is data, give --keep-totals.", DataWarning)


def warn_kept(row: str) -> None:
    warn(
        f"The row {row} may hold totals, and is read as data. Remove such rows with --where, or give --keep-totals.",
        DataWarning,
    )


def drop_totals(frame: DataFrame, last_rows: Sequence[Row], columns: Mapping[str, Profile], mark: str) -> DataFrame:
    """Without the row of totals, if `last_rows` has one, and the means and notes below it."""
    footer = find_footer(last_rows, columns, mark)
    if not footer:
        return frame
    cells = F.array(*(F.coalesce(named(name), F.lit("")) for name in frame.columns))
    is_footer = cells.isin([F.array(*(F.lit(row[name]) for name in frame.columns)) for row in footer])
    # Not `where`, for the reason given in `read_rows`.
    return frame.select(F.inline(F.when(~is_footer, F.array(F.struct(*map(named, frame.columns))))))


def find_footer(last_rows: Sequence[Row], columns: Mapping[str, Profile], mark: str) -> Sequence[Row]:
    """The rows to leave out, with a warning. A row that only may hold totals is kept, also with a warning.

    `columns` describes the numeric columns of the whole file, and `mark` is its decimal mark.
    """
    suspect = None
    for at, row in enumerate(last_rows):
        numbers, below = _numbers(row, columns, mark), last_rows[at + 1 :]
        above = {name: _Above.of(name, columns, last_rows[at:], mark) for name in numbers}
        summed = {name: above[name] for name, number in numbers.items() if above[name].has_sum(number)}
        is_labelled = any(map(_HINT.search, row.values()))
        has_blanks = not all(cell.strip() for cell in row.values())
        # Among numbers of both signs, or a few small ones, one sum can be an accident.
        is_certain = summed and (is_labelled or (len(summed) + has_blanks >= 2 and 2 * len(summed) >= len(numbers)))
        if is_certain and all(_is_note_or_means(later, summed, columns, mark) for later in below):
            warn_left_out(_describe(row, next(iter(summed))), len(below))
            return last_rows[at:]
        if is_certain or any(cells.has_large_sum for cells in summed.values()):
            suspect = _describe(row, next(iter(summed)))
        elif is_labelled and not below and numbers and all(above[name].has_mean(numbers[name]) for name in numbers):
            suspect = suspect or _describe(row, next(iter(numbers)))
    if suspect:
        warn_kept(suspect)
    return ()


@dataclass(frozen=True)
class _Number:
    value: float
    decimals: int


@dataclass(frozen=True)
class _Above:
    """The numbers of one column above some row."""

    total: float
    absolute_total: float
    count: int
    nonzero: int

    @staticmethod
    def of(name: str, columns: Mapping[str, Profile], rest: Sequence[Row], mark: str) -> "_Above":
        """`rest` is that row and those below it."""
        values = [number.value for row in rest for number in _numbers(row, {name: columns[name]}, mark).values()]
        thousands = AMBIGUOUS["," if mark == "." else "."]
        shapes = [
            (cells, 1000 if shape == thousands else 1) for shape, cells in columns[name].items() if shape in NUMBERS
        ]
        return _Above(
            sum(cells.total * scale for cells, scale in shapes) - sum(values),
            sum(cells.absolute_total * scale for cells, scale in shapes) - sum(map(abs, values)),
            sum(cells.count for cells, _ in shapes) - len(values),
            sum(cells.nonzero for cells, _ in shapes) - sum(map(bool, values)),
        )

    @property
    def has_large_sum(self) -> bool:
        """Whether the sum is too large to pass for one more of these numbers."""
        return abs(self.total) * self.nonzero > 3.5 * self.absolute_total

    def has_sum(self, number: _Number) -> bool:
        if self.nonzero < 3 or not number.value:
            return False
        # A spreadsheet adds its numbers before it rounds them.
        rounding = math.sqrt(self.nonzero) * 10.0**-number.decimals if number.decimals else 0
        return abs(self.total - number.value) <= min(rounding, 1e-3 * abs(number.value)) + 1e-12 * abs(number.value)

    def has_mean(self, number: _Number) -> bool:
        return self.count >= 3 and abs(self.total / self.count - number.value) <= 0.51 * 10.0**-number.decimals


def _numbers(row: Row, columns: Mapping[str, Profile], mark: str) -> dict[str, _Number]:
    plain = str.maketrans(f"\u2212{mark}", "-.", ("," if mark == "." else ".") + GROUP_SEPARATORS)
    found = {name: re.fullmatch(r"[-+]?\d+(?:\.(\d*))?", row[name].strip().translate(plain)) for name in columns}
    return {name: _Number(float(match[0]), len(match[1] or "")) for name, match in found.items() if match}


def _is_note_or_means(row: Row, summed: Mapping[str, _Above], columns: Mapping[str, Profile], mark: str) -> bool:
    """A row labelled as an average does not count, because `read_rows` has said that it is kept."""
    if any(re.fullmatch(SUMMARY, cell.strip()) for cell in row.values()):
        return False
    numbers = _numbers(row, columns, mark)
    means = [summed[name].has_mean(number) for name, number in numbers.items() if name in summed]
    return all(means) if means else not numbers


def _describe(row: Row, name: str) -> str:
    return f'near the end, with {row[name].strip()} in "{name}",'
