"""The tasks that deal stored rows into groups, for a shuffle."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from sparkglm.design.columns import Chunk
from sparkglm.passes.source import Dealer
from sparkglm.spark.frames import read_frames, row_bytes, to_frame, to_rows
from sparkglm.spark.tasks import fingerprint

DEALT_SCHEMA = "hand int, data binary"
# Rows are dealt many blocks at a time, so that each group's piece is worth its overhead.
_DEALT_ROWS = 200_000


@dataclass(frozen=True)
class Deal:
    dealer: Dealer

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        loose = itertools.cycle(range(-self.dealer.groups, 0))
        for chunk in _joined(chunk for chunk, _ in read_frames(row_bytes(b.column("data")) for b in batches)):
            for group, piece in self.dealer.deal(chunk):
                frame = to_frame(piece)
                hand = pa.array([next(loose) if group is None else group], pa.int32())
                yield pa.RecordBatch.from_arrays([hand, to_rows(frame, len(frame))], ["hand", "data"])


def _joined(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    held: list[Chunk] = []
    for chunk in chunks:
        held.append(chunk)
        if sum(part.size for part in held) >= _DEALT_ROWS or len(held) == 6:
            yield Chunk.concatenate(held)
            held = []
    if held:
        yield Chunk.concatenate(held)


@dataclass(frozen=True)
class Gather:
    """Makes each group one stored block. The input is sorted by hand; a negative hand's pieces stay apart."""

    dealer: Dealer

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        pieces = (
            pair
            for batch in batches
            for pair in zip(
                batch.column("hand").to_pylist(), read_frames([row_bytes(batch.column("data"))]), strict=True
            )
        )
        for hand, pairs in itertools.groupby(pieces, key=lambda pair: pair[0]):
            chunks = (chunk for _, chunk in pairs)
            for block in chunks if hand < 0 else [self.dealer.gather(list(chunks))]:
                frame = to_frame((block, fingerprint(self.dealer.original(block))))
                yield pa.RecordBatch.from_arrays([to_rows(frame)], ["data"])
