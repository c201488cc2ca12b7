"""One pass over a DataFrame that stores no rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame

from sparkglm.data.columns import Chunk
from sparkglm.data.layout import Layout
from sparkglm.spark.input_blocks import chunks_of
from sparkglm.spark.jobs import interruptible
from sparkglm.spark.reduction import reduce_tree
from sparkglm.spark.refusals import refuse_stream
from sparkglm.spark.shipping import ship
from sparkglm.spark.source import count_cores
from sparkglm.spark.tasks import RESULT_SCHEMA, result_rows

T = TypeVar("T")
_DEPTH = 2


@dataclass(frozen=True)
class _Summarize:
    layout: Layout
    read: Callable[[Iterator[Chunk]], Any]

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield from result_rows(self.read(chunk for chunk, _ in chunks_of(self.layout, batches)))


def summarize(
    inputs: DataFrame, layout: Layout, read: Callable[[Iterator[Chunk]], T], result_bytes: int, family: object
) -> T:
    """`Frame.summarize`, of the columns that `SparkTable.select_inputs` gives."""
    refuse_stream(inputs)
    tasks = count_cores(inputs.sparkSession)
    results = inputs.coalesce(tasks).mapInArrow(ship(_Summarize(layout, read), family), RESULT_SCHEMA)
    with interruptible(results.sparkSession):
        total = reduce_tree(results, tasks, result_bytes, _DEPTH)
    # An empty DataFrame may have no partition, and so no task.
    return read(iter(())) if total is None else total
