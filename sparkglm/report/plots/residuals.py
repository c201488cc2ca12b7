"""Residuals, from the cells of a fine grid."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy import special

from sparkglm.arrays import Floats
from sparkglm.report.plots.canvas import BLUE, GREY, HEIGHT, RED, legend, log_x, panels

_SHADES = LinearSegmentedColormap.from_list("rows", ["#8FC1E3", BLUE, "#001A2E"])
# Up to this many rows in a cell, shading tells nothing.
_FEW = 4


def against_fitted(
    cells: pd.DataFrame, trend: pd.DataFrame, labels: tuple[str, str], is_log: bool, notes: Sequence[str]
) -> Figure:
    """Both tables have x and y; `cells` also has rows."""
    figure, (axes,) = panels("Residuals against fitted values", notes)
    cells, size = cells.sort_values("rows"), 14 if len(cells) < 1000 else 6
    if cells["rows"].max() > _FEW:
        shading = {"c": cells["rows"], "cmap": _SHADES, "norm": LogNorm()}
        dots = axes.scatter(cells["x"], cells["y"], size, linewidths=0, rasterized=True, **shading)
        ticks = LogLocator(subs=(1, 2, 5) if cells["rows"].max() < 200 else (1,))
        bar = figure.colorbar(dots, label="Rows in a dot", ticks=ticks, format=FuncFormatter(lambda v, _: f"{v:,g}"))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.scatter(cells["x"], cells["y"], size, color=BLUE, alpha=0.7, linewidths=0, rasterized=True)
    axes.axhline(0, color=GREY, linewidth=0.8)
    legend(axes, axes.plot(trend["x"], trend["y"], ".-", color=RED), ["mean residual"], loc="upper right")
    axes.set(xlabel=labels[0], ylabel=labels[1])
    if is_log:
        log_x(axes)
    return figure


def normal_quantiles(shares: Floats, values: Floats, label: str, notes: Sequence[str]) -> Figure:
    """`values` rise, and each has this share of the rows below it."""
    figure, (axes,) = panels("Normal Q-Q", notes, size=(6, HEIGHT))
    normal, quartiles = special.ndtri(shares), np.array([0.25, 0.75])
    axes.scatter(normal, values, 12, color=BLUE, linewidths=0, rasterized=True)
    (x, next_x), (y, next_y) = special.ndtri(quartiles), np.interp(quartiles, shares, values)
    ends = normal[[0, -1]]
    line = axes.plot(ends, y + (ends - x) * (next_y - y) / (next_x - x), color=RED, linewidth=1)
    legend(axes, line, ["through the quartiles"], loc="upper left")
    axes.set(xlabel="Normal quantile", ylabel=label)
    return figure
