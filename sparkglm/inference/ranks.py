"""A mergeable table of the label by a score's rank, from which AUC and Gini follow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparkglm.arrays import Floats, Ints

CELLS = 1 << 16
_SIGN = np.uint64(1 << 63)


def _ordered_bits(values: Floats) -> Ints:
    """Unsigned integers in the order of the values."""
    # Adding zero makes −0.0 and 0.0 one value.
    bits = (values + 0.0).view(np.uint64)
    return np.where(bits >= _SIGN, ~bits, bits | _SIGN)


@dataclass(frozen=True)
class Ranks:
    """A cell for each distinct score, in increasing order.

    Past `capacity` cells, scores share a cell if they agree in all but their last `shift` bits. The shift is the least
    that keeps to the capacity, so the cells do not depend on the order or the partitioning of the rows.
    """

    capacity: int
    shift: int
    #: (cells, 2): Σ w and Σ w y.
    sums: Floats
    #: (cells, 2): the least and the greatest score and label.
    low: Floats
    high: Floats

    @staticmethod
    def of(score: Floats, y: Floats, weight: Floats, capacity: int = CELLS) -> Ranks:
        """From at least one row."""
        both = np.column_stack([score, y])
        return Ranks(capacity, 0, np.column_stack([weight, weight * y]), both, both)._gathered()

    def merge(self, other: Ranks) -> Ranks:
        pairs = ((self.sums, other.sums), (self.low, other.low), (self.high, other.high))
        return Ranks(self.capacity, max(self.shift, other.shift), *map(np.concatenate, pairs))._gathered()

    def _gathered(self) -> Ranks:
        order = np.argsort(self.low[:, 0])
        bits = _ordered_bits(self.low[order, 0])
        changes, shift = bits[1:] ^ bits[:-1], self.shift
        if len(changes) >= self.capacity:
            # Only capacity − 1 changes may survive the shift, so the next largest must vanish.
            shift = max(shift, int(np.partition(changes, -self.capacity)[-self.capacity]).bit_length())
        starts = np.r_[0, 1 + np.flatnonzero(changes > np.uint64(2**shift - 1))]
        return Ranks(
            self.capacity,
            shift,
            np.add.reduceat(self.sums[order], starts),
            np.minimum.reduceat(self.low[order], starts),
            np.maximum.reduceat(self.high[order], starts),
        )

    def concordance(self) -> tuple[float, float]:
        """Σ wᵢ wⱼ (yᵢ − yⱼ) over the pairs with scoreᵢ > scoreⱼ, with Σ w scaled to 1; and a bound on its error.

        Pairs within a cell count as ties. They could add at most Σ wᵢ wⱼ |yᵢ − yⱼ|, which for a cell of weight W, with
        labels in [a, b] and mean m, is at most W² (m − a)(b − m) / (b − a).
        """
        weight, total = (self.sums / self.sums[:, 0].sum()).T
        below_less_above = 2 * np.cumsum(weight) - weight - 1
        value = (total - weight * total.sum()) @ below_less_above
        mixed = (self.low < self.high).all(axis=1)
        low, high, weight, total = self.low[mixed, 1], self.high[mixed, 1], weight[mixed], total[mixed]
        return float(value), float(np.abs((total - weight * low) * (weight * high - total) / (high - low)).sum())
