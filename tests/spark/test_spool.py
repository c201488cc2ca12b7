"""A task's output waits for the end of its input, and arrives whole even where it cannot wait."""

import pyarrow as pa
import pytest

from sparkglm.spark import spool

BATCHES = [pa.RecordBatch.from_pydict({"data": [bytes([i]) * 100]}) for i in range(9)]


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    monkeypatch.setattr(spool, "_BYTES_IN_MEMORY", 250)


@pytest.mark.parametrize("count", [0, 2, 9])
def test_nothing_leaves_before_the_input_ends(count):
    source = iter(BATCHES[:count])
    output = spool.Spooled(lambda batches: (batch for batch in batches))(source)
    first = next(output, None)
    assert list(source) == []
    assert [first, *output] == (BATCHES[:count] or [None])


def test_with_nowhere_to_write(monkeypatch, tmp_path):
    monkeypatch.setenv("SPARK_LOCAL_DIRS", str(tmp_path / "absent"))
    assert list(spool.Spooled(iter)(iter(BATCHES))) == BATCHES


def test_when_the_disk_fills(monkeypatch):
    write = spool._write
    monkeypatch.setattr(spool, "_write", lambda batch, file: write(batch, file) if batch != BATCHES[6] else None)
    assert list(spool.Spooled(iter)(iter(BATCHES))) == BATCHES
