"""Each kind of smooth, against a direct computation or a property that defines it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from scipy.interpolate import CubicSpline

from tests.support import fit, predict


def gam(rows, formula, **params):
    return fit(rows, estimator="GAM", formula=formula, **params)


@pytest.mark.parametrize("term", ["s(x)", "s(x, bs='cc')", "s(x, bs='ps')", "s(x, bs='tent')", "te(x, z)"])
def test_a_smooth_sums_to_zero_over_the_rows_whatever_their_weights(rows, term):
    model = gam(rows, f"y ~ {term}", weightCol="w")
    effect = model.partialEffect(model.smoothTable().index[0], at=rows).effect
    assert effect.std() > 0.5
    assert abs(effect.mean()) < 1e-12
    assert_allclose(model.intercept + effect, predict(model, rows))


@pytest.mark.parametrize(
    ("smooth", "linear"),
    [
        ("s(x, sp=1e14)", "x"),
        ("s(x, bs='ps', sp=1e14)", "x"),
        ("s(x, bs='tent', sp=1e14)", "x"),
        ("z + s(x, bs='cc', sp=1e14)", "z"),
        ("te(x, z, sp=1e14)", "x * z"),
        ("g + s(x, by=g, sp=1e14)", "g * x"),
        ("s(x, by=z, sp=1e14)", "z + x:z"),
        ("x + s(g, bs='re', sp=1e14)", "x"),
        ("x + s(g, bs='re', sp=0)", "x + g"),
        ("s(x, bs='ps', k=4, fx=TRUE)", "x + I(x^2) + I(x^3)"),
    ],
)
def test_at_the_ends_of_sp_a_smooth_is_a_linear_model(rows, smooth, linear):
    got, want = gam(rows, f"y ~ {smooth}"), fit(rows, formula=f"y ~ {linear}")
    assert_allclose(predict(got, rows), predict(want, rows), atol=1e-7)
    assert_allclose([got.summary.edf, got.summary.aic], [want.summary.rank, want.summary.aic], rtol=1e-7)


def test_a_cyclic_smooth_repeats(rows):
    model, x = gam(rows, "y ~ s(x, bs='cc', knots=[0, 1])"), np.linspace(0, 1, 11)
    assert_allclose(predict(model, {"x": x + 3}), predict(model, {"x": x - 1}))
    assert_allclose(model.partialEffect("x", at=x).effect, np.sin(2 * np.pi * x), atol=0.2)


def test_a_balanced_random_effect_has_the_anova_estimates():
    random, levels, each = np.random.default_rng(1), 12, 5
    y = random.normal(size=(levels, 1)) + random.normal(size=(levels, each))
    model = gam({"y": y.ravel(), "g": np.repeat(list("abcdefghijkl"), each)}, "y ~ s(g, bs='re')")
    within, between = y.var(axis=1, ddof=1).mean(), each * y.mean(axis=1).var(ddof=1)
    assert_allclose(model.smoothTable().sp, each * within / (between - within), rtol=1e-5)
    assert_allclose(model.partialEffect("g").effect, (1 - within / between) * (y.mean(axis=1) - y.mean()), rtol=1e-5)
    assert_allclose(model.summary.dispersion, within, rtol=1e-5)


def test_smooths_by_a_factor_are_separate_fits(rows):
    shape = "knots=[0, 0.3, 0.5, 0.8, 1], sp=0"
    model = gam(rows, f"y ~ g + s(x, by=g, {shape})")
    assert list(model.smoothTable().index) == ["s(x):g=a", "s(x):g=b", "s(x):g=c"]
    for _, part in rows.groupby("g"):
        assert_allclose(predict(model, part), predict(gam(part, f"y ~ s(x, {shape})"), part))


def test_a_smooth_by_a_number_is_its_varying_slope_and_is_not_centred(rows):
    rows["y"] = 1 + rows.u * (2 + rows.x**2) + 1e-3 * rows.z
    curve = gam(rows, "y ~ s(x, by=u)").partialEffect("s(x):u")
    assert_allclose(curve.effect, 2 + curve.x**2, atol=0.01)


def test_an_unpenalised_tensor_is_least_squares_on_products_of_natural_splines(rows):
    model = gam(rows, "y ~ te(x, z, k=[4, 3], fx=TRUE)")
    first, second = (
        CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(rows[name])
        for name, knots in model.smoothKnots()["te(x,z)"].items()
    )
    design = linalg.khatri_rao(first.T, second.T).T
    assert design.shape[1] == 12
    assert_allclose(predict(model, rows), design @ np.linalg.lstsq(design, rows.y, rcond=None)[0])


def test_each_sp_of_a_tensor_straightens_its_own_margin(rows):
    surface = gam(rows, "y ~ te(x, z, sp=[1e12, 0.1])").partialEffect("te(x, z)", points=9)
    surface = surface.pivot(index="x", columns="z", values="effect").to_numpy()
    assert np.abs(np.diff(surface, 2, axis=0)).max() < 1e-8 < 0.01 < np.abs(np.diff(surface, 2, axis=1)).max()


@pytest.mark.parametrize("basis", ["cr", "tent", "ps"])
@pytest.mark.parametrize(("direction", "sign"), [("increasing", 1), ("decreasing", -1)])
@pytest.mark.parametrize(("label", "family", "sp"), [("y", "gaussian", "0"), ("event", "binomial", "NULL")])
def test_a_monotone_smooth_is_monotone_everywhere(rows, basis, direction, sign, label, family, sp):
    # The trend leaves the sine a stretch in which it goes the wrong way.
    rows["x"] = -sign * rows.x
    model = gam(rows, f"{label} ~ s(x, bs='{basis}', monotone='{direction}', sp={sp})", family=family)
    curve = model.partialEffect("x", at=np.linspace(-1.5, 1.5, 6001)).effect
    assert model.summary.converged
    assert (sign * np.diff(curve)).min() > -1e-12
    assert np.ptp(curve) > 1
    assert abs(model.partialEffect("x", at=rows).effect.mean()) < 1e-12


def test_monotone_tents_at_every_value_are_isotonic_regression(rows):
    rows["x"] = np.floor(10 * rows.x)
    steps = (rows.x.to_numpy()[:, None] >= np.arange(10)) * 1.0
    best = optimize.lsq_linear(steps, rows.y, (-np.inf, [np.inf] + [0] * 9), method="bvls").x
    model = gam(rows, "y ~ s(x, bs='tent', monotone='decreasing', sp=0)")
    assert_allclose(predict(model, rows), steps @ best, atol=1e-7)


def test_a_constraint_that_does_not_bind_changes_nothing(rows):
    rows["y"] += 20 * rows.x
    assert_allclose(*(predict(gam(rows, f"y ~ s(x{more})"), rows) for more in ("", ", monotone='increasing'")), 1e-6)


def test_a_monotone_smooth_against_the_trend_is_flat(rows):
    model = gam(rows.assign(y=rows.y - 20 * rows.x), "y ~ s(x, monotone='increasing')")
    assert_allclose(model.partialEffect("x").effect, 0, atol=1e-9)
    assert_allclose(model.smoothTable()[["edf", "pValue"]], [[0, 1]], atol=1e-9)


def test_a_smooth_continues_straight(rows):
    model = gam(rows, "y ~ s(x)")
    low, lower, *high = predict(model, {"x": [-1.0, -2.0, 2.0, 3.0, 4.0]})
    knots = model.smoothKnots()["s(x)"]["x"]
    curve = CubicSpline(knots, predict(model, {"x": knots}), bc_type="natural")
    assert_allclose([low, lower], curve(knots[0]) + curve(knots[0], 1) * (np.array([-1, -2]) - knots[0]))
    assert_allclose(high, curve(knots[-1]) + curve(knots[-1], 1) * (np.array([2, 3, 4]) - knots[-1]))


@pytest.mark.parametrize("term", ["s(x)", "s(x, bs='ps')", "te(x, z)"])
def test_a_linear_term_that_a_smooth_contains_is_aliased(rows, term):
    both, alone = gam(rows, f"y ~ x + {term}"), gam(rows, f"y ~ {term}")
    assert list(both.coef().index[both.coef().isna()]) == ["x"]
    assert_allclose(predict(both, rows), predict(alone, rows), atol=1e-6)


@pytest.mark.parametrize("basis", ["cr", "tent", "cc", "ps"])
@pytest.mark.parametrize(("shift", "scale", "unit"), [(1e6, 1, 1e-9), (0, 1e12, 1), (0, 1e-12, 1e9)])
def test_units_do_not_matter(rows, basis, shift, scale, unit):
    moved = pd.DataFrame({"x": shift + scale * rows.x, "y": unit * rows.y})
    got, want = (gam(table, f"y ~ s(x, bs='{basis}')") for table in (moved, rows))
    assert_allclose(predict(got, moved) / unit, predict(want, rows), atol=1e-5)
    assert_allclose(got.smoothTable().statistic, want.smoothTable().statistic, rtol=1e-4)
