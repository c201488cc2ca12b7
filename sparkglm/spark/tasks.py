"""What runs on the executors. It needs numpy, scipy and pyarrow alone."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import TaskContext

from sparkglm.design.columns import Chunk, to_floats
from sparkglm.passes.fingerprint import fingerprint
from sparkglm.passes.layout import Layout
from sparkglm.passes.merging import merge
from sparkglm.passes.profile import Profile, profile_chunk, read_chunk
from sparkglm.passes.sampling import Reservoir, row_budget, sample_budget
from sparkglm.passes.source import Kernel, apply_kernels
from sparkglm.spark.frames import read_frames, row_bytes, to_frame, to_rows

#: The kinds of frame that the scan stores. The driver collects the first three straight away.
PROFILE, HELD_BACK, SMALL_BLOCK, BLOCK, SAMPLE, HELD_PROFILE = range(6)
STORED_SCHEMA = "kind tinyint, share float, data binary"
RESULT_SCHEMA = "task int, piece int, data binary"

BLOCK_BYTES = 8 << 20
# A result leaves in batches of this size, since Arrow's offsets end at 2 GB.
_BATCH_BYTES = 64 << 20
# The first job returns profiles and small blocks from this many partitions, which bounds what reaches the driver.
_FIRST_PARTITIONS = 64
LARGEST_PROFILE = 4 << 20


def _partition() -> int:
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


@dataclass(frozen=True)
class Pack:
    """The scan: store the rows as blocks, with their profile and a sample."""

    layout: Layout
    driver_rows: int | None
    #: Spark shares the cache of equal plans, and one fit must not release another's.
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        partition, profile, mark = _partition(), Profile(), 0
        early = partition < _FIRST_PARTITIONS
        reservoir = Reservoir(partition)

        def full() -> int:
            return block_bytes(profile)

        for read, only in chunks_of(self.layout, batches, full):
            chunk, found = profile_chunk(self.layout, read)
            profile = merge(profile, found)
            if profile.overflowed:
                # The fit will fail, so reading on would only make the user wait.
                break
            if chunk.size:
                small = only and early and chunk.size * _FIRST_PARTITIONS <= row_budget(self.driver_rows, profile)
                block_mark = fingerprint(chunk)
                mark += block_mark
                yield _stored(SMALL_BLOCK if small else BLOCK, (chunk, block_mark))
                if budget := sample_budget(self.driver_rows, profile):
                    reservoir.add(chunk, budget)
        for share, piece in reservoir.pieces():
            yield _stored(SAMPLE, piece, share)
        frame = to_frame((profile, mark, 1))
        if early and len(frame) <= LARGEST_PROFILE:
            yield _stored(PROFILE, frame)
        else:
            yield _stored(HELD_PROFILE, frame)
            yield _stored(HELD_BACK, None)


def _values(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    return read_frames(row_bytes(batch.column("data")) for batch in batches)


def result_rows(value: Any) -> Iterator[pa.RecordBatch]:
    frame, piece = to_frame(value), 0
    # Large results are the ones that get shuffled and batched again; a small one is cheapest as a few long rows.
    length = 64 << 10 if len(frame) < 32 << 20 else 8 << 10
    for start in range(0, len(frame), _BATCH_BYTES):
        rows = to_rows(frame[start : start + _BATCH_BYTES], length)
        task, pieces = np.full(len(rows), _partition(), np.int32), np.arange(piece, piece + len(rows), dtype=np.int32)
        yield pa.RecordBatch.from_arrays([pa.array(task), pa.array(pieces), rows], ["task", "piece", "data"])
        piece += len(rows)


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

    kernels: Sequence[Kernel]
    find: Finder

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        blocks = self.find(batches)
        results = apply_kernels(self.kernels, blocks)
        yield from result_rows((results, blocks.mark))


def merge_values(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """One node of the reduction tree."""
    with np.errstate(all="ignore"):
        yield from result_rows(reduce(merge, _values(batches), None))
