"""Time sparkglm beside its peers: each in a fresh process, one after another."""

import argparse
import json
import math
import re
import sys
from pathlib import Path

from benchmarks.process import ContenderFailed, OverLimit, measure
from benchmarks.targets import TARGETS, ratio, verdicts
from benchmarks.work import Contender, Work, discover

DEFAULT_HEAP = "8g"


def run(work: Work, contender: Contender, folder: Path, heap: str, limit: float) -> dict:
    record = {"contender": contender.name, "timed": contender.timed}
    if missing := contender.missing():
        return {**record, "skipped": f"{missing} is not installed"}
    print(f"{work.name}: running {contender.name}", file=sys.stderr)
    try:
        outcome, peaks = measure(work.name, contender.name, folder, heap, limit if contender.limited else math.inf)
    except OverLimit:
        return {**record, "over": limit}
    except ContenderFailed as failure:
        return {**record, "failed": str(failure)}
    return {
        **record,
        "seconds": outcome.seconds,
        "passes": outcome.passes,
        work.measure: work.goodness_of_fit(folder, outcome) if work.goodness_of_fit else outcome.reached,
        "driver MB": peaks.get("driver"),
        "worker MB": peaks.get("worker"),
        "JVM MB": peaks.get("JVM"),
        "warning": outcome.warning,
        **outcome.details,
    }


def aligned(rows: list[list[str]], left: int = 1) -> list[str]:
    """The first `left` columns to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([*map(str.ljust, row[:left], widths), *map(str.rjust, row[left:], widths[left:])]) for row in rows
    ]


def table(result: dict) -> str:
    records = result["contenders"]
    formats = {"contender": "", "seconds": ".2f", "× sparkglm": "", "passes": "d", result["measure"]: ".12g"}
    formats |= {"driver MB": ".0f", "worker MB": ".0f", "JVM MB": ".0f"}
    done = [{**r, "× sparkglm": ratio(result, r["contender"])} for r in records if "seconds" in r or "over" in r]
    formats |= {key: ".7g" for record in done for key in record if key not in (*formats, "timed", "warning", "over")}
    rows = [list(formats)] if done else []
    for record in done:
        cells = {key: "-" if record.get(key) is None else format(record[key], spec) for key, spec in formats.items()}
        if "over" in record:
            cells["seconds"] = f"over {record['over']:g} s"
        rows.append(list(cells.values()))
    lines = aligned(rows)
    for record in records:
        state = next((key for key in ("skipped", "failed") if key in record), "timed")
        lines.append(f"  {record['contender']} {state}: {record[state]}")
        if record.get("warning"):
            lines.append(f"  {record['contender']} WARNING: {record['warning']}")
    return "\n".join(lines)


def main() -> int:
    works = discover()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    about = f"{', '.join(works)}; or targets, for every work that has one"
    parser.add_argument("works", nargs="+", choices=[*works, "targets"], metavar="WORK", help=about)
    parser.add_argument("--scale", type=float, default=1.0, metavar="S", help="multiplies the rows (default 1)")
    parser.add_argument("--data", type=Path, default="out/benchmarks", metavar="DIR", help="caches the tables")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run just these contenders")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    parser.add_argument("--heap", metavar="SIZE", help=f"of Spark's or H2O's JVM (default {DEFAULT_HEAP})")
    parser.add_argument("--limit", type=float, default=300, metavar="SECONDS", help="stops a peer (default 300)")
    args = parser.parse_args()
    groups = {"targets": [target.work for target in TARGETS]}
    chosen = [works[name] for name in dict.fromkeys(name for word in args.works for name in groups.get(word, [word]))]
    if args.heap is not None and not re.fullmatch("[1-9][0-9]*[mg]", args.heap):
        parser.error(f"--heap must be a size such as 2g or 1500m, not {args.heap}")
    if not args.limit > 0:
        parser.error(f"--limit must be a positive number of seconds, or inf, not {args.limit}")
    if not 0 < args.scale < math.inf:
        parser.error(f"--scale must be a positive number, not {args.scale}")
    known = {contender.name for work in chosen for contender in work.contenders}
    if unknown := set(args.only or ()) - known:
        parser.error(f"--only: no contender {', '.join(sorted(unknown))}; choose from {', '.join(sorted(known))}")

    results = []
    for work in chosen:
        contenders = [c for c in work.contenders if c.name in (args.only or known)]
        if not contenders:
            print(f"\n{work.name}: skipped, as --only names none of its contenders")
            continue
        if missing := work.table.missing():
            print(f"\n{work.name}: skipped, as {missing} is not installed")
            continue
        folder = work.table.folder(args.data.resolve(), args.scale)
        records = [run(work, contender, folder, args.heap or DEFAULT_HEAP, args.limit) for contender in contenders]
        rows = work.table.count(args.scale)
        scale = 1 if rows == work.table.rows else args.scale
        result = {"work": work.name, "title": work.title, "rows": rows, "scale": scale, "heap": args.heap}
        results.append({**result, "measure": work.measure, "contenders": records})
        print(f"\n{work.name}: {work.title}; {rows:,} rows\n{table(results[-1])}", flush=True)
        if args.json:
            args.json.parent.mkdir(parents=True, exist_ok=True)
            args.json.write_text(json.dumps(results, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
    if (targets := verdicts(results))[1:]:
        print("\ntargets", *aligned(targets, left=2), sep="\n")
    return int(any("failed" in record for result in results for record in result["contenders"]))


if __name__ == "__main__":
    sys.exit(main())
