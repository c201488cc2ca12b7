"""Holding back a task's output until it has read its input.

With bulk traffic in both directions at once, the loopback connection between the JVM and a worker can stall for ever.
"""

import itertools
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO

import pyarrow as pa

_BYTES_IN_MEMORY = 32 << 20


@dataclass(frozen=True)
class Spooled:
    """A task whose output waits in a nameless file on Spark's scratch disk. Without such a file, it leaves at once."""

    task: Callable[[Iterator[pa.RecordBatch]], Iterator[pa.RecordBatch]]

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        output, held, sizes = self.task(batches), [], list[int]()
        for batch in output:
            held.append(batch)
            if sum(batch.nbytes for batch in held) > _BYTES_IN_MEMORY:
                break
        else:
            yield from held
            return
        with ExitStack() as stack:
            unwritten = []
            try:
                folder = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0] or None
                file = stack.enter_context(tempfile.TemporaryFile(dir=folder, buffering=0))
            except OSError:
                yield from itertools.chain(held, output)
                return
            for batch in output:
                if (size := _write(batch, file)) is None:
                    unwritten.append(batch)
                    break
                sizes.append(size)
            yield from held
            file.seek(0)
            for size in sizes:
                yield pa.ipc.read_record_batch(pa.py_buffer(file.read(size)), held[0].schema)
        yield from itertools.chain(unwritten, output)


def _write(batch: pa.RecordBatch, file: IO[bytes]) -> int | None:
    """The bytes written, or None if the disk is full."""
    data = batch.serialize()
    try:
        return data.size if file.write(data) == data.size else None
    except OSError:
        return None
