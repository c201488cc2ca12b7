"""A mergeable sketch of a column's distinct values."""

from dataclasses import dataclass

import numpy as np

from sparkglm.arrays import Floats, Ints


def _scramble(values: Floats) -> Ints:
    """A one-to-one mix of the bits (the SplitMix64 finaliser), so that distinct values never collide."""
    bits = values.view(np.uint64)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@dataclass(frozen=True)
class Distinct:
    """The `capacity` distinct values with the smallest hashes, in increasing order.

    That is all of them if there are few, and otherwise a uniform sample of them that does not depend on the order or
    the partitioning of the rows.
    """

    capacity: int
    values: Floats

    @staticmethod
    def of(values: Floats, capacity: int) -> "Distinct":
        # Adding zero makes −0.0 and 0.0 one value.
        values, few = values + 0.0, values[:0]
        if len(values) > 2 * capacity:
            # Sorting is the cost. Most often, the values with the smallest hashes are enough.
            few = np.unique(values[_scramble(values) < np.uint64(2**64 * 1.25 * capacity / len(values))])
        values = few if len(few) >= capacity else np.unique(values)
        if len(values) > capacity:
            hashes = _scramble(values)
            values = values[hashes <= np.partition(hashes, capacity - 1)[capacity - 1]]
        return Distinct(capacity, values)

    @property
    def complete(self) -> bool:
        return len(self.values) < self.capacity

    def merge(self, other: "Distinct") -> "Distinct":
        return Distinct.of(np.concatenate([self.values, other.values]), self.capacity)
