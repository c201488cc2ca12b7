"""Passes over blocks that are in this process's memory."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from typing import Any

import numpy as np

from sparkglm.data.columns import Chunk
from sparkglm.data.merging import merge
from sparkglm.data.plans import BlockEncoder, BlockKernel
from sparkglm.data.source import Exchange, Partitioner, Source, apply_kernels, batches


class MemorySource(Source):
    in_memory = True
    # Encoded batches are kept between passes while they take no more than this.
    _KEPT_BYTES = 192 << 20

    def __init__(self, chunks: Sequence[Chunk]) -> None:
        super().__init__(sum(chunk.size for chunk in chunks))
        self._chunks = chunks
        self._encoded: dict[BlockEncoder[Any], dict[int, list[Any]]] = {}

    def _pass(self, kernels: Sequence[BlockKernel]) -> list[Any]:
        room, kept = self._KEPT_BYTES, {}
        for encoder in dict.fromkeys(kernel.encoder for kernel in kernels):
            room -= 8 * self.rows * encoder.dense_width
            if room >= 0:
                kept[encoder] = self._encoded.get(encoder, {})
        self._encoded = kept
        return apply_kernels(kernels, self._chunks, self._encode)

    def _regroup(self, partitioner: Partitioner) -> AbstractContextManager[Source]:
        by_group: dict[int | None, list[Chunk]] = defaultdict(list)
        for chunk in self._chunks:
            for group, piece in partitioner.partition(chunk):
                by_group[group].append(piece)
        source = MemorySource(
            by_group.pop(None, []) + [partitioner.gather(by_group.pop(group)) for group in list(by_group)]
        )
        source.rows = self.rows
        return nullcontext(source)

    @np.errstate(all="ignore")
    def _exchange(self, exchange: Exchange) -> Any:
        by_group = defaultdict(list)
        for group, part in exchange.send(batch for chunk in self._chunks for batch in batches(exchange.encoder, chunk)):
            by_group[group].append(part)
        return reduce(merge, map(exchange.receive, by_group.values()), None)

    def _encode(self, encoder: BlockEncoder[Any], chunk: Chunk) -> Iterable[Any]:
        kept = self._encoded.get(encoder)
        if kept is None:
            return batches(encoder, chunk)
        if id(chunk) not in kept:
            kept[id(chunk)] = list(batches(encoder, chunk))
        return kept[id(chunk)]
