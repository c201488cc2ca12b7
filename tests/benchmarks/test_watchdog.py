"""A benchmark that hangs is told from one that is slow."""

from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from benchmarks import process


@pytest.mark.parametrize(("busy", "has_hung"), [(0.01, True), (0.5, False)])
def test_only_idle_processes_have_hung(monkeypatch, busy, has_hung):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(process, "time", SimpleNamespace(monotonic=lambda: clock.now))
    watchdog, worker = process.Watchdog(), Mock(cpu_times=lambda: (busy * clock.now, 0.0))
    verdicts = []
    for clock.now in range(0, 300, 10):
        verdicts.append(watchdog.has_hung([worker]))
    assert (any(verdicts[:12]), any(verdicts)) == (False, has_hung)
