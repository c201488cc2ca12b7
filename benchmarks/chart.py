"""Draw the measured ratios beside their targets, from the JSON of `python -m benchmarks --json`."""

import argparse
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.results import against_targets, load
from benchmarks.targets import Target

MET, MISSED = "#0072b2", "#d55e00"
TITLES = {False: "Speed against a peer: higher is better", True: "Time against a reference: lower is better"}

Row = tuple[str, Target, list[float]]


def draw(rows: list[Row], picture: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    panels = [panel for at_most in TITLES if (panel := [row for row in rows if row[1].at_most == at_most])]
    figure = Figure(figsize=(8, 0.4 + 0.7 * len(panels) + 0.25 * len(rows)), dpi=120, layout="constrained")
    grid = figure.subplots(len(panels), squeeze=False, height_ratios=[len(panel) for panel in panels])
    for axes, panel in zip(grid[:, 0], panels, strict=True):
        _draw_panel(axes, panel)
    keys = [("median, met", "o", MET, ""), ("median, missed", "o", MISSED, "")]
    keys += [("range of the runs", "", "0.5", "-"), ("target", "|", "black", "")]
    handles = [Line2D([], [], label=name, marker=mark, color=colour, ls=line) for name, mark, colour, line in keys]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(keys), frameon=False, fontsize=9)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture)


def _draw_panel(axes: Any, rows: list[Row]) -> None:
    for y, (_, target, measured) in enumerate(rows):
        middle = median(measured)
        colour = MET if target.is_met(middle) else MISSED
        axes.axhline(y, color="0.92", linewidth=0.8, zorder=0)
        axes.plot([min(measured), max(measured)], [y, y], color="0.5", linewidth=1.5)
        axes.plot(target.bound, y, "|", color="black", markersize=13, markeredgewidth=1.5)
        axes.plot(middle, y, "o", color=colour, markersize=6)
        where = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points"}
        axes.annotate(f"{middle:.2f}×", (1, y), (42, 0), ha="right", va="center", size=9, color=colour, **where)
    shown = [1.0, *(value for _, target, measured in rows for value in (target.bound, *measured))]
    low, high = min(shown) / 1.3, max(shown) * 1.3
    axes.axvline(1, color="0.6", linewidth=0.8, zorder=0)
    axes.set_xscale("log")
    ticks = [tick for power in range(-3, 4) for step in (1, 2, 5) if low <= (tick := step * 10.0**power) <= high]
    axes.set_xticks(ticks, [f"{tick:g}×" for tick in ticks])
    axes.set_yticks(range(len(rows)), [f"{name}: {target.title}" for name, target, _ in rows])
    axes.set(xlim=(low, high), ylim=(len(rows) - 0.5, -0.5))
    axes.set_title(TITLES[rows[0][1].at_most], size=10, weight="bold", loc="left")
    axes.minorticks_off()
    axes.tick_params(labelsize=9, left=False)
    axes.spines[["top", "left", "right"]].set_visible(False)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.chart", description=__doc__)
    parser.add_argument("results", nargs="+", type=Path, metavar="JSON")
    parser.add_argument("picture", type=Path, metavar="PICTURE", help="a .png, .svg or .pdf file")
    args = parser.parse_args()
    if args.picture.suffix not in (".png", ".svg", ".pdf"):
        parser.error(f"the last argument is the picture to write, a .png, .svg or .pdf file, not {args.picture}")
    found = against_targets(load(args.results))
    rows = [(name, target, measured) for name, target, measured, _ in found if measured and target.figure == "seconds"]
    if not rows:
        parser.error("nothing to draw: no run has both contenders of a target")
    draw(rows, args.picture)


if __name__ == "__main__":
    main()
