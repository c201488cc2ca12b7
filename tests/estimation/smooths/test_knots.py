import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sparkglm import DataWarning
from sparkglm.problem.knots import DISTINCT_VALUES
from tests.support import fit, predict


def knots(rows, term="s(x, sp=1)", **params):
    return fit(rows, estimator="GAM", formula=f"y ~ {term}", **params).smoothKnots()["s(x)"]["x"]


def quantiles(x, k=10):
    return np.quantile(np.unique(x), np.linspace(0, 1, k))


def test_knots_are_quantiles_of_the_distinct_values_whatever_the_blocks_and_order(rows):
    rows["x"] = (rows.x**3).round(2)
    assert_allclose(knots(rows), quantiles(rows.x))
    assert knots(rows.sort_values("x"), block_rows=37) == knots(rows[::-1], driverRows=0) == knots(rows)


def test_beyond_the_sketch_knots_are_near_the_quantiles_and_still_the_same():
    random = np.random.default_rng(0)
    x = random.lognormal(size=3 * DISTINCT_VALUES)
    rows = pd.DataFrame({"x": np.r_[x, x[:9999]]}).assign(y=lambda rows: np.cos(rows.x))
    found = knots(rows, block_rows=len(rows))
    assert knots(rows.sort_values("x"), block_rows=30_000) == found
    assert (found[0], found[-1]) == (x.min(), x.max())
    # Three standard errors of a sample quantile's rank.
    assert_allclose([np.mean(x <= knot) for knot in found], np.linspace(0, 1, 10), atol=1.5 / DISTINCT_VALUES**0.5)


def test_rows_outside_the_fit_place_no_knots(rows):
    extra = rows.head(2).assign(x=[50.0, 60.0], w=[0, 1], y=[0, np.nan])
    with pytest.warns(DataWarning):
        assert_allclose(knots(pd.concat([rows, extra]), weightCol="w"), quantiles(rows.x))


@pytest.mark.parametrize("basis", ["cr", "tent", "ps"])
@pytest.mark.parametrize("given", [[0, 0.5, 1], [-1, 0.2, 0.5, 2], [0, 0.1, 0.3, 0.5, 0.6, 0.7, 0.9, 1]])
def test_given_knots_are_kept(rows, basis, given):
    assert knots(rows, f"s(x, bs='{basis}', knots={given})") == given


def test_two_knots_are_the_ends_of_a_cycle(rows):
    found = knots(rows, "s(x, bs='cc', k=6, knots=[-1, 2])")
    assert_allclose(found, quantiles(np.r_[-1, rows.x, 2], 6))


def test_four_distinct_values_reduce_k(rows):
    rows["x"] = np.floor(4 * rows.x) ** 2
    with pytest.warns(DataWarning, match=r"s\(x\).* only 4 distinct values.* reduced from 10"):
        model = fit(rows, estimator="GAM", formula="y ~ s(x, sp=0)")
    assert_allclose(model.smoothKnots()["s(x)"]["x"], [0, 1, 4, 9])
    assert_allclose(predict(model, rows), rows.groupby("x").y.transform("mean"))


def test_a_column_of_mostly_zeros_has_distinct_knots(rows):
    rows.loc[20:, "x"] = 0
    assert_allclose(knots(rows, "s(x)"), quantiles(rows.x))


def test_more_given_knots_than_values_are_warned_of(rows):
    with pytest.warns(DataWarning, match=r"s\(x\).* 3 distinct values for 5 coefficients"):
        knots(rows.assign(x=rows.w), "s(x, knots=[1, 1.5, 2, 2.5, 3])")
