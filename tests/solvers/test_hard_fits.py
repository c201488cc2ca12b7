"""Non-canonical links, ill-conditioned designs, and optima at infinity or at the edge of a link's range."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparkglm import DataError, SeparationWarning, SparkGLMWarning
from tests.support import dataset, fit, predict


def fit_noting_warnings(rows, **params):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SparkGLMWarning)
        return fit(rows, **params), [warning.category for warning in caught]


# R's glm, restarted until it stands still: estimates; standard errors; deviance, null deviance, dispersion, AIC.
FROM_R = {
    "eighth degree": (
        "MASS/Boston",
        {"formula": "medv ~ lstat" + "".join(f" + I(lstat^{k})" for k in range(2, 9)), "family": "gamma",
         "link": "log"},
        [4.0181426683, 0.0524236569, -0.087766504979, 0.017209205045, -0.0016011205952, 8.1785676224e-05,
         -2.3536579661e-06, 3.5860911587e-08, -2.2521923273e-10],
        [0.57625058012, 0.44092943054, 0.13066464591, 0.01978591083, 0.0016977764916, 8.5663338297e-05,
         2.5109724281e-06, 3.9479562227e-08, 2.5702446694e-10],
        [25.947991859, 81.42494489, 0.055710165422, 3028.1732325],
    ),
    "counts with weights and an offset": (
        "MASS/menarche",
        {"formula": "cbind(Menarche, Total - Menarche) ~ Age + offset(o)", "family": "binomial", "link": "cauchit",
         "weightCol": "w"},
        [-32.815109265, 2.5299208613], [1.768746543, 0.13644376345], [221.08390298, 4713.4129868, 1, 350.70723234],
    ),
    "relative risk": (
        "MASS/birthwt",
        {"formula": "low ~ lwt + smoke", "family": "binomial", "link": "log"},
        [-0.2107854378, -0.0090147255546, 0.40184482997], [0.54935046904, 0.0042748886096, 0.21172568012],
        [224.80987771, 234.67199619, 1, 230.80987771],
    ),
    "no intercept and no valid null model": (
        "MASS/cats",
        {"formula": "Hwt ~ Sex + Bwt - 1", "family": "inversegaussian", "weightCol": "w"},
        [0.024708741515, 0.024478977498, -0.0055355316746], [0.0010933483171, 0.0013370526272, 0.00041564894721],
        [0.38806944464, np.nan, 0.0026898638331, 776.46431074],
    ),
    "gaussian with a log link": (
        "datasets/trees",
        {"formula": "Volume ~ Girth + offset(o)", "link": "log", "weightCol": "w"},
        [1.3219790771, 0.1473625917], [0.10807260092, 0.0065866267877],
        [595.74750681, 11077.522182, 20.543017477, 174.61878769],
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", FROM_R)
def test_agrees_with_r(case):
    name, params, estimates, errors, figures = FROM_R[case]
    model = fit(dataset(name).assign(w=lambda d: 1 + d.index % 3 / 2, o=lambda d: d.index % 4 / 50), **params)
    summary = model.summary
    assert_allclose(model.coefTable()[["estimate", "stdError"]].T, [estimates, errors], rtol=1e-6)
    assert_allclose([summary.deviance, summary.nullDeviance, summary.dispersion, summary.aic], figures, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize(("family", "link"), [("gamma", "inverse"), ("quasipoisson", "identity"), ("gaussian", "log")])
def test_the_units_of_label_and_weight_change_no_test(family, link, unit):
    rows, params = dataset("MASS/cats"), {"formula": "Hwt ~ Bwt", "family": family, "link": link}
    scaled = fit(rows.assign(Hwt=rows.Hwt * unit, w=unit), weightCol="w", **params)
    assert scaled.summary.tValues[0] == pytest.approx(fit(rows, **params).summary.tValues[0])


@pytest.mark.parametrize("at", [1e3, 1e8])
def test_a_far_outlier_on_the_right_side_changes_nothing(at):
    x, y = [1.0, 2, 3, 4, 5, 6], [0, 1, 0, 1, 0, 1]
    near, far = (fit({"x": x + a, "y": y + b}, formula="y ~ x", family="binomial") for a, b in (([], []), ([at], [1])))
    assert_allclose(far.coefTable().iloc[:, :2], near.coefTable().iloc[:, :2], rtol=1e-6)


@pytest.mark.parametrize("levels", [60, 70])
def test_a_slope_for_each_level_of_a_column_far_from_zero(levels):
    random = np.random.default_rng(0)
    x = 1e6 + random.normal(size=2000)
    rows = {"g": np.arange(2000) % levels, "y": x - 1e6 + random.normal(size=2000)}
    far, near = (fit(rows | {"x": x - shift}, formula="y ~ factor(g) * x") for shift in (0, 1e6))
    assert_allclose(far.coefTable().iloc[levels:, :2], near.coefTable().iloc[levels:, :2], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("ratio", [1e4, 1e5])
def test_groups_of_very_different_means_are_not_aliased(ratio):
    rows = {"g": list("aaabbb"), "y": np.r_[1, 2, 3, ratio, 2 * ratio, 3 * ratio]}
    model = fit(rows, formula="y ~ g", family="inversegaussian")
    assert_allclose(predict(model, {"g": ["a", "b"]}), [2, 2 * ratio], rtol=1e-5)


def test_separation_under_the_cauchit_link():
    formula = "cbind(Deaths, N - Deaths) ~ Species * factor(Exposure)"
    _, caught = fit_noting_warnings(dataset("MASS/snails"), formula=formula, family="binomial", link="cauchit")
    assert caught == [SeparationWarning]


def test_a_rare_reference_level_with_no_events_is_named_after_a_start_from_the_sample():
    for seed in (10, 11, 12, 23):
        random = np.random.default_rng(seed)
        g, x, y = random.choice(list("bcd"), 3000), random.normal(size=3000), 1.0 * (random.random(3000) < 0.3)
        g[: 1 + seed % 3], y[: 1 + seed % 3] = "a", 0
        for family, link in (("binomial", "cloglog"), ("binomial", "logit"), ("poisson", "log")):
            params = {"formula": "y ~ g + x", "family": family, "link": link, "driverRows": 1000}
            assert fit_noting_warnings({"g": g, "x": x, "y": y}, **params)[1] == [SeparationWarning], (seed, link)


@pytest.mark.parametrize("driver_rows", [None, 500])
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
def test_separation_by_a_number_that_is_zero_in_most_rows(link, driver_rows):
    rng = np.random.default_rng(0)
    flag, y = 1.0 * (np.arange(12_000) < 3), 1.0 * (rng.random(12_000) < 0.4)
    y[:3] = link != "log"
    params = {"family": "poisson" if link == "log" else "binomial", "link": link, "driverRows": driver_rows}
    with pytest.warns(SeparationWarning, match='by "flag", so'):
        fit({"flag": flag, "z": rng.normal(size=12_000), "y": y}, formula="y ~ flag + z", **params)
    y[0] = 1 - y[0]
    assert fit_noting_warnings({"flag": flag, "y": y}, formula="y ~ flag", **params)[1] == []


def test_levels_that_overshoot_come_back():
    shares = np.array([0.5, 0.2, 0.9, 0.4, 0.7, 0.3, 0.6])
    rows = {"g": np.repeat(list("abcdefg"), 10), "y": 1.0 * (np.arange(10) < 10 * shares[:, None] - 0.5).ravel()}
    start = {f"g={level}": value for level, value in zip("abcdefg", [12, -18, 24, -30, 36, -42, 48], strict=True)}
    model, caught = fit_noting_warnings(rows, formula="y ~ 0 + g", family="binomial", initialValues=start)
    assert caught == []
    assert_allclose(model.coef(), np.log(shares / (1 - shares)), atol=1e-7)


NO_EVENTS = {"g": list("aaaabbbbcccc"), "y": [0, 1, 0, 1, 1, 1, 0, 1, 0, 0, 0, 0]}


def test_a_level_of_zeros_under_the_default_tweedie_link():
    _, caught = fit_noting_warnings(NO_EVENTS, formula="y ~ g", family="tweedie", variancePower=1.5)
    assert caught == [SeparationWarning]


def test_counts_that_are_all_zero_give_an_error_or_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        with pytest.raises((DataError, SparkGLMWarning)):
            fit({"x": [1, 2, 3], "y": [0, 0, 0]}, formula="y ~ x", family="poisson")


@pytest.mark.parametrize("driver_rows", [0, 100, 300, 1000])
def test_a_sample_that_lacks_a_level_or_is_separated_changes_nothing(driver_rows):
    formula = "exclaim_subj ~ factor(inherit) + line_breaks + number + sent_email + urgent_subj + winner"
    model, _ = fit_noting_warnings(
        dataset("openintro/email"), formula=formula, family="binomial", driverRows=driver_rows
    )
    # R's glm.
    assert model.summary.deviance == pytest.approx(2109.399, abs=1e-3)
    assert model.coef().abs().max() < 100


def test_a_tensor_smooth_whose_penalties_differ_greatly_converges():
    formula = "switch ~ te(arsenic, distance) + s(education)"
    assert fit(dataset("carData/Wells"), estimator="GAM", formula=formula, family="binomial").summary.converged


@pytest.mark.parametrize("noise", [1, 100, 10_000])
def test_standard_errors_of_wampler_3_4_and_5_keep_ten_digits(noise):
    """NIST's Statistical Reference Datasets, with their certified values."""
    x = np.arange(21.0)
    half = [759, -2048, 2048, -2048, 2523, -2048, 2048, -2048, 1838, -2048]
    y = np.polyval(np.ones(6), x) + noise * np.r_[half, 2048, half[::-1]]
    model = fit({"x": x, "y": y}, formula="y ~ x + I(x^2) + I(x^3) + I(x^4) + I(x^5)")
    certified = [2152.32624678170, 2363.55173469681, 779.343524331583, 101.475507550350, 5.64566512170752]
    assert_allclose(model.coefTable()["stdError"], noise * np.r_[certified, 0.112324854679312], rtol=1e-10)
