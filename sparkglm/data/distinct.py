"""A mergeable sketch of a column's distinct values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparkglm.arrays import Floats, Ints

# Values are hashed this many at a time, so that the steps stay in the processor's cache.
_SLICE = 1 << 14
_NO_LIMIT = 2**64 - 1


def scramble(values: Floats) -> Ints:
    """A one-to-one mix of the bits (the SplitMix64 finaliser), so that distinct values never collide."""
    bits = values.view(np.uint64).copy()
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits


def _within(values: Floats, limit: int) -> Floats:
    """Those whose hashes are at most `limit`."""
    if limit == _NO_LIMIT:
        return values
    slices = np.split(values, range(_SLICE, len(values), _SLICE))
    return np.concatenate([part.compress(scramble(part) <= np.uint64(limit)) for part in slices])


@dataclass(frozen=True)
class Distinct:
    """The `capacity` distinct values with the smallest hashes.

    That is all of them if there are few, and otherwise a uniform sample of them that does not depend on the order or
    the partitioning of the rows. Sorting is the cost, so it waits until there are twice as many candidates; and once
    the sketch is full, a block's values are only compared with its largest hash.
    """

    capacity: int
    #: In any order, with repeats, and with some values that will not be kept.
    candidates: Floats
    #: No value with a larger hash will be kept.
    limit: int = _NO_LIMIT

    @staticmethod
    def of(values: Floats, capacity: int) -> Distinct:
        # Adding zero makes −0.0 and 0.0 one value.
        return Distinct(capacity, values + 0.0)

    @property
    def values(self) -> Floats:
        """In increasing order."""
        return self._compact.candidates

    def merge(self, other: Distinct) -> Distinct:
        limit = min(self.limit, other.limit)
        parts = [own.candidates if own.limit == limit else _within(own.candidates, limit) for own in (self, other)]
        merged = Distinct(self.capacity, np.concatenate(parts), limit)
        return merged._compact if len(merged.candidates) > 2 * self.capacity else merged

    @cached_property
    def _compact(self) -> Distinct:
        # Most often the smallest hashes hold enough distinct values, and the other candidates need no sorting.
        guess = self.limit * 5 * self.capacity // (4 * max(len(self.candidates), 1))
        if guess >= self.limit or len(values := np.unique(_within(self.candidates, guess))) < self.capacity:
            values = np.unique(self.candidates)
        if len(values) < self.capacity:
            return Distinct(self.capacity, values, self.limit)
        hashes = scramble(values)
        limit = np.partition(hashes, self.capacity - 1)[self.capacity - 1]
        return Distinct(self.capacity, values.compress(hashes <= limit), int(limit))

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the values that are kept leave a task."""
        return Distinct, (self.capacity, self.values, self._compact.limit)
