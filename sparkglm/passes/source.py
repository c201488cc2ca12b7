"""The seam between solvers and data: run these kernels on every block, and give me the merged results.

A solver is a *plan*: a generator that yields the kernels of its next pass and is sent their results. Because plans
never run a pass themselves, `together` can make any number of them share their passes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from sparkglm.design.columns import Chunk
from sparkglm.passes.encoding import Batch, Encoder
from sparkglm.passes.merging import merge

T = TypeVar("T")


@dataclass(frozen=True)
class Kernel(ABC):
    """Turns a batch of rows into statistics that `merge` can combine."""

    encoder: Encoder

    @abstractmethod
    def __call__(self, batch: Batch) -> Any: ...

    @property
    def result_bytes(self) -> int:
        """Roughly how large the result is, which sets the shape of the reduction."""
        return 16 * self.encoder.design.width


Plan = Generator[list[Kernel], list[Any], T]


def ask(kernel: Kernel) -> Plan[Any]:
    """The plan of one kernel."""
    (result,) = yield [kernel]
    return result


def together(*plans: Plan[Any]) -> Plan[list[Any]]:
    """Run plans side by side. It takes as many passes as the longest."""
    outcomes: list[Any] = [None] * len(plans)
    answers: dict[int, Any] = dict.fromkeys(range(len(plans)))
    while True:
        requests = {}
        for number, answer in answers.items():
            try:
                requests[number] = plans[number].send(answer)
            except StopIteration as end:
                outcomes[number] = end.value
        if not requests:
            return outcomes
        results = iter((yield [kernel for kernels in requests.values() for kernel in kernels]))
        answers = {number: [next(results) for _ in kernels] for number, kernels in requests.items()}


def in_turns(plans: Sequence[Plan[Any]], at_once: int) -> Plan[list[Any]]:
    """`together`, for no more plans at a time than memory allows."""
    outcomes, step = [], max(at_once, 1)
    for start in range(0, len(plans), step):
        outcomes += yield from together(*plans[start : start + step])
    return outcomes


def batches(encoder: Encoder, chunk: Chunk) -> Iterator[Batch]:
    count = max(chunk.size // encoder.batch_rows, min(chunk.size, 1))
    for number in range(count):
        rows = slice(chunk.size * number // count, chunk.size * (number + 1) // count)
        yield encoder.encode(chunk if count == 1 else chunk.take(rows))


@np.errstate(all="ignore")
def apply_kernels(
    kernels: Sequence[Kernel],
    chunks: Iterable[Chunk],
    encode: Callable[[Encoder, Chunk], Iterable[Batch]] = batches,
) -> list[Any]:
    """Each kernel's merged result. Overflow is silent here: it shows as a deviance that is not finite."""
    totals: list[Any] = [None] * len(kernels)
    for chunk in chunks:
        for encoder in dict.fromkeys(kernel.encoder for kernel in kernels):
            for batch in encode(encoder, chunk):
                for number, kernel in enumerate(kernels):
                    if kernel.encoder is encoder:
                        totals[number] = merge(totals[number], kernel(batch))
    return totals


class Dealer(ABC):
    """Puts rows into new blocks, for a likelihood in which a row's part depends on others."""

    @property
    @abstractmethod
    def groups(self) -> int: ...

    @abstractmethod
    def deal(self, chunk: Chunk) -> Iterator[tuple[int | None, Chunk]]:
        """Pieces, each with its group; or with None, if it is a block already."""

    @abstractmethod
    def gather(self, chunks: Sequence[Chunk]) -> Chunk:
        """One block, from all the pieces of a group."""

    @abstractmethod
    def original(self, chunk: Chunk) -> Chunk:
        """A new block without what dealing added to it."""


@dataclass(frozen=True)
class Exchange(ABC):
    """A statistic in two steps, for sums by a key that has too many values for the driver."""

    encoder: Encoder
    groups: int

    @abstractmethod
    def send(self, batches: Iterable[Batch]) -> Iterator[tuple[int, Any]]:
        """Parts, each with its group."""

    @abstractmethod
    def receive(self, parts: Iterable[Any]) -> Any:
        """What `merge` can combine, from all the parts of one group."""

    @property
    @abstractmethod
    def result_bytes(self) -> int: ...


class Source(ABC):
    """Rows that can be passed over."""

    #: Whether a pass costs only its arithmetic.
    in_memory: bool

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self.passes = 0
        self.on_pass: Callable[[], None] = lambda: None
        #: Is given a pass's kernels and the means to run it, and may know its results already.
        self.recall: Callable[[Sequence[Kernel], Callable[[], list[Any]]], list[Any]] = lambda kernels, run: run()

    @abstractmethod
    def _pass(self, kernels: Sequence[Kernel]) -> list[Any]: ...

    @abstractmethod
    def _regroup(self, dealer: Dealer) -> AbstractContextManager[Source]: ...

    @abstractmethod
    def _exchange(self, exchange: Exchange) -> Any: ...

    def exchange(self, exchange: Exchange) -> Any:
        """The merged result of every group. It counts as a pass."""
        result = self._exchange(exchange)
        self.passes += 1
        return result

    @contextmanager
    def regrouped(self, dealer: Dealer) -> Iterator[Source]:
        """The same rows in the dealer's blocks. Moving them counts as a pass."""
        with self._regroup(dealer) as source:
            source.passes, source.in_memory = self.passes + 1, self.in_memory
            yield source

    def run(self, plan: Plan[T]) -> T:
        results: Any = None
        while True:
            try:
                kernels = plan.send(results)
            except StopIteration as end:
                return end.value
            results = self.recall(kernels, partial(self._pass, kernels))
            self.passes += 1
            self.on_pass()


class MemorySource(Source):
    in_memory = True
    # Encoded batches are kept between passes while they take no more than this.
    _KEPT_BYTES = 192 << 20

    def __init__(self, chunks: Sequence[Chunk]) -> None:
        super().__init__(sum(chunk.size for chunk in chunks))
        self._chunks = chunks
        self._encoded: dict[Encoder, dict[int, list[Batch]]] = {}

    def _pass(self, kernels: Sequence[Kernel]) -> list[Any]:
        room, kept = self._KEPT_BYTES, {}
        for encoder in dict.fromkeys(kernel.encoder for kernel in kernels):
            room -= 8 * self.rows * encoder.dense_width
            if room >= 0:
                kept[encoder] = self._encoded.get(encoder, {})
        self._encoded = kept
        return apply_kernels(kernels, self._chunks, self._encode)

    def _regroup(self, dealer: Dealer) -> AbstractContextManager[Source]:
        hands: dict[int | None, list[Chunk]] = defaultdict(list)
        for chunk in self._chunks:
            for group, piece in dealer.deal(chunk):
                hands[group].append(piece)
        source = MemorySource(hands.pop(None, []) + [dealer.gather(hands.pop(group)) for group in list(hands)])
        source.rows = self.rows
        return nullcontext(source)

    @np.errstate(all="ignore")
    def _exchange(self, exchange: Exchange) -> Any:
        hands = defaultdict(list)
        for group, part in exchange.send(batch for chunk in self._chunks for batch in batches(exchange.encoder, chunk)):
            hands[group].append(part)
        return reduce(merge, map(exchange.receive, hands.values()), None)

    def _encode(self, encoder: Encoder, chunk: Chunk) -> Iterable[Batch]:
        kept = self._encoded.get(encoder)
        if kept is None:
            return batches(encoder, chunk)
        if id(chunk) not in kept:
            kept[id(chunk)] = list(batches(encoder, chunk))
        return kept[id(chunk)]
