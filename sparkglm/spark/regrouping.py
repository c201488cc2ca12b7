"""The tasks that deal stored rows into groups, for a shuffle."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from sparkglm.data.columns import joined
from sparkglm.data.fingerprint import fingerprint
from sparkglm.data.source import Partitioner
from sparkglm.spark.frames import read_frames, row_bytes, to_frame, to_rows
from sparkglm.spark.tasks import StoredBlocks

DEALT_SCHEMA = "hand int, data binary"
# Rows are dealt many blocks at a time, so that each group's piece is worth its overhead.
_DEALT_ROWS = 200_000


def to_group_row(hand: int, value: Any) -> pa.RecordBatch:
    frame = to_frame(value)
    return pa.RecordBatch.from_arrays([pa.array([hand], pa.int32()), to_rows(frame, len(frame))], ["hand", "data"])


def by_group(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, Iterator[Any]]]:
    """Each hand's values, from rows that are sorted by hand."""
    pieces = (
        pair
        for batch in batches
        for pair in zip(batch.column("hand").to_pylist(), read_frames([row_bytes(batch.column("data"))]), strict=True)
    )
    for hand, pairs in itertools.groupby(pieces, key=lambda pair: pair[0]):
        yield hand, (value for _, value in pairs)


@dataclass(frozen=True)
class Partition:
    partitioner: Partitioner

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        loose = itertools.cycle(range(-self.partitioner.groups, 0))
        for chunk in joined(StoredBlocks(batches), _DEALT_ROWS, most=6):
            for group, piece in self.partitioner.partition(chunk):
                yield to_group_row(next(loose) if group is None else group, piece)


@dataclass(frozen=True)
class Gather:
    """Makes each group one stored block. The input is sorted by hand; a negative hand's pieces stay apart."""

    partitioner: Partitioner

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for hand, chunks in by_group(batches):
            for block in chunks if hand < 0 else [self.partitioner.gather(list(chunks))]:
                frame = to_frame((block, fingerprint(self.partitioner.original(block))))
                yield pa.RecordBatch.from_arrays([to_rows(frame)], ["data"])
