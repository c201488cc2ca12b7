"""What the executors run to read Parquet files themselves. Nothing is stored: each pass reads the files again."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparkglm.data.columns import Chunk
from sparkglm.data.layout import Layout
from sparkglm.data.merging import merge
from sparkglm.data.profile import Profile, counted_rows, profile_chunk, read_chunk
from sparkglm.data.sampling import LARGEST_SHARE, row_budget, sample_budget
from sparkglm.expressions.on_arrow import evaluate
from sparkglm.expressions.operations import Operation
from sparkglm.spark.tasks import result_rows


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
    #: The columns that the operations read.
    schema: pa.Schema
    #: For each task.
    pieces: Sequence[Sequence[FileRange]]
    block_rows: int
    #: Whether to leave out the rows that do not count. The scan finds out whether there are any.
    filters: bool = False

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> FileBlocks:
        """`batches` hold the numbers of the tasks."""
        tasks = [task for batch in batches for task in batch.column(0).to_pylist()]
        return FileBlocks(self, [piece for task in tasks for piece in self.pieces[task]])

    def chunk(self, batch: pa.RecordBatch, constants: dict[str, Any]) -> Chunk:
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        for name, value in constants.items():
            columns[name] = pa.repeat(pa.scalar(value, self.schema.field(name).type), batch.num_rows)
        table = pa.table(columns)
        arrays = [columns[o.value] if o.name == "column" else evaluate(o, table) for o in self.operations]
        chunk = read_chunk(self.layout, arrays, batch.num_rows)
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
        with pq.ParquetFile(piece.path, read_dictionary=texts, pre_buffer=False) as file:
            # Spark gives the task one core.
            for batch in file.iter_batches(reader.block_rows, piece.groups, names, use_threads=False):
                if (chunk := reader.chunk(batch, piece.constants)).size:
                    yield chunk


@dataclass(frozen=True)
class ParquetScanTask:
    """The scan: the rows' profile and a sample of them, which is all of them if the driver may hold them all."""

    reader: ParquetReader
    #: In all the files.
    rows: int
    driver_rows: int | None

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        tasks = list(batches)
        blocks, profile, sample, remainder = self.reader(tasks), Profile(), dict[tuple[int, int], Chunk](), 0.0
        first = tasks[0].column(0)[0].as_py() if tasks else 0
        random = np.random.default_rng(first)
        for read in blocks:
            chunk, found = profile_chunk(self.reader.layout, read, narrows=False)
            profile = merge(profile, found)
            if profile.overflowed:
                break
            if self.rows > row_budget(self.driver_rows, found):
                share = min(sample_budget(self.driver_rows, found) / self.rows, LARGEST_SHARE)
                count, remainder = divmod(remainder + share * chunk.size, 1)
                chunk = chunk.sampled(np.sort(random.choice(chunk.size, int(count), replace=False)))
            if chunk.size:
                sample[first, len(sample)] = chunk
        yield from result_rows((profile, blocks.mark, sample))
