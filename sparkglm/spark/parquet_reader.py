"""What the executors run to read Parquet files themselves. Nothing is stored: each pass reads the files again."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sparkglm.data.columns import Chunk
from sparkglm.data.layout import Layout
from sparkglm.data.profile import counted_rows, read_chunk
from sparkglm.expressions.on_arrow import evaluate
from sparkglm.expressions.operations import Operation
from sparkglm.spark.catalyst import Expression, check_dates


def stamp(path: str) -> int:
    """A number made from the file's size and time of writing; 0 if there is no such file."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return 0
    return status.st_mtime_ns * 1_000_003 + status.st_size


@dataclass(frozen=True)
class FileRange:
    """Some row groups of one file."""

    path: str
    groups: tuple[int, ...]
    #: The value of each wanted column that the file lacks: its folder's, or None.
    constants: dict[str, Any]
    #: The file's stamp when the driver looked at it.
    stamp: int


@dataclass(frozen=True)
class ParquetReader:
    layout: Layout
    operations: Sequence[Operation]
    #: The files' columns, the DataFrame's columns that the operations read, and the DataFrame's filters.
    schema: pa.Schema
    columns: Mapping[str, Expression]
    conditions: Sequence[Expression]
    #: For each task.
    pieces: Sequence[Sequence[FileRange]]
    block_rows: int
    #: Whether to leave out the rows that do not count. The scan finds out whether there are any.
    filters: bool = False
    #: Whether to check the pages' checksums, where the files have them. Once is enough.
    verifies: bool = True

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> FileBlocks:
        """`batches` hold the numbers of the tasks."""
        tasks = [task for batch in batches for task in batch.column(0).to_pylist()]
        return FileBlocks(self, [piece for task in tasks for piece in self.pieces[task]])

    def chunk(self, batch: pa.RecordBatch, constants: dict[str, Any]) -> Chunk | None:
        """None if no row meets the conditions."""
        stored, size = dict(zip(batch.schema.names, batch.columns, strict=True)), batch.num_rows
        stored |= {name: pa.repeat(pa.scalar(v, self.schema.field(name).type), size) for name, v in constants.items()}
        check_dates(stored.values())
        if self.conditions:
            meets = reduce(pc.and_, (condition.evaluate(stored, size) for condition in self.conditions))
            kept = pc.indices_nonzero(meets)
            if len(kept) < size:
                used = {name for column in self.columns.values() for name in column.columns}
                stored, size = {name: stored[name].take(kept) for name in used}, len(kept)
        if not size:
            return None
        columns = {name: column.evaluate(stored, size) for name, column in self.columns.items()}
        table = pa.table(columns)
        arrays = [columns[o.value] if o.name == "column" else evaluate(o, table) for o in self.operations]
        chunk = read_chunk(self.layout, arrays, size)
        return counted_rows(self.layout, chunk) if self.filters else chunk


class FileBlocks:
    """The chunks of some pieces, and how many of those read so far are not as the driver saw them."""

    def __init__(self, reader: ParquetReader, pieces: Sequence[FileRange]) -> None:
        self._reader, self._pieces, self.mark = reader, pieces, 0

    def __iter__(self) -> Iterator[Chunk]:
        for piece in self._pieces:
            try:
                if stamp(piece.path) == piece.stamp:
                    yield from self._read(piece)
            except Exception:
                # A file that changes under the reader can fail in any way.
                if stamp(piece.path) == piece.stamp:
                    raise
            self.mark += stamp(piece.path) != piece.stamp

    def _read(self, piece: FileRange) -> Iterator[Chunk]:
        reader = self._reader
        fields = [field for field in reader.schema if field.name not in piece.constants]
        names, texts = [f.name for f in fields], [f.name for f in fields if pa.types.is_string(f.type)]
        with pq.ParquetFile(
            piece.path, read_dictionary=texts, pre_buffer=False, page_checksum_verification=reader.verifies
        ) as file:
            # Spark gives the task one core.
            for batch in file.iter_batches(reader.block_rows, piece.groups, names, use_threads=False):
                if (chunk := reader.chunk(batch, piece.constants)) and chunk.size:
                    yield chunk
