"""Rows of totals, which a spreadsheet puts below its data."""

import math
import re
import warnings
from collections.abc import Mapping

from sparkglm.cli.census import AMBIGUOUS, GAPS, Census
from sparkglm.errors import DataWarning

_SUMS = (
    "(?:grand |sub-? ?)?totals?|sum|summe|gesamt(?:summe|ergebnis)?|insgesamt|totaal|totale|totalt|total général|somme"
    "|razem|итого|всего|合计|总计|合計|総計|합계"
)
#: A whole cell that labels a row of totals. An average may be a level, so it counts only beside such a row.
TOTAL = rf"(?iu:{_SUMS})\s*:?"
SUMMARY = rf"(?iu:{_SUMS}|average|avg|mean|mittelwert|moyenne)\s*:?"


def warn_left_out(row: str) -> None:
    warnings.warn(
        f"The row {row} holds totals, so it is left out. If it is data, give --keep-totals.", DataWarning, stacklevel=2
    )


def summed_columns(last_row: Mapping[str, str], columns: Mapping[str, Census], mark: str) -> list[str]:
    """The columns whose last cell is the sum of those above it, if that is more than chance would give."""
    terms, filled = {}, 0
    other = "," if mark == "." else "."
    for name, cells in columns.items():
        text = last_row[name].strip().translate(str.maketrans(f"\u2212{mark}", "-.", other + GAPS))
        if not (number := re.fullmatch(r"[-+]?\d+(?:\.(\d*))?", text)):
            continue
        filled += 1
        total = sum((found.total or 0) * (1000 if shape == AMBIGUOUS[other] else 1) for shape, found in cells.items())
        above = sum(found.nonzero for found in cells.values()) - 1
        # A spreadsheet adds its numbers before it rounds them.
        rounding = math.sqrt(max(above, 0)) * 10.0 ** -len(number[1]) if number[1] else 0
        last = float(text)
        if above >= 3 and abs(total - 2 * last) <= min(rounding, 1e-3 * abs(last)) + 1e-12 * abs(last) and last:
            terms[name] = above
    has_blanks = not all(cell.strip() for cell in last_row.values())
    # Among numbers of both signs, or a few small ones, one sum can be an accident.
    return list(terms) if len(terms) + has_blanks >= 2 and 2 * len(terms) >= filled else []
