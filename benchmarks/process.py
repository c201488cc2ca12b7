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

from benchmarks.clock import RUNNING
from benchmarks.work import HEAP, Outcome, discover

SAMPLE_SECONDS = 0.5
#: A contender has hung if its processes use less than this share of one core for this long. An idle JVM uses a little.
IDLE_SHARE, IDLE_SECONDS = 0.05, 120.0


class ContenderFailed(Exception):
    """Holds the end of what the process printed."""


class OverLimit(Exception):
    """The contender was stopped, as its clock had passed the limit."""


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


def measure(work: str, contender: str, folder: Path, heap: str, limit: float) -> tuple[Outcome, dict[str, float]]:
    """The outcome, and the peak RSS in MB of the driver (Python, or R), the largest Python worker and the JVM."""
    peaks: dict[str, float] = {}
    family: set[psutil.Process] = set()
    watchdog = Watchdog()
    with TemporaryDirectory() as scratch, open(Path(scratch, "log"), "w+") as log:
        result, running = Path(scratch, "outcome.json"), Path(scratch, "running")
        command = [sys.executable, "-m", "benchmarks.process", work, contender, str(folder), str(result)]
        # Temporary files go here, because a contender that is stopped cannot remove its own.
        settings = {HEAP: heap, RUNNING: str(running), "TMPDIR": scratch, "SPARK_LOCAL_DIRS": scratch}
        with psutil.Popen(command, stdout=log, stderr=log, env=os.environ | settings) as child:
            try:
                while child.poll() is None:
                    with suppress(psutil.Error):
                        family.update(child.children(recursive=True))
                    for process in (child, *family):
                        with suppress(psutil.Error):
                            if role := "driver" if process is child else _role(process):
                                peaks[role] = max(peaks.get(role, 0), _peak_rss(process) / 1e6)
                    if watchdog.has_hung((child, *family)):
                        raise ContenderFailed(f"It hung: its processes were idle for {IDLE_SECONDS:.0f} seconds.")
                    with suppress(FileNotFoundError):
                        if time.time() - running.stat().st_mtime > limit:
                            raise OverLimit
                    with suppress(subprocess.TimeoutExpired, psutil.TimeoutExpired):
                        child.wait(SAMPLE_SECONDS)
            finally:
                # Nothing of this contender may share the cores with the next.
                for process in (child, *family):
                    with suppress(psutil.Error):
                        process.kill()
                psutil.wait_procs(family, timeout=3)
        if not result.exists():
            log.seek(0)
            raise ContenderFailed("".join(log.readlines()[-20:]) + f"Exit status {child.returncode}.")
        if "R" in peaks:
            peaks["driver"] = peaks.pop("R")
        return Outcome(**json.loads(result.read_text())), peaks


def _role(process: psutil.Process) -> str | None:
    if {"pyspark.daemon", "pyspark.worker"} & set(process.cmdline()):
        return "worker"
    return {"R": "R", "java": "JVM"}.get(process.name())


def _peak_rss(process: psutil.Process) -> int:
    # Linux keeps a high-water mark, which also covers a spike between two samples.
    with suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return process.memory_info().rss


def _run(work: str, contender: str, folder: str, result: str) -> None:
    (chosen,) = (c for c in discover()[work].contenders if c.name == contender)
    text = json.dumps(asdict(chosen.run(Path(folder))))
    Path(result).write_text(text)


if __name__ == "__main__":
    _run(*sys.argv[1:])
