"""The two tasks of an exchange, with a shuffle between them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparkglm.data.merging import merge
from sparkglm.data.source import Exchange, batches
from sparkglm.spark.regrouping import by_group, to_group_row
from sparkglm.spark.tasks import BlockReader, result_rows

# The group that carries the blocks' fingerprints.
_FINGERPRINT_GROUP = -1


@dataclass(frozen=True)
class Send:
    exchange: Exchange
    find: BlockReader

    def __call__(self, rows: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        blocks, encoder = self.find(rows), self.exchange.encoder
        with np.errstate(all="ignore"):
            encoded = (batch for chunk in blocks for batch in batches(encoder, chunk))
            yield from itertools.starmap(to_group_row, self.exchange.send(encoded))
        yield to_group_row(_FINGERPRINT_GROUP, blocks.mark)


@dataclass(frozen=True)
class Receive:
    exchange: Exchange

    def __call__(self, rows: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        total, mark = None, 0
        for group, parts in by_group(rows):
            if group == _FINGERPRINT_GROUP:
                mark += sum(parts)
            else:
                total = merge(total, self.exchange.receive(parts))
        yield from result_rows((total, mark))
