"""Draw the ratios from the JSON of `python -m benchmarks --json`, and print the figures as Markdown tables."""

import argparse
import json
import sys
from pathlib import Path

from benchmarks.targets import PARQUET, PLAIN, TARGETS, label, ratio, verdicts

COLOURS = {PLAIN: "#0072b2", PARQUET: "#e69f00"}
LEGEND = {PLAIN: "any DataFrame", PARQUET: "Parquet files"}
#: Contenders that are a point of reference, and no rival.
REFERENCES = {"floor", "one-fit", "ordinary", "lstsq"}


def load(files: list[Path]) -> list[dict]:
    """A later run of a work replaces an earlier one whole, so that no ratio mixes two runs."""
    results = (result for file in files for result in json.loads(file.read_text(encoding="utf-8")))
    return list({label(result): result for result in results}.values())


def peers(result: dict) -> list[str]:
    """Those that ran beside sparkglm."""
    names = [record["contender"] for record in result["contenders"]]
    rivals = [name for name in names if name not in (*COLOURS, *REFERENCES)]
    return [name for name in rivals if any(ratio(result, name, ours) for ours in COLOURS)]


def draw(results: list[dict], picture: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    rows = [(result, peer) for result in results for peer in peers(result)]
    figure = Figure(figsize=(7.5, 1.3 + 0.21 * len(rows)), dpi=120, layout="constrained")
    axes, shown = figure.subplots(), [1.0]
    for y, (result, peer) in enumerate(rows):
        if peer == peers(result)[0]:
            axes.axhline(y - 0.5, color="0.8", linewidth=0.6)
            where = {"xycoords": axes.get_yaxis_transform(), "xytext": (-85, 0), "textcoords": "offset points"}
            axes.annotate(label(result), (0, y), ha="right", va="center", size=9, weight="bold", **where)
        for target in TARGETS:
            if (target.work, target.peer) == (result["work"], peer):
                axes.plot(target.ratio, y, "|", color=COLOURS[target.ours], markersize=13, markeredgewidth=1.5)
                shown.append(target.ratio)
        for column, (ours, colour) in enumerate(COLOURS.items()):
            if measured := ratio(result, peer, ours):
                axes.plot([1, measured.value], [y, y], color="0.7", linewidth=1, zorder=1)
                axes.plot(measured.value, y, ">" if measured.stopped else "o", color=colour, markersize=6)
                where = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points"}
                text = {"ha": "right", "va": "center", "size": 8, "color": colour}
                axes.annotate(str(measured), (1, y), (40 * (column + 1), 0), **where, **text)
                shown.append(measured.value)
    low, high = min(shown) / 1.5, max(shown) * 1.3
    axes.axvspan(low, 1, color="#fbe9e7", zorder=0)
    axes.axvline(1, color="0.3", linewidth=0.8, zorder=1)
    axes.set_xscale("log")
    ticks = [tick for power in range(-3, 4) for step in (1, 2, 5) if low <= (tick := step * 10.0**power) <= high]
    axes.set_xticks(ticks, [f"{tick:g}×" for tick in ticks])
    axes.set_yticks(range(len(rows)), [peer for _, peer in rows])
    axes.set(xlim=(low, high), ylim=(len(rows) - 0.5, -0.5))
    axes.set_xlabel("The peer's time over sparkglm's. In the shaded part, sparkglm is slower.", size=9)
    axes.minorticks_off()
    axes.tick_params(labelsize=8, left=False)
    axes.spines[["top", "left", "right"]].set_visible(False)
    keys = [(LEGEND[ours], "o", colour) for ours, colour in COLOURS.items()]
    keys += [("target", "|", "0.3"), ("peer stopped: at least this", ">", "0.3")]
    handles = [Line2D([], [], label=name, marker=mark, color=colour, linestyle="") for name, mark, colour in keys]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(keys), frameon=False, fontsize=9)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture)


def times(results: list[dict]) -> list[list[str]]:
    rows = [["Work", "Contender", "Seconds", f"× {PLAIN}", f"× {PARQUET}", "Passes", "Reached"]]
    for result in results:
        title = f"`{label(result)}`: {result['title']}; {result['rows']:,} rows"
        for record in result["contenders"]:
            name, reached = record["contender"], record.get(result["measure"])
            ratios = [str(ratio(result, name, ours) or "") if name != ours else "" for ours in COLOURS]
            figures = [_cell(record.get("passes"), "d"), _cell(reached, ".10g")]
            rows.append([title, name, _seconds(record), *ratios, *figures])
            title = ""
    return rows


def memory(results: list[dict]) -> list[list[str]]:
    rows = [["Work", "Contender", "Driver, MB", "Worker, MB", "JVM, MB"]]
    for result in results:
        title = f"`{label(result)}`"
        for record in result["contenders"]:
            if "seconds" in record:
                peaks = [_cell(record.get(f"{role} MB"), ",.0f") for role in ("driver", "worker", "JVM")]
                rows.append([title, record["contender"], *peaks])
                title = ""
    return rows


def markdown(rows: list[list[str]]) -> str:
    header, *body = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([header, "|---" * len(rows[0]) + "|", *body])


def _seconds(record: dict) -> str:
    if "seconds" in record:
        return format(record["seconds"], ".1f" if record["seconds"] >= 10 else ".2f")
    return f"over {record['over']:g}" if "over" in record else "failed" if "failed" in record else "not installed"


def _cell(value: float | None, spec: str) -> str:
    return "" if value is None else format(value, spec)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.chart", description=__doc__)
    parser.add_argument("results", nargs="+", type=Path, metavar="JSON")
    parser.add_argument("picture", type=Path, metavar="PICTURE", help="a .png, .svg or .pdf file")
    args = parser.parse_args()
    if args.picture.suffix not in (".png", ".svg", ".pdf"):
        parser.error(f"the last argument is the picture to write, a .png, .svg or .pdf file, not {args.picture}")
    try:
        results = load(args.results)
    except (OSError, ValueError, KeyError, TypeError) as error:
        parser.error(f"cannot read the results ({error}); give files from python -m benchmarks --json")
    header, *rows = verdicts(results)
    targets = [[name.capitalize() for name in header], *([f"`{work}`", *rest] for work, *rest in rows)]
    print("\n\n".join(markdown(table) for table in (targets, times(results), memory(results)) if table[1:]))
    for result in results:
        for record in result["contenders"]:
            if record.get("warning"):
                print(f"WARNING: {label(result)}, {record['contender']}: {record['warning']}", file=sys.stderr)
    if not any(map(peers, results)):
        parser.error("nothing to draw: no work has both sparkglm and a peer")
    draw(results, args.picture)


if __name__ == "__main__":
    main()
