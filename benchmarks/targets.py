"""The speed that sparkglm aims for, and how a run compares."""

from dataclasses import dataclass

PLAIN, PARQUET = "sparkglm", "sparkglm-parquet"


@dataclass(frozen=True)
class Target:
    """`ours` is at least `ratio` times as fast as `peer`; or, with `at_most`, at most that many times as slow."""

    work: str
    peer: str
    ratio: float
    ours: str = PLAIN
    at_most: bool = False


TARGETS = [
    *(Target("dense", peer, 4) for peer in ("mllib", "mllib-persisted", "h2o")),
    Target("dense", "floor", 1.7, at_most=True),
    Target("dense", "glum", 1.2, PARQUET),
    *(Target("ins", peer, 6) for peer in ("mllib", "mllib-persisted", "h2o")),
    Target("ins", "glum", 1.2, PARQUET),
    Target("path", "glmnet", 7),
    Target("gam", "mgcv", 3),
    Target("gam", "h2o", 5),
    Target("score-dense", "mllib", 1),
    Target("score-ins", "mllib", 1),
    *(Target("small", peer, 1) for peer in ("mllib", "mllib-persisted")),
]


@dataclass(frozen=True)
class Ratio:
    """A peer's time over ours. If the peer was stopped, the true ratio is larger."""

    value: float
    stopped: bool

    def __str__(self) -> str:
        return f"{'> ' if self.stopped else ''}{self.value:.2f}"


def ratio(result: dict, peer: str, ours: str = PLAIN) -> Ratio | None:
    """None unless both ran."""
    records = {record["contender"]: record for record in result["contenders"]}
    theirs, base = records.get(peer, {}), records.get(ours, {}).get("seconds")
    seconds = theirs.get("seconds", theirs.get("over"))
    return None if seconds is None or base is None else Ratio(seconds / base, "over" in theirs)


def label(result: dict) -> str:
    """The work, with the options that make it another problem."""
    scale = f" --scale {result['scale']:g}" if result["scale"] != 1 else ""
    return result["work"] + scale + (f" --heap {result['heap']}" if result["heap"] else "")


def verdicts(results: list[dict]) -> list[list[str]]:
    """A header, and a row for each target whose contenders both ran."""
    rows = [["work", "ratio of times", "measured", "target", "verdict"]]
    for result in results:
        for target in TARGETS:
            if target.work == result["work"] and (measured := ratio(result, target.peer, target.ours)):
                rows.append([label(result), *_verdict(target, measured)])
    return rows


def _verdict(target: Target, measured: Ratio) -> list[str]:
    short = "undecided" if measured.stopped else "missed"
    if target.at_most:
        shown = f"{'< ' if measured.stopped else ''}{1 / measured.value:.2f}"
        verdict = "met" if 1 / measured.value <= target.ratio else short
        return [f"{target.ours} / {target.peer}", shown, f"≤ {target.ratio:g}", verdict]
    verdict = "met" if measured.value >= target.ratio else short
    return [f"{target.peer} / {target.ours}", str(measured), f"≥ {target.ratio:g}", verdict]
