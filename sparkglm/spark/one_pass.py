"""One pass over a DataFrame that stores no rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa

from sparkglm.data.columns import Chunk
from sparkglm.data.layout import Layout
from sparkglm.errors import DataError
from sparkglm.families.base import Family
from sparkglm.spark.input_blocks import chunks_of
from sparkglm.spark.jobs import interruptible
from sparkglm.spark.reduction import reduce_tree
from sparkglm.spark.shipping import ship
from sparkglm.spark.source import count_cores
from sparkglm.spark.tasks import RESULT_SCHEMA, result_rows

if TYPE_CHECKING:
    # Executors import this module, and should not have to import pyspark.ml.
    from sparkglm.spark.table import SparkTable

T = TypeVar("T")
_DEPTH = 2


@dataclass(frozen=True)
class _Summarize:
    layout: Layout
    read: Callable[[Iterator[Chunk]], Any]

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield from result_rows(self.read(chunk for chunk, _ in chunks_of(self.layout, batches)))


def summarize(
    table: SparkTable,
    layout: Layout,
    read: Callable[[Iterator[Chunk]], T],
    result_bytes: int,
    family: Family | None = None,
) -> T:
    """Each task gives its blocks to `read`, whose results, of up to `result_bytes`, are merged."""
    if table.rows.isStreaming:
        raise DataError("All the rows are needed, but the data is a stream. Read it with spark.read instead.")
    tasks = count_cores(table.rows.sparkSession)
    inputs = table.rows.select(*(column.alias(f"input{i}") for i, column in enumerate(table.select_inputs(layout))))
    results = inputs.coalesce(tasks).mapInArrow(ship(_Summarize(layout, read), family), RESULT_SCHEMA)
    with interruptible(results.sparkSession):
        total = reduce_tree(results, tasks, result_bytes, _DEPTH)
    # An empty DataFrame may have no partition, and so no task.
    return read(iter(())) if total is None else total
