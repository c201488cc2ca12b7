"""Coefficients, a row each."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from sparkglm.report.plots.canvas import BLUE, GREY, RED, ROW, WIDTH, legend, literal, name_rows, panels

# An interval this many times wider than the usual one, and wider than all estimates, would flatten the others.
_WIDE = 20


def coefficients(tables: Mapping[str, pd.DataFrame], measure: str, notes: Sequence[str]) -> Figure:
    """A panel for each outcome. The tables share an index, and have estimate, lower and upper."""
    names = next(iter(tables.values())).index
    whole = pd.concat(list(tables.values()))
    half, largest = (whole["upper"] - whole["lower"]) / 2, whole["estimate"].abs().max()
    wide = (half > _WIDE * half.median()) & (half > 3 * largest)
    ends = np.r_[0, whole["estimate"], whole["lower"][~wide], whole["upper"][~wide]]
    low, high = np.nanmin(ends), np.nanmax(ends)
    margin = 0.05 * (high - low) or 1

    notes = [*notes, *["The widest intervals run off the plot."] * bool(wide.any())]
    size = (max(WIDTH, 3 + 1.7 * len(tables)), 1.2 + ROW * max(len(names), 4) + 0.3 * (len(tables) > 1))
    figure, grid = panels("Coefficients", notes, len(tables), len(tables), size, sharex=True, sharey=True)
    for axes, (outcome, table) in zip(grid, tables.items(), strict=True):
        rows = np.arange(len(table))
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.hlines(rows, table["lower"], table["upper"], color=BLUE, linewidth=1.4)
        axes.plot(table["estimate"], rows, "o", color=BLUE, markersize=4)
        axes.set_title(literal(outcome, 20), fontsize=10)
        axes.set(xlabel=measure, xlim=(low - margin, high + margin))
        axes.tick_params(axis="y", length=0)
    name_rows(grid[0], list(names))
    return figure


def importance(table: pd.DataFrame, notes: Sequence[str], has_smooths: bool = False) -> Figure:
    """The table has importance, and standardized for its sign."""
    figure, (axes,) = panels("Importance", notes, size=(WIDTH, 1.2 + ROW * max(len(table), 4)))
    signs = np.sign(table["standardized"].to_numpy(float))
    axes.barh(range(len(table)), table["importance"], color=[{1: BLUE, -1: RED}.get(sign, GREY) for sign in signs])
    name_rows(axes, list(table.index))
    has_signs = not np.isnan(signs).all()
    ending = " or of the smooth" if has_smooths else "" if has_signs else ", summed over outcomes"
    axes.set_xlabel("Size of the standardized coefficient" + ending)
    axes.grid(False, axis="y")
    if has_signs:
        legend(axes, [Patch(color=BLUE), Patch(color=RED)], ["positive", "negative"], loc="lower right")
    return figure
