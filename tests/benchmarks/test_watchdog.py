"""A benchmark that hangs is told from one that is slow, and is stopped."""

import sys
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from benchmarks import process
from benchmarks.clock import TIMES


@pytest.mark.parametrize(("busy", "has_hung"), [(0.01, True), (0.5, False)])
def test_only_idle_processes_have_hung(monkeypatch, busy, has_hung):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(process, "time", SimpleNamespace(monotonic=lambda: clock.now))
    watchdog, worker = process.Watchdog(), Mock(cpu_times=lambda: (busy * clock.now, 0.0))
    verdicts = []
    for clock.now in range(0, 300, 10):
        verdicts.append(watchdog.has_hung([worker]))
    assert (any(verdicts[:7]), any(verdicts)) == (False, has_hung)


@pytest.mark.parametrize(
    ("code", "idle_seconds", "limit", "message"),
    [
        ("import time; time.sleep(60)", 0.2, 60, "It hung.* had ended: 2"),
        ("while True: pass", 60, 0.2, "limit of 0.2 seconds.* had ended: 2"),
        ("raise SystemExit('the cause')", 60, 60, "the cause$"),
    ],
)
def test_a_contender_that_does_not_end_well_has_failed(monkeypatch, tmp_path, code, idle_seconds, limit, message):
    monkeypatch.setattr(process, "IDLE_SECONDS", idle_seconds)
    monkeypatch.setattr(process, "SAMPLE_SECONDS", 0.05)
    (tmp_path / "times").write_text("1.5\n2.5\n")
    with pytest.raises(process.ContenderFailed, match=message):
        process.supervise([sys.executable, "-c", code], tmp_path, {}, limit)


def test_the_callers_limit_on_threads_does_not_reach_a_contender(monkeypatch, tmp_path):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    code = f"import os; print('OMP_NUM_THREADS' in os.environ, '{TIMES}' in os.environ)"
    process.supervise([sys.executable, "-c", code], tmp_path, {}, 60)
    assert (tmp_path / "log").read_text().split() == ["False", "True"]
