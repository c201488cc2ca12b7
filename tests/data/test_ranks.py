from functools import reduce

import numpy as np
import pytest

from sparkglm.data.ranks import Ranks


def by_pairs(score, y, weight):
    share = weight / weight.sum()
    return (np.outer(share, share) * np.subtract.outer(y, y) * np.greater.outer(score, score)).sum()


def in_parts(score, y, weight, parts, capacity):
    pieces = np.array_split(np.arange(len(y)), parts)
    return reduce(Ranks.merge, (Ranks.of(score[i], y[i], weight[i], capacity) for i in pieces))


def rows(seed):
    random = np.random.default_rng(seed)
    score = random.normal(size=600)
    return score, random.poisson(np.exp(score)).astype(float), random.uniform(0.1, 3, 600)


def test_it_is_exact_up_to_its_capacity():
    score, y, weight = rows(0)
    score = score.round(1)
    assert np.signbit(score[score == 0]).any()
    value, doubt = in_parts(score, y, weight, 7, len(np.unique(score))).concordance()
    assert (value, doubt) == (pytest.approx(by_pairs(score, y, weight), rel=1e-12), 0)


@pytest.mark.parametrize("capacity", [2, 16, 200])
def test_beyond_it_the_bound_holds_and_the_partitioning_does_not_matter(capacity):
    score, y, weight = rows(capacity)
    whole = Ranks.of(score, y, weight, capacity)
    value, doubt = whole.concordance()
    assert whole.sums.shape[1] <= capacity
    assert 0 < abs(value - by_pairs(score, y, weight)) <= doubt
    order = np.argsort(score)
    merged = in_parts(score[order], y[order], weight[order], 11, capacity)
    np.testing.assert_array_equal(merged.low, whole.low)
    np.testing.assert_allclose(merged.sums, whole.sums, rtol=1e-12)


def test_the_bound_is_reached_when_a_cell_hides_a_perfect_order():
    score, y, weight = np.array([1, 1.001, 1.002, 64]), np.array([0.0, 0, 1, 1]), np.array([1.0, 2, 3, 4])
    assert sum(Ranks.of(score, y, weight, 2).concordance()) == pytest.approx(by_pairs(score, y, weight))
