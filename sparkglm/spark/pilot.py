"""The first rows of a large DataFrame, for a pilot fit before the scan."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import DataFrame

from sparkglm.data.columns import Chunk
from sparkglm.data.layout import Layout
from sparkglm.spark.frames import read_frames, to_frame, to_rows
from sparkglm.spark.input_blocks import chunks_of
from sparkglm.spark.refusals import unlogged
from sparkglm.spark.shipping import ship


@dataclass(frozen=True)
class _Pack:
    """One row for each partition, even an empty one."""

    layout: Layout

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        frame = to_frame([chunk for chunk, _ in chunks_of(self.layout, batches)])
        yield pa.RecordBatch.from_arrays([pa.array([0], pa.int32()), to_rows(frame, len(frame))], ["number", "data"])


def first_rows(inputs: DataFrame, layout: Layout, count: int) -> list[Chunk]:
    """At most `count`, from the first partition. Whatever goes wrong here is left for the scan to explain."""
    with suppress(Exception), unlogged():
        # Only the first partition has numbers this small, and Spark runs no other once it has the one row.
        wanted = inputs.where(f"monotonically_increasing_id() < {count}")
        packed = wanted.mapInArrow(ship(_Pack(layout)), "number int, data binary")
        # The sort reads the worker's output to its end. Spark would otherwise kill the worker, and start another.
        (row,) = packed.sortWithinPartitions("number").limit(1).collect()
        return next(read_frames([row.data]))
    return []
