"""The table of smooths, their tests, and their curves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate, stats

from sparkglm import ParamError
from sparkglm.inference.smooth_tests import tail_probability
from tests.support import fit


def gam(rows, formula, **params):
    return fit(rows, estimator="GAM", formula=formula, **params)


def test_the_table_adds_up_to_the_model(rows):
    model = gam(rows, "y ~ s(x) + te(z, u, k=4) + s(g, bs='re')")
    table = model.smoothTable()
    assert table.maxEdf.to_dict() == {"s(x)": 9, "te(z,u)": 15, "s(g)": 3}
    assert len(table.sp["te(z,u)"]) == 2
    assert_allclose(1 + table.edf.sum(), model.summary.edf)
    assert (table.pValue < 1e-10).all()


@pytest.mark.parametrize("basis", ["cr", "cc"])
def test_an_unpenalised_smooth_has_the_f_test(rows, basis):
    full, null = gam(rows, f"y ~ g + s(u, bs='{basis}', k=6, fx=TRUE)"), fit(rows, formula="y ~ g")
    df = 5 - (basis == "cc")
    statistic = (null.summary.deviance - full.summary.deviance) / df / full.summary.dispersion
    want = [df, statistic, stats.f.sf(statistic, df, len(rows) - 3 - df)]
    assert_allclose(full.smoothTable()[["referenceDf", "statistic", "pValue"]], [want], rtol=1e-6)


def test_pure_noise_is_rejected_one_time_in_twenty():
    def p_value(seed):
        random = np.random.default_rng(seed)
        rows = {"x": random.random(200), "y": random.poisson(4, 200)}
        return gam(rows, "y ~ s(x)").smoothTable().pValue.iloc[0]

    p_values = np.array([p_value(seed) for seed in range(200)])
    low, high = stats.binom.interval(0.99, 200, 0.05)
    assert low <= (p_values < 0.05).sum() <= high


@pytest.mark.parametrize("value", [0.1, 1.5, 4, 12, 30])
@pytest.mark.parametrize("df", [None, 20])
def test_the_saddlepoint_tail_is_near_the_integral(value, df):
    def beyond(angle):
        # In polar form the squared radius of two normals is exponential, whatever the angle.
        squared = value / (1.2 * np.cos(angle) ** 2 + 0.3 * np.sin(angle) ** 2)
        return np.exp(-squared / 2) if df is None else (1 + squared / df) ** (-df / 2)

    want = integrate.quad(beyond, 0, np.pi / 2)[0] * 2 / np.pi
    assert_allclose(tail_probability(value, np.array([1.2, 0.3]), df), want, rtol=0.1)


@pytest.mark.parametrize(("term", "hinted"), [("s(x, k=6)", True), ("s(x, k=40)", False), ("s(x, k=6, sp=0)", False)])
def test_the_hint_on_k(rows, term, hinted):
    rows["y"] = np.sin(12 * rows.x) + 0.2 * rows.u
    assert gam(rows, f"y ~ {term}").smoothTable().kTooSmall.tolist() == [hinted]


def test_at_the_knots_the_curve_and_its_band_are_the_coefficients(rows):
    model = gam(rows, "y ~ g + s(x)")
    curve = model.partialEffect("s(x)", at=model.smoothKnots()["s(x)"]["x"], level=0.8)
    want = model.coefTable().loc["s(x).1":]
    assert_allclose(curve[["effect", "stdError"]], want[["estimate", "stdError"]])
    assert_allclose([curve.lower, curve.upper], stats.norm.interval(0.8, want.estimate, want.stdError))


def test_a_random_effect_has_a_row_for_each_level(rows):
    model = gam(rows, "y ~ s(x) + s(g, bs='re')")
    effects = model.partialEffect("g")
    assert effects.g.tolist() == ["a", "b", "c"]
    assert_allclose(effects[["effect", "stdError"]], model.coefTable().loc["s(g)[a]":, ["estimate", "stdError"]])
    assert_frame_equal(model.partialEffect("g", at=list("abc")), effects)


def test_a_smooth_by_a_factor_gives_every_curve_or_one(rows):
    model = gam(rows, "y ~ g + s(x, by=g)")
    every = model.partialEffect("x", points=5)
    assert every.g.tolist() == list("aaaaabbbbbccccc")
    for name in ("s(x):g=b", "s(x) : g = b"):
        assert_frame_equal(model.partialEffect(name, points=5), every[5:10].reset_index(drop=True))


def test_the_ways_of_giving_points_agree(rows):
    model = gam(rows, "y ~ s(x) + te(z, u, k=3)")
    for at in (rows.x, rows.x.tolist(), {"x": rows.x}):
        assert_frame_equal(model.partialEffect("x", at), model.partialEffect("x", rows))
    sliced = model.partialEffect("te(z, u)", {"z": rows.z, "u": 0.5})
    assert_frame_equal(sliced, model.partialEffect("te(z, u)", rows.assign(u=0.5)))


def test_a_column_may_be_named_as_a_result(rows):
    curve = gam(rows.assign(lower=rows.x), "y ~ s(lower)").partialEffect("lower")
    assert list(curve) == ["lower_", "effect", "stdError", "lower", "upper"]


@pytest.mark.parametrize(
    ("term", "arguments", "message"),
    [
        ("s(y)", {}, "not one smooth"),
        ("x", {"at": {"z": [1]}}, 'values for "x"'),
        ("x", {"at": []}, "no values"),
        ("x", {"at": [0.5, "high"]}, 'finite numbers for "x".* "high"'),
        ("x", {"at": [np.inf]}, "finite numbers"),
        ("x", {"at": [0.5], "points": 3}, "only one"),
        ("x", {"level": 95}, "level must be"),
        ("g", {"at": ["d"]}, '"d" for "g", which has no such level'),
        ("te(z,u)", {"at": {"z": [0, 1], "u": [0, 1, 2]}}, "same number"),
    ],
)
def test_a_bad_request_for_a_curve_is_refused(rows, term, arguments, message):
    model = gam(rows, "y ~ s(x, sp=1) + s(g, bs='re', sp=1) + te(z, u, k=3, sp=1)")
    with pytest.raises(ParamError, match=message):
        model.partialEffect(term, **arguments)
