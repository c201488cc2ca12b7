"""What runs on the executors. It needs numpy, scipy and pyarrow alone."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import TaskContext

from sparkglm.arrays import to_floats
from sparkglm.data.columns import Chunk
from sparkglm.data.fingerprint import fingerprint
from sparkglm.data.layout import Layout
from sparkglm.data.merging import merge
from sparkglm.data.plans import BlockKernel
from sparkglm.data.profile import Profile, profile_chunk, read_chunk
from sparkglm.data.sampling import Reservoir, row_budget, sample_budget
from sparkglm.data.source import apply_kernels
from sparkglm.spark.frames import read_frames, row_bytes, to_frame, to_rows

#: The kinds of frame that the scan stores. The driver collects the first three straight away.
TALLY, PROFILE, SMALL_BLOCK, BLOCK, SAMPLE, HELD_PROFILE = range(6)
STORED_SCHEMA = "kind tinyint, share float, data binary"
RESULT_SCHEMA = "task int, piece int, data binary"

BLOCK_BYTES = 8 << 20
# A result leaves in batches of this size, since Arrow's offsets end at 2 GB.
_BATCH_BYTES = 64 << 20
# The first job returns profiles and small blocks from this many partitions, which bounds what reaches the driver.
_FIRST_PARTITIONS = 64
LARGEST_PROFILE = 4 << 20


def _partition() -> int:
    """The task's number. Under coalesce, all the partitions that one task computes see the same."""
    context = TaskContext.get()
    return context.partitionId() if context else 0


def unbundle(layout: Layout, columns: Sequence[Sequence[pa.Array]]) -> list[Any]:
    """One array for each input, from the pieces of the columns that `sparkglm.spark.table.select_inputs` gives."""
    count = sum(column.kind == "number" for column in layout.inputs)
    others = [pa.chunked_array(pieces) for pieces in columns[bool(count) :]]
    if places := [at for at, column in enumerate(others) if pa.types.is_null(column.type)]:
        for at, text in zip(places, _split_texts(others.pop(), len(places)), strict=True):
            others[at] = text
    numbers = np.empty((count, sum(map(len, columns[0]))))
    at = 0
    for piece in columns[0] if count else ():
        rows = to_floats(piece.flatten()).reshape(-1, count)
        # Transposing a few hundred rows at a time keeps them in the processor's cache.
        for start in range(0, len(rows), 512):
            part = rows[start : start + 512]
            numbers[:, at : at + len(part)] = part.T
            at += len(part)
    by_kind = iter(others), iter(numbers)
    return [next(by_kind[column.kind == "number"]) for column in layout.inputs]


def _split_texts(arrays: pa.ChunkedArray, count: int) -> Iterator[pa.DictionaryArray]:
    """A column for each element of these arrays of text, with a dictionary of its own."""
    encoded = pc.dictionary_encode(arrays.combine_chunks().flatten())
    null = len(encoded.dictionary)
    for codes in encoded.indices.fill_null(null).to_numpy().reshape(-1, count).T:
        codes = codes.astype(np.intp)
        counts = np.bincount(codes, minlength=null + 1)
        used = counts[:null] > 0
        renumbered = np.cumsum(np.r_[used, False], dtype=np.int32) - 1
        indices = pa.array(renumbered.take(codes), mask=codes == null if counts[null] else None)
        yield pa.DictionaryArray.from_arrays(indices, encoded.dictionary.filter(pa.array(used)), safe=False)


def _stored(kind: int, value: Any, share: float = 0.0) -> pa.RecordBatch:
    rows = to_rows(value if isinstance(value, np.ndarray) else to_frame(value))
    columns = [pa.array(np.full(len(rows), kind, np.int8)), pa.array(np.full(len(rows), share, np.float32)), rows]
    return pa.RecordBatch.from_arrays(columns, ["kind", "share", "data"])


def block_bytes(profile: Profile) -> int:
    """Each block pays for a whole Gram matrix, so many levels call for larger blocks."""
    levels = sum(len(column.levels.weights) for column in profile.columns.values() if column.levels)
    return min(max(32 * levels**2, BLOCK_BYTES), 3 * BLOCK_BYTES)


def rows_in_block(profile: Profile) -> int:
    return max(block_bytes(profile) * profile.kept // max(profile.nbytes, 1), 1024)


def _grouped(batches: Iterable[pa.RecordBatch], full: Callable[[], int]) -> Iterator[tuple[list[pa.RecordBatch], bool]]:
    group: list[pa.RecordBatch] = []
    size, first = 0, True
    for batch in batches:
        if size >= full():
            yield group, False
            group, size, first = [], 0, False
        if batch.num_rows:
            group.append(batch)
            size += batch.nbytes
    if group:
        yield group, first


def chunks_of(
    layout: Layout, batches: Iterable[pa.RecordBatch], full: Callable[[], int] = lambda: BLOCK_BYTES
) -> Iterator[tuple[Chunk, bool]]:
    """The selected inputs as blocks, each with whether it is the partition's only one."""
    for group, only in _grouped(batches, full):
        arrays = unbundle(layout, list(zip(*(batch.columns for batch in group), strict=True)))
        yield read_chunk(layout, arrays, sum(batch.num_rows for batch in group)), only


@dataclass
class RowCount:
    """What some partitions held. The driver checks the profile and the blocks against it."""

    partitions: int = 0
    #: As Spark sent them, before any was looked at.
    rows: int = 0
    #: The fingerprint of the kept rows.
    mark: int = 0


@dataclass(frozen=True)
class Pack:
    """The scan: store the rows as blocks, with their tally, their profile and a sample.

    Whether a block is small, or a profile held back, depends on the task's number. That can differ when Spark computes
    a partition again, so every job after the first must read both kinds.
    """

    layout: Layout
    driver_rows: int | None
    #: The most that the first job may bring to the driver.
    job_bytes: int
    #: Spark shares the cache of equal plans, and one fit must not release another's.
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        partition, profile, mark, tally = _partition(), Profile(), 0, RowCount(partitions=1)
        room = self.job_bytes // (2 * _FIRST_PARTITIONS) if partition < _FIRST_PARTITIONS else 0
        reservoir = Reservoir(partition)

        def full() -> int:
            return block_bytes(profile)

        def counted() -> Iterator[pa.RecordBatch]:
            for batch in batches:
                tally.rows += batch.num_rows
                yield batch

        for read, only in chunks_of(self.layout, counted(), full):
            chunk, found = profile_chunk(self.layout, read)
            profile = merge(profile, found)
            if profile.overflowed:
                # The fit will fail, so reading on would only make the user wait.
                break
            if chunk.size:
                block_mark = fingerprint(chunk)
                mark += block_mark
                frame = to_frame((chunk, block_mark))
                small = only and chunk.size * _FIRST_PARTITIONS <= row_budget(self.driver_rows, profile)
                yield _stored(SMALL_BLOCK if small and len(frame) <= room else BLOCK, frame)
                if budget := sample_budget(self.driver_rows, profile):
                    reservoir.add(chunk, budget)
        for share, piece in reservoir.pieces():
            yield _stored(SAMPLE, piece, share)
        frame = to_frame((profile, mark, 1))
        yield _stored(PROFILE if len(frame) <= min(room, LARGEST_PROFILE) else HELD_PROFILE, frame)
        yield _stored(TALLY, replace(tally, mark=mark))


def _values(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    return read_frames(row_bytes(batch.column("data")) for batch in batches)


def result_rows(*values: Any) -> Iterator[pa.RecordBatch]:
    """Numbered by task and piece. So call it once in a task, and never below a coalesce."""
    task, piece = _partition(), 0
    for frame in map(to_frame, values):
        # Large results are the ones that get shuffled and batched again; a small one is cheapest as a few long rows.
        length = 64 << 10 if len(frame) < 32 << 20 else 8 << 10
        for start in range(0, len(frame), _BATCH_BYTES):
            rows = to_rows(frame[start : start + _BATCH_BYTES], length)
            numbers = np.full(len(rows), task, np.int32), np.arange(piece, piece + len(rows), dtype=np.int32)
            yield pa.RecordBatch.from_arrays([*map(pa.array, numbers), rows], ["task", "piece", "data"])
            piece += len(rows)


def number_values(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Stored values as results, which can be fetched in pieces."""
    yield from result_rows(*_values(batches))


class Blocks(Protocol):
    """A task's chunks. Once they are read, `mark` is what would differ had they changed."""

    mark: int

    def __iter__(self) -> Iterator[Chunk]: ...


#: Finds a task's blocks, from the rows that Spark gives the task.
Finder = Callable[[Iterable[pa.RecordBatch]], Blocks]


class StoredBlocks:
    """The chunks in some stored rows, and the sum of the fingerprints of those read so far."""

    def __init__(self, batches: Iterable[pa.RecordBatch]) -> None:
        self._batches, self.mark = batches, 0

    def __iter__(self) -> Iterator[Chunk]:
        for chunk, mark in _values(self._batches):
            self.mark += mark
            yield chunk


@dataclass(frozen=True)
class Pass:
    """Run kernels over the blocks. The result also holds the blocks' fingerprint."""

    kernels: Sequence[BlockKernel]
    find: Finder

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        blocks = self.find(batches)
        results = apply_kernels(self.kernels, blocks)
        yield from result_rows((results, blocks.mark))


def merge_values(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """One node of the reduction tree."""
    with np.errstate(all="ignore"):
        yield from result_rows(reduce(merge, _values(batches), None))
