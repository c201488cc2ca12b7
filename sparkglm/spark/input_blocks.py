"""From the Arrow batches that Spark gives a task to blocks of the model's inputs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkglm.arrays import to_floats
from sparkglm.data.columns import Chunk
from sparkglm.data.layout import Layout
from sparkglm.data.profile import BLOCK_BYTES, read_chunk


def split_inputs(layout: Layout, columns: Sequence[Sequence[pa.Array]]) -> list[Any]:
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
        arrays = split_inputs(layout, list(zip(*(batch.columns for batch in group), strict=True)))
        yield read_chunk(layout, arrays, sum(batch.num_rows for batch in group)), only
