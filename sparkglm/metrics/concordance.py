"""Harrell's concordance in one pass over the buckets of a `TimeBuckets`.

An event is compared with every row of its stratum that is at risk at its time and has no event then. A pair weighs the
product of its weights. Pairs within a bucket are counted exactly; pairs across buckets, from histograms of η. A row
that starts late is there twice, the second time with a negative weight, which cancels it for earlier events.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparkglm.arrays import Floats, Ints, Mask
from sparkglm.likelihood.encoding import Batch
from sparkglm.metrics.kernels import FOLDS, MetricKernel

# η is rounded to a multiple of 2⁻³⁰, so that equal rows tie whatever the rounding of a matrix product.
_UNITS = 2.0**30
# The cells of one histogram, and of all those of a pass.
_FEWEST_CELLS, _MOST_CELLS, _ALL_CELLS = 1 << 8, 1 << 14, 1 << 21


@dataclass(frozen=True)
class Histogram:
    """Weights by key, without the last `shift` bits of the keys."""

    capacity: int
    shift: int
    keys: Ints
    weights: Floats

    @staticmethod
    def of(keys: Ints, weights: Floats, capacity: int, shift: int = 0) -> Histogram:
        """From sorted keys."""
        while len(keys):
            starts = np.r_[0, 1 + np.flatnonzero(keys[1:] != keys[:-1])]
            keys, weights = keys[starts], np.add.reduceat(weights, starts)
            if len(keys) <= capacity:
                break
            changes = (keys[1:] ^ keys[:-1]).view(np.uint64)
            more = int(np.partition(changes, -capacity)[-capacity]).bit_length()
            keys, shift = keys >> more, shift + more
        return Histogram(capacity, shift, keys, weights)

    def merge(self, other: Histogram) -> Histogram:
        shift = max(self.shift, other.shift)
        keys = np.r_[self.keys >> (shift - self.shift), other.keys >> (shift - other.shift)]
        order = np.argsort(keys, kind="stable")
        return Histogram.of(keys[order], np.r_[self.weights, other.weights][order], self.capacity, shift)

    def pairs_with(self, risk: Histogram) -> Floats:
        """For these events: the weight of the concordant pairs, the tied ones, all, and those that may not be tied."""
        shift = max(self.shift, risk.shift)
        own, others = self.keys >> (shift - self.shift), risk.keys >> (shift - risk.shift)
        cumulative = np.r_[0, np.cumsum(risk.weights)]
        below, up_to = cumulative[np.searchsorted(others, own)], cumulative[np.searchsorted(others, own, side="right")]
        tied = self.weights @ (up_to - below)
        return np.array([self.weights @ below, tied, self.weights.sum() * cumulative[-1], tied if shift else 0.0])


@dataclass(frozen=True)
class BucketPairs:
    first_stratum: int
    last_stratum: int
    #: The entries of the first stratum, and the events of the last. A single-time `risk` has no events.
    risk: Histogram
    events: Histogram
    #: As `Histogram.pairs_with` gives them.
    within: Floats
    weight: float

    def merge(self, other: BucketPairs) -> BucketPairs:
        """Only a single-time bucket has several blocks."""
        risk, events = self.risk.merge(other.risk), self.events.merge(other.events)
        return BucketPairs(self.first_stratum, self.last_stratum, risk, events, self.within, self.weight + other.weight)


def _inversions(order: Ints, events: Floats, risk: Floats) -> float:
    """Σ eventsᵢ riskⱼ over the i < j for which j comes first in `order`. It halves the ranks, one bit at a time."""
    size = 1 << (len(order) - 1).bit_length()
    rank: Ints = np.arange(size, dtype=np.int32)
    rank[order] = rank[: len(order)].copy()
    events, risk = (np.r_[values, np.zeros(size - len(order))] for values in (events, risk))
    total = 0.0
    while size > 1:
        size //= 2
        is_high = (rank & size) != 0
        low, high = np.flatnonzero(~is_high), np.flatnonzero(is_high)
        both = np.r_[low, high]
        rank, events, risk = rank.take(both), events.take(both), risk.take(both)
        # Each run of 2·size entries has `size` of each kind, so the k-th high entry has high[k] − k low ones before it.
        cumulative, half = np.r_[0, np.cumsum(risk[: len(low)])], len(low)
        total += events[half:].reshape(-1, size).sum(axis=1) @ cumulative[size::size]
        total -= events[half:] @ cumulative.take(high - np.arange(half))
    return total


def _later_pairs(events: Floats, risk: Floats, new_set: Mask, new_tie: Mask) -> float:
    """Σ eventsᵢ riskⱼ over the i < j of one set and different ties. The masks mark the steps between them."""
    cumulative = np.cumsum(risk)
    to_set_end, to_tie_end = (
        np.add.reduceat(events, np.r_[0, 1 + ends]) @ cumulative[np.r_[ends, -1]]
        for ends in (np.flatnonzero(new_set), np.flatnonzero(new_set | new_tie))
    )
    return float(to_set_end - to_tie_end)


def _bucket_pairs(
    stratum: Ints, time: Floats, key: Ints, events: Floats, risk: Floats, is_single_time: bool, capacity: int
) -> BucketPairs:
    """The entries are in order of stratum and time."""
    by_key, within, is_event = np.argsort(key), np.zeros(4), events > 0
    first, last = int(stratum[0]), int(stratum[-1])
    staying = by_key[((stratum == first) & ~(is_event & is_single_time))[by_key]]
    dying = by_key[((stratum == last) & is_event)[by_key]]
    histograms = Histogram.of(key[staying], risk[staying], capacity), Histogram.of(key[dying], events[dying], capacity)
    if not is_single_time:
        size, rank = len(key), np.empty(len(key), np.int64)
        rank[by_key] = np.r_[0, np.cumsum(np.diff(key[by_key]) != 0)]
        new_stratum = np.diff(stratum) != 0
        # At one time the events come first, in increasing order of η, so that no two of them make a concordant pair.
        tie = 2 * np.r_[0, np.cumsum(new_stratum | (np.diff(time) != 0))] + ~is_event
        order = np.argsort(tie * size + rank, kind="stable")
        tie, events, risk = tie[order], events[order], risk[order]
        # A later stratum ranks above an earlier one, so no pair across strata is concordant.
        rank = np.r_[0, np.cumsum(new_stratum)] * size + rank[order]
        order = np.argsort(rank * size + np.arange(size)) if size < 1 << 21 else np.argsort(rank, kind="stable")
        within[0] = _inversions(order, events, risk)
        within[1] = _later_pairs(events[order], risk[order], np.diff(rank[order]) != 0, np.diff(tie[order]) != 0)
        within[2] = _later_pairs(events, risk, new_stratum, np.diff(tie) != 0)
    return BucketPairs(first, last, *histograms, within, float(risk[risk > 0].sum()))


@dataclass(frozen=True)
class CountPairs(MetricKernel):
    """By (set of rows, fold) and then by bucket. A fold's rows are compared only with each other."""

    def __call__(self, batch: Batch) -> dict[tuple[str, int], dict[int, BucketPairs]]:
        times, events = batch.times, batch.observed.y * batch.weight
        assert times is not None
        sets = {(on, 0): rows for on, rows in self.main_rows(batch).items()}
        sets |= {(FOLDS, fold): np.flatnonzero(batch.groups == fold - 1) for fold in range(1, len(self.points))}
        found = {}
        for (on, model), rows in sets.items():
            if len(events[rows]):
                key = np.round(batch.predictor(self.points[model : model + 1])[0, rows] * _UNITS).astype(np.int64)
                entries = times.stratum[rows], times.time[rows], key, events[rows], times.signed_weight[rows]
                found[on, model] = {times.bucket: _bucket_pairs(*entries, bool(times.bucket % 2), self._capacity)}
        return found

    @property
    def _histograms(self) -> int:
        return 2 * max(self.encoder.buckets, 1) * (len(self.points) + 1)

    @property
    def _capacity(self) -> int:
        return min(max(_ALL_CELLS // self._histograms, _FEWEST_CELLS), _MOST_CELLS)

    @property
    def result_bytes(self) -> int:
        return 16 * self._histograms * self._capacity


def count_pairs(buckets: dict[int, BucketPairs]) -> Floats:
    """The four weights of `Histogram.pairs_with`, over all the buckets."""
    total, stratum = np.zeros(4), -1
    carried = empty = Histogram(4 * _MOST_CELLS, 0, np.zeros(0, np.int64), np.zeros(0))
    for number in sorted(buckets, reverse=True):
        bucket = buckets[number]
        carried = carried if bucket.last_stratum == stratum else empty
        if number % 2:
            carried = carried.merge(bucket.risk)
        total += bucket.within + bucket.events.pairs_with(carried)
        carried = carried if bucket.first_stratum == bucket.last_stratum else empty
        carried, stratum = carried.merge(bucket.events if number % 2 else bucket.risk), bucket.first_stratum
    return total
