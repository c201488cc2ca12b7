"""Ways of writing the same problem that must give the same fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from tests.support import assert_same_fit, fit, predict

FAMILIES = {
    "gaussian": {"family": "gaussian"},
    "logit": {"family": "binomial"},
    "cloglog": {"family": "binomial", "link": "cloglog"},
    "poisson": {"family": "poisson"},
    "softplus": {"family": "quasipoisson", "link": "softplus"},
    "gamma": {"family": "gamma", "link": "log"},
    "tweedie": {"family": "tweedie", "variancePower": 1.5, "linkPower": 0},
}
ROWS = 1200


@pytest.fixture(params=FAMILIES)
def problem(request):
    params, random = FAMILIES[request.param], np.random.default_rng(3)
    x, z = random.normal(size=(2, ROWS))
    g, o = random.choice(list("abc"), ROWS), random.normal(0, 0.2, ROWS)
    eta = 0.4 * x - 0.2 * z + 0.5 * (g == "b") + o
    if params["family"] == "binomial":
        y = random.binomial(1, special.expit(eta))
    else:
        y = random.gamma(2, np.exp(eta)) if params["family"] in ("gamma", "gaussian") else random.poisson(np.exp(eta))
    rows = pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "o": o, "k": random.integers(1, 4, ROWS)})
    return rows, {"formula": "y ~ g * x + z + offset(o)", **params}


def test_a_frequency_equals_repeated_rows(problem):
    rows, params = problem
    assert_same_fit(fit(rows, frequencyCol="k", **params), fit(rows.loc[rows.index.repeat(rows.k)], **params))


def test_a_weight_equals_repeated_rows_but_for_the_degrees_of_freedom(problem):
    rows, params = problem
    weighted, repeated = fit(rows, weightCol="k", **params), fit(rows.loc[rows.index.repeat(rows.k)], **params)
    assert_allclose(weighted.coef(), repeated.coef(), rtol=1e-6)
    assert_allclose(*(m.vcov() / m.summary.dispersion for m in (weighted, repeated)), rtol=1e-6, atol=1e-10)
    assert weighted.summary.deviance == pytest.approx(repeated.summary.deviance)
    assert weighted.summary.residualDegreeOfFreedom == ROWS - 7


@pytest.mark.parametrize("role", ["weightCol", "frequencyCol"])
def test_weight_zero_equals_no_row_whatever_the_row_holds(problem, role):
    rows, params = problem
    idle = rows.head(3).assign(k=0, y=[-5, np.nan, 1], x=[1e300, 0, np.inf])
    assert_same_fit(*(fit(frame, **{role: "k"}, **params) for frame in (pd.concat([idle, rows]), rows)))


@pytest.mark.parametrize(
    ("order", "route"),
    [
        ("y", {"block_rows": 170, "driverRows": 0}),
        ("g", {"block_rows": 170, "driverRows": 1000}),
        ("x", {"block_rows": 1199, "driverRows": 100}),
    ],
)
def test_order_blocks_and_sample_do_not_matter(problem, order, route):
    rows, params = problem
    assert_same_fit(fit(rows.sort_values(order), **route, **params), fit(rows, **params))


def test_blocks_of_one_row_some_of_them_empty(problem):
    rows, params = problem
    rows = rows.head(60).assign(k=lambda d: d.k - 1)
    params = {**params, "formula": "y ~ g + x", "weightCol": "k"}
    assert_same_fit(fit(rows, block_rows=1, **params), fit(rows, **params))


def test_the_three_ways_of_choosing_columns_agree(problem):
    rows, params = problem
    plain = {**params, "formula": None, "labelCol": "y", "offsetCol": "o"}
    want = fit(rows, **params)
    assert_same_fit(fit(rows, featureCols=["g", "x", "z"], interactionPairs=[["g", "x"]], **plain), want)
    b, c = rows.g == "b", rows.g == "c"
    rows["features"] = list(np.c_[b, c, rows.x, rows.z, b * rows.x, c * rows.x])
    assert_allclose(fit(rows, **plain).coefTable().iloc[:, :2], want.coefTable().iloc[:, :2], rtol=1e-6)


def test_the_reference_level_changes_no_prediction(problem):
    rows, params = problem
    other = fit(rows, referenceLevels={"g": "c"}, **params)
    assert list(other.coef().index[1:3]) == ["g=a", "g=b"]
    assert_allclose(predict(other, rows), predict(fit(rows, **params), rows), rtol=1e-6)


def test_a_column_that_is_aliased_in_the_sample_alone_keeps_its_coefficient():
    random = np.random.default_rng(0)
    x = random.normal(size=4000)
    rows = {"x": x, "twin": x + (np.arange(4000) == 0), "y": random.gamma(2, np.exp(x / 4))}
    params = {"formula": "y ~ x + twin", "family": "gamma", "link": "log"}
    model = fit(rows, driverRows=100, **params)
    assert model.summary.rank == 3
    assert_same_fit(model, fit(rows, **params))


def test_a_sample_saves_passes():
    random = np.random.default_rng(0)
    x = random.normal(size=40_000)
    rows = {"x": x, "y": random.binomial(1, special.expit(2 * x - 3))}
    warm, cold = (fit(rows, formula="y ~ x", family="binomial", driverRows=n).summary.numPasses for n in (5000, 0))
    assert warm <= 4 < cold
