"""Run one contender in a fresh process, and watch its memory from outside."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.clock import TIMES
from benchmarks.work import HEAP, Outcome, discover

SAMPLE_SECONDS = 0.5
#: A contender has hung if its processes use less than this share of one core for this long. An idle JVM uses a little.
IDLE_SHARE, IDLE_SECONDS = 0.05, 60.0
#: The caller's limits on threads would leave some contenders one core.
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


class ContenderFailed(Exception):
    """Its last line is the cause."""


class Watchdog:
    """Tells a hang from slow work, by the processor time that is used."""

    def __init__(self) -> None:
        self._used: dict[psutil.Process, float] = {}
        self._since, self._before = time.monotonic(), 0.0

    def has_hung(self, processes: Iterable[psutil.Process]) -> bool:
        for process in processes:
            with suppress(psutil.Error):
                self._used[process] = sum(process.cpu_times()[:2])
        if (used := sum(self._used.values())) - self._before > IDLE_SHARE * IDLE_SECONDS:
            self._since, self._before = time.monotonic(), used
        return time.monotonic() - self._since > IDLE_SECONDS


def measure(
    work: str, contender: str, folders: list[Path], heap: str, limit: float
) -> tuple[Outcome, dict[str, float]]:
    """The outcome, and the peak RSS in MB of the driver (Python, or R), the largest Python worker and the JVM."""
    _read_through(folders)
    with TemporaryDirectory() as scratch:
        result = Path(scratch, "outcome.json")
        command = [sys.executable, "-m", "benchmarks.process", work, contender, str(result), *map(str, folders)]
        # In an environment with no bytecode, every process would compile its imports, some of them on the clock.
        bytecode = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folders[0].with_name("bytecode"))}
        peaks = supervise(command, Path(scratch), {HEAP: heap, **bytecode}, limit)
        return Outcome(**json.loads(result.read_text())), peaks


def supervise(command: list[str], scratch: Path, settings: dict[str, str], limit: float) -> dict[str, float]:
    """Run it to its end, unless it idles, or finishes no fit for `limit` seconds. The result is the peaks of memory."""
    peaks: dict[str, float] = {}
    family: set[psutil.Process] = set()
    watchdog, log, times = Watchdog(), scratch / "log", scratch / "times"
    times.touch()
    environment = {name: value for name, value in os.environ.items() if name not in THREAD_LIMITS}
    # Temporary files go here, because a contender that is stopped cannot remove its own.
    environment |= {**settings, TIMES: str(times), "TMPDIR": str(scratch), "SPARK_LOCAL_DIRS": str(scratch)}

    def stopped(reason: str) -> ContenderFailed:
        return ContenderFailed(f"{reason} Fits that had ended: {len(times.read_text().split())}.")

    with log.open("w") as output, psutil.Popen(command, stdout=output, stderr=output, env=environment) as child:
        try:
            while child.poll() is None:
                with suppress(psutil.Error):
                    family.update(child.children(recursive=True))
                for process in (child, *family):
                    with suppress(psutil.Error):
                        if role := "driver" if process is child else _role(process):
                            peaks[role] = max(peaks.get(role, 0), _peak_rss(process) / 1e6)
                if watchdog.has_hung((child, *family)):
                    raise stopped(f"It hung: its processes were idle for {IDLE_SECONDS:g} seconds.")
                if time.time() - times.stat().st_mtime > limit:
                    raise stopped(f"It was stopped at the limit of {limit:g} seconds.")
                with suppress(subprocess.TimeoutExpired, psutil.TimeoutExpired):
                    child.wait(SAMPLE_SECONDS)
        finally:
            # Nothing of this contender may share the cores with the next.
            for process in (child, *family):
                with suppress(psutil.Error):
                    process.kill()
            psutil.wait_procs(family, timeout=0.5)
    if child.returncode:
        printed = log.read_text(errors="replace").strip().splitlines()[-20:]
        raise ContenderFailed("\n".join([f"Exit status {child.returncode}.", *printed]))
    if "R" in peaks:
        peaks["driver"] = peaks.pop("R")
    return peaks


def _read_through(folders: list[Path]) -> None:
    """So that every contender finds the files in the page cache, whatever ran before it."""
    buffer = bytearray(2**20)
    for file in (file for folder in folders for file in folder.iterdir()):
        with file.open("rb", buffering=0) as opened:
            while opened.readinto(buffer):
                pass


def _role(process: psutil.Process) -> str | None:
    if {"pyspark.daemon", "pyspark.worker"} & set(process.cmdline()):
        return "worker"
    return {"R": "R", "java": "JVM"}.get(process.name())


def _peak_rss(process: psutil.Process) -> int:
    # Linux keeps a high-water mark, which also covers a spike between two samples.
    with suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return process.memory_info().rss


def _run(work: str, contender: str, result: str, *folders: str) -> None:
    (chosen,) = (c for c in discover()[work].contenders if c.name == contender)
    text = json.dumps(asdict(chosen.run(*map(Path, folders))))
    Path(result).write_text(text)


if __name__ == "__main__":
    _run(*sys.argv[1:])
