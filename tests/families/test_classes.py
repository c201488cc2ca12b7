"""Multinomial and ordinal models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from tests.families.models import design, make_rows
from tests.support import assert_same_fit, fit, predict, probabilities

ROWS = make_rows()


@pytest.mark.parametrize("penalty", [{}, {"regParam": 0.02, "elasticNetParam": 0.5}], ids=["plain", "penalised"])
def test_counts_equal_repeated_rows(penalty):
    counts = np.random.default_rng(0).poisson(1.0, (40, 3))
    counts[0] = 0
    table = ROWS.head(40).assign(**dict(zip("ABC", counts.T, strict=True)))
    repeated = pd.concat([table.loc[table.index.repeat(table[name])].assign(k=name) for name in "ABC"])
    got = fit(table, formula="cbind(A, B, C) ~ x1 + g", family="multinomial", **penalty)
    want = fit(repeated, formula="k ~ x1 + g", family="multinomial", **penalty)
    pd.testing.assert_frame_equal(got.coef(), want.coef(), atol=1e-4 if penalty else 1e-6)
    assert_allclose(got.coefTable()["stdError"], want.coefTable()["stdError"], rtol=1e-6)
    shares = probabilities(got, table)
    each = [stats.multinomial.logpmf(c, c.sum(), p) for c, p in zip(counts, shares, strict=True) if c.any()]
    assert got.summary.logLikelihood == pytest.approx(sum(each))


def test_two_classes_are_the_binomial():
    params = {"formula": "event ~ x1 + g", "weightCol": "f"}
    want = fit(ROWS, family="binomial", **params)
    for family, sign in (("multinomial", 1), ("ordinal", -1)):
        got = fit(ROWS, family=family, **params)
        assert_allclose(sign * got.coefTable()["estimate"], want.coef(), rtol=1e-6)
        assert_allclose(got.coefTable()["stdError"], want.coefTable()["stdError"], rtol=1e-6)
        assert_allclose(probabilities(got, ROWS)[:, -1], predict(want, ROWS), rtol=1e-6)
        for figure in ("deviance", "nullDeviance", "aic"):
            assert getattr(got.summary, figure) == pytest.approx(getattr(want.summary, figure))


@pytest.mark.parametrize(
    "params",
    [
        {"formula": "k ~ 1", "family": "multinomial"},
        {"formula": "k ~ 1", "family": "ordinal", "link": "ologlog"},
        {"formula": "k ~ 1", "family": "ordinal", "solver": "gradient_descent_lh"},
        {"formula": "k ~ x1", "family": "multinomial", "regParam": 1e3, "elasticNetParam": 1.0},
    ],
)
def test_no_slopes_give_the_shares(params):
    assert_allclose(probabilities(fit(ROWS, **params), ROWS)[0], np.bincount(ROWS["k"]) / len(ROWS), rtol=1e-5)


def test_a_factor_and_no_intercept_give_each_levels_shares():
    shares = pd.crosstab(ROWS["g"], ROWS["k"], normalize="index").to_numpy()
    assert_allclose(fit(ROWS, formula="k ~ 0 + g", family="multinomial").coef(), np.log(shares[:, 1:] / shares[:, :1]))


def test_the_order_of_labels_sets_the_baseline_and_the_outputs():
    rows = ROWS.assign(k=np.array(["", "é.b", 'it"s'])[ROWS["k"]])
    model = fit(rows, formula="k ~ x1 + x2", family="multinomial", labelOrder=['it"s', "", "é.b"])
    assert list(model.coef().columns) == ["", "é.b"]
    x = rows[["x1", "x2"]].to_numpy()
    scores = np.c_[np.zeros(len(x)), x @ model.coefficientMatrix.toArray().T + model.interceptVector.toArray()]
    got, plain = probabilities(model, rows), probabilities(fit(ROWS, formula="k ~ x1 + x2", family="multinomial"), ROWS)
    assert_allclose(got, special.softmax(scores, axis=1))
    assert_allclose(got, plain[:, [2, 0, 1]], rtol=1e-5)
    assert_array_equal(predict(model, rows), scores.argmax(axis=1))
    assert model.predict(x[0]) == scores[0].argmax()


def test_the_path_counts_each_classes_coefficients():
    model = fit(ROWS, formula="k ~ x1 + x2 + x3", family="multinomial", lambdas=[0.1, 0.01], elasticNetParam=1.0)
    for _, row in model.path().iterrows():
        counts = (model.at(row["lambda"]).coef().iloc[1:] != 0).sum()
        assert [row[f"nonzero[{k}]"] for k in range(3)] == counts.tolist()


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
@pytest.mark.parametrize("penalty", [{}, {"regParam": 0.01}], ids=["plain", "penalised"])
def test_sorted_rows_and_a_class_that_the_sample_lacks(family, penalty):
    rows = make_rows(3000).sort_values("k")
    rows.iloc[[0, 1500], rows.columns.get_loc("k")] = 3
    params = {"formula": "k ~ x1", "family": family, **penalty}
    assert_allclose(fit(rows, block_rows=1000, driverRows=100, **params).coef(), fit(rows, **params).coef(), atol=2e-3)


def test_descent_on_the_likelihood_finds_newtons_fit():
    params = {"formula": "k ~ x1 + x2 + g", "family": "ordinal", "link": "probit", "weightCol": "w"}
    model = fit(ROWS, solver="gradient_descent_lh", driverRows=0, **params)
    assert model.summary.solver == "gradient_descent_lh"
    assert_same_fit(model, fit(ROWS, **params), rtol=1e-5)


@pytest.mark.parametrize(
    "params",
    [{}, {"offsetCol": "o"}, {"regParam": 0.05, "elasticNetParam": 1.0}, {"lowerBounds": {"x1": -0.5}}],
    ids=str,
)
def test_squared_error_is_least_among_coefficients_of_the_same_size(params):
    params = {"formula": "k ~ x1 + x2 + x3", "family": "ordinal", "weightCol": "w", **params}
    model, start = fit(ROWS, solver="gradient_descent_sqerr", **params), fit(ROWS, **params).coef().to_numpy()
    x, w, k = design(ROWS, ["x1", "x2", "x3"]), ROWS["w"].to_numpy(), ROWS["k"].to_numpy()
    offset = ROWS["o"].to_numpy() * ("offsetCol" in params)
    scale = np.sqrt(np.diag(np.cov(x.T, aweights=w, ddof=0)))

    def z(b):
        return b[:2] + (x @ b[2:] + offset)[:, None]

    def objective(b):
        wrong = np.where(k[:, None] > np.arange(2), np.maximum(z(b), 0), np.minimum(z(b), 0))
        return w @ (wrong**2).sum(axis=1) / (2 * w.sum()) + params.get("regParam", 0) * scale @ np.abs(b[2:])

    null = fit(ROWS, formula="k ~ 1", family="ordinal", weightCol="w", offsetCol=params.get("offsetCol"))
    below = np.pad(special.expit(z(np.r_[null.coef(), 0, 0, 0])), ((0, 0), (1, 1)), constant_values=(0, 1))
    own = np.arange(len(k))
    score = (w * (1 - below[own, k] - below[own, k + 1])) @ x / w.sum()
    bounds = [(None, None)] * 2 + [(params.get("lowerBounds", {}).get("x1"), None)] + [(None, None)] * 2
    held = {"type": "eq", "fun": lambda b: score @ (b - start)[2:]}
    want = optimize.minimize(objective, start, method="SLSQP", bounds=bounds, constraints=held, tol=1e-13).x
    got = model.coef().to_numpy()
    assert_allclose(got, want, atol=2e-3)
    assert got[2] >= params.get("lowerBounds", {}).get("x1", -np.inf) - 1e-12
    assert_array_equal(predict(model, ROWS), (z(got) <= 0).sum(axis=1))
