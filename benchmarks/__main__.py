"""Time sparkglm beside its peers: each in a fresh process, one after another."""

import argparse
import json
import math
import sys
from pathlib import Path

from benchmarks.process import ContenderFailed, measure
from benchmarks.work import Contender, Work, discover


def run(work: Work, contender: Contender, folder: Path) -> dict:
    record = {"contender": contender.name, "timed": contender.timed}
    if missing := contender.missing():
        return {**record, "skipped": f"{missing} is not installed"}
    print(f"{work.name}: running {contender.name}", file=sys.stderr)
    try:
        outcome, peaks = measure(work.name, contender.name, folder)
    except ContenderFailed as failure:
        return {**record, "failed": str(failure)}
    return {
        **record,
        "seconds": outcome.seconds,
        "passes": outcome.passes,
        work.measure: work.judge(folder, outcome) if work.judge else outcome.reached,
        "driver MB": peaks.get("driver"),
        "worker MB": peaks.get("worker"),
        "warning": outcome.warning,
        **outcome.details,
    }


def table(work: Work, records: list[dict]) -> str:
    formats = {"contender": "", "seconds": ".2f", "× sparkglm": ".2f", "passes": "d", work.measure: ".12g"}
    formats |= {"driver MB": ".0f", "worker MB": ".0f"}
    done = [record for record in records if "seconds" in record]
    formats |= {key: ".7g" for record in done for key in record if key not in (*formats, "timed", "warning")}
    rows = [list(formats)] if done else []
    rows += [["-" if r.get(key) is None else format(r[key], spec) for key, spec in formats.items()] for r in done]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    for record in records:
        state = next((key for key in ("skipped", "failed") if key in record), "timed")
        lines.append(f"  {record['contender']} {state}: {record[state]}")
        if record.get("warning"):
            lines.append(f"  {record['contender']} WARNING: {record['warning']}")
    return "\n".join(lines)


def main() -> int:
    works = discover()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("works", nargs="+", choices=works, metavar="WORK", help=", ".join(works))
    parser.add_argument("--scale", type=float, default=1.0, metavar="S", help="multiplies the rows (default 1)")
    parser.add_argument("--data", type=Path, default="out/benchmarks", metavar="DIR", help="caches the tables")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run just these contenders")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    args = parser.parse_args()
    if not 0 < args.scale < math.inf:
        parser.error(f"--scale must be a positive number, not {args.scale}")
    known = {contender.name for name in args.works for contender in works[name].contenders}
    if unknown := set(args.only or ()) - known:
        parser.error(f"--only: no contender {', '.join(sorted(unknown))}; choose from {', '.join(sorted(known))}")

    results = []
    for work in (works[name] for name in args.works):
        contenders = [c for c in work.contenders if c.name in (args.only or known)]
        if not contenders:
            print(f"\n{work.name}: skipped, as --only names none of its contenders")
            continue
        folder = work.table.folder(args.data.resolve(), args.scale)
        records = [run(work, contender, folder) for contender in contenders]
        if base := next((r.get("seconds") for r in records if r["contender"] == "sparkglm"), None):
            records = [{**r, "× sparkglm": r["seconds"] / base} if "seconds" in r else r for r in records]
        rows = work.table.count(args.scale)
        print(f"\n{work.name}: {work.title}; {rows:,} rows\n{table(work, records)}", flush=True)
        results.append({"work": work.name, "rows": rows, "contenders": records})
        if args.json:
            args.json.parent.mkdir(parents=True, exist_ok=True)
            args.json.write_text(json.dumps(results, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
    return int(any("failed" in record for result in results for record in result["contenders"]))


if __name__ == "__main__":
    sys.exit(main())
