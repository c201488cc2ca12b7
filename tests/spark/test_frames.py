"""Values survive being cut into rows."""

import numpy as np
import pyarrow as pa
import pytest

from sparkglm.spark import tasks
from sparkglm.spark.frames import read_frames, row_bytes, to_frame, to_rows

VALUES = [None, np.arange(999.0), np.zeros((0, 3)), np.asfortranarray(np.arange(60).reshape(6, 10)), {"é": [1, "a"]}]


@pytest.mark.parametrize("kind", [pa.binary(), pa.large_binary()])
@pytest.mark.parametrize("batch_rows", [1, 3, 10_000])
def test_values_come_back_however_the_rows_are_batched(kind, batch_rows):
    rows = pa.concat_arrays([to_rows(to_frame(value), 128) for value in VALUES]).cast(kind)
    pieces = [row_bytes(rows[start : start + batch_rows]) for start in range(0, len(rows) + 1, batch_rows)]
    np.testing.assert_equal(list(read_frames(pieces)), VALUES)


def test_a_frame_that_is_cut_short_is_an_error():
    with pytest.raises(EOFError):
        list(read_frames([row_bytes(to_rows(to_frame(np.arange(999.0)))[:-1])]))


def test_a_large_result_leaves_in_several_batches_with_its_pieces_numbered(monkeypatch):
    monkeypatch.setattr(tasks, "_BATCH_BYTES", 128 << 10)
    values = np.arange(50_000.0)
    stored = [pa.record_batch([to_rows(to_frame(values))], ["data"])] * 2
    batches = list(tasks.merge_values(iter(stored)))
    assert len(batches) == 4
    assert pa.Table.from_batches(batches)["piece"].to_pylist() == list(range(7))
    np.testing.assert_equal(list(read_frames(row_bytes(batch["data"]) for batch in batches)), [2 * values])
