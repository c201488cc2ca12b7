import pickle
from functools import reduce

import numpy as np
from scipy import stats

from sparkglm.data.distinct import Distinct


def test_few_values_are_all_kept_and_the_two_zeros_are_one():
    sketch = Distinct.of(np.array([3.0, -0.0, 0.0, 3.0, -1.5]), 10)
    assert sketch.values.tolist() == [-1.5, 0, 3]


def test_order_repeats_and_partitioning_do_not_matter():
    random = np.random.default_rng(0)
    values = random.normal(size=2000)
    whole = Distinct.of(values, 50)
    assert len(whole.values) == 50
    for pieces in (2, 7, 200):
        parts = np.array_split(random.permutation(np.r_[values, values[:500]]), pieces)
        assert reduce(Distinct.merge, (Distinct.of(part, 50) for part in parts)).values.tolist() == list(whole.values)


def test_consecutive_integers_are_sampled_evenly():
    assert stats.kstest(Distinct.of(np.arange(1e5), 2000).values / 1e5, "uniform").pvalue > 0.001


def test_merging_holds_few_values_and_only_those_kept_are_sent():
    values = np.random.default_rng(0).normal(size=100_000)
    whole, merged = Distinct.of(values, 500), Distinct.of(values[:0], 500)
    for part in np.split(values, [300, 900, 5_000, 60_000, 61_000]):
        merged = merged.merge(Distinct.of(part, 500))
        assert len(merged.candidates) <= 1_000
    sent = pickle.dumps(whole)
    assert len(sent) < 5_000
    assert merged.values.tolist() == pickle.loads(sent).values.tolist() == whole.values.tolist()
