import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparkglm import ParamError, SeparationWarning
from tests.inference.models import claims
from tests.support import assert_same_fit, diagnose, fit, predict, table

ROWS = claims()


@pytest.mark.parametrize(
    "params",
    [
        {"formula": "y ~ x + g + h * z + offset(log(exposure))", "family": "poisson", "weightCol": "w"},
        {"formula": "y ~ g", "frequencyCol": "w", "referenceLevels": {"g": "g007"}},
        {"formula": "y ~ 0 + g + x", "family": "poisson"},
        {"formula": "y ~ 0 + h + g + x", "family": "poisson"},
        {"formula": "I(y > 1) ~ g + I(x + 1e6)", "family": "binomial", "link": "probit"},
        {"formula": "I(y + 1) ~ x + g", "family": "gamma"},
        {"formula": "y ~ x + g", "family": "negativebinomial", "theta": 5},
        {"formula": "y ~ x + g", "family": "tweedie", "variancePower": 1.5, "linkPower": 0, "dispersionMethod": "ml"},
        {"formula": "y ~ g + x + I(2 * x) + I(g < 'g010') + z", "family": "poisson"},
    ],
)
def test_equals_the_ordinary_fit(params):
    absorbed, ordinary = fit(ROWS, block_rows=700, absorb="g", **params), fit(ROWS, **params)
    assert_same_fit(absorbed, ordinary)
    scale = np.outer(*[ordinary.coefTable().stdError] * 2)
    assert_allclose(absorbed.vcov() / scale, ordinary.vcov() / scale, atol=1e-6)
    assert_allclose(absorbed.termTests(), ordinary.termTests(), rtol=1e-4)
    assert_allclose(diagnose(absorbed, ROWS), diagnose(ordinary, ROWS), rtol=1e-5, atol=1e-7)
    assert absorbed.looScore(table(ROWS)) == pytest.approx(ordinary.looScore(table(ROWS)))


@pytest.mark.parametrize("params", [{"covariance": "HC3"}, {"covariance": "cluster", "clusterCol": "g"}])
def test_robust_errors_of_the_other_coefficients(params):
    params = {"formula": "y ~ x + g + h", "family": "poisson", **params}
    absorbed, ordinary = (fit(ROWS, absorb=name, **params).coefTable().stdError for name in ("g", None))
    levels = absorbed.index.str.startswith("g=")
    assert_allclose(absorbed[~levels], ordinary[~levels], rtol=1e-6)
    assert absorbed[levels].isna().all()


def test_folds_where_a_level_is_in_one_fold_alone():
    rows = ROWS.assign(fold=np.where(ROWS.g == "g005", 0, ROWS.fold))
    absorbed, ordinary = (
        fit(rows, formula="y ~ g + x", family="poisson", foldCol="fold", absorb=a) for a in ("g", None)
    )
    assert_allclose(absorbed.foldMetrics().select_dtypes(float), ordinary.foldMetrics().select_dtypes(float), rtol=1e-6)


def test_levels_with_no_events_leave_the_rest_accurate_even_as_the_reference():
    empty = ROWS.g.isin(["g000", "g009"])
    with pytest.warns(SeparationWarning):
        model = fit(ROWS.assign(y=ROWS.y * ~empty), formula="y ~ g + x", family="poisson", absorb="g")
    without = fit(ROWS[~empty], formula="y ~ g + x", family="poisson")
    columns = ["estimate", "stdError"]
    assert_allclose(
        model.coefTable().loc["x", columns].astype(float), without.coefTable().loc["x", columns].astype(float)
    )
    assert_allclose(predict(model, ROWS[~empty]), predict(without, ROWS[~empty]), rtol=1e-6)


def test_counts_by_level():
    got = fit(ROWS, formula="y ~ x + g", weightCol="w", absorb="g").levelCounts()
    by_level = ROWS.assign(wy=ROWS.w * ROWS.y).groupby("g")
    assert list(got.index) == list(by_level.groups)
    assert_allclose(got.T, [by_level.size(), by_level.w.sum(), by_level.wy.sum() / by_level.w.sum()])


def test_many_levels_take_no_square_matrix():
    rows = claims(100_000, 20_000)
    tracemalloc.start()
    model = fit(rows, formula="y ~ x + g", absorb="g")
    row, _ = model.coefTable().loc["x"], model.termTests()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    x, y = (rows[name] - rows.groupby("g")[name].transform("mean") for name in "xy")
    slope = x @ y / (x @ x)
    variance = np.sum((y - slope * x) ** 2) / (len(rows) - rows.g.nunique() - 1)
    assert (row.estimate, row.stdError) == pytest.approx((slope, np.sqrt(variance / (x @ x))))
    assert peak < 100e6
    assert model.vcov(["x"]).iloc[0, 0] == pytest.approx(row.stdError**2)
    with pytest.raises(ParamError, match="too large"):
        model.vcov()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"absorb": "x"}, "Add it to categoricalCols"),
        ({"absorb": "gg"}, 'Did you mean "g"'),
        ({"formula": "y ~ g * x"}, "main effect alone"),
        ({"regParam": 1}, "no penalty or bounds"),
        ({"family": "multinomial"}, "not available"),
        ({"estimator": "GAM", "formula": "y ~ g + s(x)"}, "smooths"),
    ],
)
def test_refusals(params, message):
    with pytest.raises(ParamError, match=message):
        fit(ROWS, **{"formula": "y ~ g + x", "absorb": "g", **params})
