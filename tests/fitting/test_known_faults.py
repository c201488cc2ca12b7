"""Small inputs that other GLM libraries have got wrong."""

import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from sparkglm import ConvergenceWarning, DataError, SeparationWarning, store
from tests.support import diagnose, fit, predict


def test_poisson_groups_of_mostly_zeros():
    model = fit(
        {"g": ["A"] * 10 + ["B"] * 10, "y": [0] * 9 + [1] + [0] * 8 + [5, 5]}, formula="y ~ g", family="poisson"
    )
    assert_allclose(model.coef(), np.log([0.1, 10]), rtol=1e-9)
    assert model.summary.converged


def test_poisson_deviance_and_residuals_with_a_zero():
    rows = {"y": [0, 1, 2]}
    model = fit(rows, formula="y ~ 1", family="poisson")
    assert model.summary.deviance == pytest.approx(4 * np.log(2))
    got = diagnose(model, rows).iloc[:, :4].T
    assert_allclose(got, [[-np.sqrt(2), 0, np.sqrt(4 * np.log(2) - 2)], *[[-1, 0, 1]] * 3], atol=1e-7)


def test_poisson_intercept_alone():
    table = fit({"y": [1, 2, 3]}, formula="y ~ 1", family="poisson").coefTable()
    assert_allclose(table[["estimate", "stdError"]], [[np.log(2), 6**-0.5]], rtol=1e-7)


def test_gamma_with_huge_labels_a_skewed_column_and_a_level_of_one_row():
    random = np.random.default_rng(0)
    x, y = 10 ** random.uniform(0, 12, 200), 10 ** random.uniform(0, 9, 200)
    g = np.r_[["rare"], random.choice(["a", "b"], 199)]
    params = {"formula": "y ~ g + x", "family": "gamma", "link": "log"}
    raw, scaled = (fit({"x": x / unit, "y": y, "g": g}, **params) for unit in (1, 1e12))
    assert_allclose(raw.coefTable().iloc[:, :2] * np.c_[[1, 1, 1, 1e12]], scaled.coefTable().iloc[:, :2], rtol=1e-6)
    score = np.c_[g == "a", g == "b", g == "rare", x / 1e12].T @ (y / predict(raw, {"x": x, "g": g}) - 1)
    assert_allclose(score, 0, atol=1e-7)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize(
    ("x", "y", "name", "limit"),
    [
        ([1, 2, 3, 4, 5, 6], [0, 0, 0, 1, 1, 1], "x", [0, 0, 0, 1, 1, 1]),
        ([1, 2, 3, 3, 4, 5], [0, 0, 0, 1, 1, 1], "x", [0, 0, 0.5, 0.5, 1, 1]),
        (list("aabbcc"), [0, 1, 1, 0, 0, 0], "x=c", [0.5, 0.5, 0.5, 0.5, 0, 0]),
    ],
)
def test_separation_is_named_in_few_passes(x, y, name, limit, link):
    with pytest.warns(SeparationWarning, match=f'perfectly by "{name}", so'):
        model = fit({"x": x, "y": y}, formula="y ~ x", family="binomial", link=link, driverRows=0, computeMetrics=False)
    assert_allclose(predict(model, {"x": x}), limit, atol=1e-6)
    assert not model.summary.converged
    assert model.summary.numPasses <= 15


def test_one_iteration_is_not_convergence():
    with pytest.warns(ConvergenceWarning, match="it reached maxIter=1"):
        model = fit({"x": [1, 2, 3, 4, 5], "y": [0, 1, 0, 1, 1]}, formula="y ~ x", family="binomial", maxIter=1)
    assert (model.summary.converged, model.summary.numIterations) == (False, 1)


@pytest.mark.parametrize("driver_rows", [None, 0, 500])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    ("formula", "reduced", "aliased"),
    [
        ("x1 + x2 + x3 + a", "x1 + x2 + a", ["x3"]),
        ("a + copy + x1", "a + x1", ["copy=y", "copy=z"]),
        ("constant + x1", "x1", ["constant"]),
        ("a * b", "a + b + cell", ["a=r:b=v"]),
    ],
)
def test_the_later_column_is_aliased_and_the_rest_are_unchanged(formula, reduced, aliased, family, driver_rows):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x1": random.normal(size=1000), "x2": random.normal(size=1000), "constant": 0.1})
    rows = rows.assign(a=random.choice(list("pqr"), 1000), b=random.choice(list("uv"), 1000), y=random.poisson(3, 1000))
    rows.loc[rows.a == "r", "b"] = "u"
    rows = rows.assign(x3=rows.x1 + rows.x2, copy=rows.a.map({"p": "z", "q": "x", "r": "y"}))
    rows["cell"] = (rows.a == "q") & (rows.b == "v")
    table = fit(rows, formula=f"y ~ {formula}", family=family, driverRows=driver_rows).coefTable()
    assert list(table.index[table["aliased"]]) == aliased
    want = fit(rows, formula=f"y ~ {reduced}", family=family).coefTable()
    assert_allclose(table[~table["aliased"]].iloc[:, :2], want.iloc[:, :2], rtol=1e-6)


def test_gaussian_log_link_with_a_negative_label():
    x, y = np.arange(1.0, 7), np.array([-1.0, 2, 3, 6, 9, 20])
    mu = predict(fit({"x": x, "y": y}, formula="y ~ x", link="log"), {"x": x})
    assert_allclose(np.stack([mu, mu * x]) @ (y - mu), 0, atol=1e-7)
    assert np.abs(y - mu).max() < 2


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ g + x - 1", "y ~ g * x", "y ~ g / x"])
def test_a_column_far_from_zero_keeps_its_slope(formula):
    random = np.random.default_rng(0)
    x = 1e9 + random.normal(size=500)
    rows = {"y": x - 1e9 + random.normal(size=500), "g": random.choice(list("abc"), 500)}
    far, near = (fit(rows | {"x": x - shift}, formula=formula).coefTable().iloc[-1, :2] for shift in (0, 1e9))
    assert_allclose(far.astype(float), near.astype(float), rtol=1e-6)


def test_a_factor_with_no_intercept_gives_the_group_means():
    model = fit({"g": list("aabbcc"), "y": [1, 3, 4, 6, 9, 11]}, formula="y ~ g", fitIntercept=False)
    assert model.coef().to_dict() == pytest.approx({"g=a": 2, "g=b": 5, "g=c": 10})


def test_proportions_with_weights_equal_their_rows_of_0_and_1():
    rows = {"x": [1, 2, 3], "y": [0.2, 0.5, 0.75], "w": [5, 10, 4]}
    shares = fit(rows, formula="y ~ x", family="binomial", weightCol="w")
    long = {"x": np.repeat(rows["x"], rows["w"]), "y": np.repeat([1, 0] * 3, [1, 4, 5, 5, 3, 1])}
    want = fit(long, formula="y ~ x", family="binomial").coefTable()
    assert_allclose(shares.coefTable().iloc[:, :2], want.iloc[:, :2], rtol=1e-6)
    assert shares.summary.aic == pytest.approx(
        4 - 2 * stats.binom.logpmf([1, 5, 3], rows["w"], predict(shares, rows)).sum()
    )


def test_tweedie_with_mostly_zeros():
    y = np.r_[np.zeros(16), 0.5, 2, 3, 11]
    summary = fit({"y": y}, formula="y ~ 1", family="tweedie", variancePower=1.5).summary
    # At power 1.5 the label is a Poisson number of exponential amounts.
    root, dispersion, counts = np.sqrt(y.mean()), summary.deviance / 20, np.arange(1, 200)[:, None]
    rate, scale = 2 * root / dispersion, dispersion * root / 2
    positive = special.logsumexp(
        stats.poisson.logpmf(counts, rate) + stats.gamma.logpdf(y[16:], counts, scale=scale), 0
    )
    assert summary.logLikelihood == pytest.approx(positive.sum() - 16 * rate, rel=1e-8)
    with pytest.raises(DataError, match='"y" has 16 rows at or below 0'):
        fit({"y": y}, formula="y ~ 1", family="tweedie", variancePower=2)


def test_a_factor_of_many_levels_needs_no_matrix_of_rows_by_levels():
    rows, levels = 100_000, 1000
    g, y = np.arange(rows) % levels, np.random.default_rng(0).normal(size=rows)
    tracemalloc.start()
    try:
        model = fit({"g": g, "y": y}, formula="y ~ factor(g)")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * rows * levels / 4
    assert_allclose(predict(model, {"g": g[:levels]}), y.reshape(-1, levels).mean(axis=0), atol=1e-9)


def test_5000_levels_in_50_000_rows():
    rows, levels = 50_000, 5000
    g, y = np.arange(rows) % levels, np.random.default_rng(0).normal(size=rows)
    tracemalloc.start()
    try:
        model = fit({"g": g, "y": y}, formula="y ~ factor(g)", absorb="factor(g)")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < rows * levels
    assert_allclose(predict(model, {"g": g[:levels]}), y.reshape(-1, levels).mean(axis=0), atol=1e-9)


def test_standardization_leaves_an_unpenalised_table_alone():
    random = np.random.default_rng(0)
    rows = {"x": random.normal(50, 20, 200), "g": random.choice(list("abc"), 200), "y": random.poisson(3, 200)}
    on, off = (fit(rows, formula="y ~ x + g", family="poisson", standardization=flag) for flag in (True, False))
    pd.testing.assert_frame_equal(on.coefTable(), off.coefTable(), rtol=1e-9)
    x = np.c_[np.ones(200), rows["x"], rows["g"] == "b", rows["g"] == "c"]
    mu = np.exp(x @ on.coef())
    assert_allclose(x.T @ (rows["y"] - mu), 0, atol=1e-5)
    assert_allclose(on.coefTable()["stdError"], np.sqrt(np.diag(np.linalg.inv(x.T * mu @ x))), rtol=1e-6)


LOAD_AND_SCORE = """
import pickle, sys
from sparkglm import DataError, GLMModel, store
from tests.support import predict
model, rows = GLMModel._from_saved(store.read_local(sys.argv[1])), pickle.load(sys.stdin.buffer)
try:
    refusal = predict(model, rows.drop(columns="o"))
except DataError as error:
    refusal = str(error)
pickle.dump((predict(model, rows), str(model.summary), refusal), sys.stdout.buffer)
"""


def test_a_model_with_weight_offset_and_folds_scores_in_a_new_process(tmp_path):
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.uniform(0.5, 1.5, (90, 3)), columns=["x", "w", "o"])
    rows = rows.assign(fold=np.arange(90) % 3, y=random.poisson(np.exp(rows.x + rows.o)))
    model = fit(rows, formula="y ~ .", family="poisson", weightCol="w", offsetCol="o", foldCol="fold")
    store.write_local(model._to_saved(), str(tmp_path / "model"), False)
    printed = subprocess.check_output(
        [sys.executable, "-c", LOAD_AND_SCORE, tmp_path / "model"],
        input=pickle.dumps(rows[["x", "o"]]),
        cwd=Path(__file__).parents[2],
    )
    scores, summary, refusal = pickle.loads(printed)
    assert_allclose(scores, np.exp(model.intercept + model.coef()["x"] * rows.x + rows.o), rtol=1e-12)
    assert summary == str(model.summary)
    assert 'no column "o"' in refusal
