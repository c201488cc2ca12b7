"""Fits against the optimality conditions of likelihoods that are written independently."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sparkglm import GLMModel
from tests.families.models import MODELS, design, gradient, loss_of, make_rows
from tests.support import assert_same_fit, fit, linear_predictor, predict

ROWS = make_rows()
MAIN = ["multinomial", "logit", "mgaussian", "efron", "negativebinomial"]


def fit_model(name, rows=ROWS, **params):
    return fit(rows, block_rows=90, **{"weightCol": "w", **MODELS[name], **params})


def assert_optimal(name, model, lam=0.0, alpha=0.0, grouped=False, tol=2e-5):
    coef, w = model.coef(), ROWS["w"].to_numpy()
    x, b = design(ROWS, coef.index), coef.to_numpy()
    slope = gradient(loss_of(name, ROWS, coef.index), b).reshape(len(b), -1) / w.sum()
    scale = np.where(coef.index.str.startswith("x"), np.sqrt(np.diag(np.cov(x.T, aweights=w, ddof=0))), 1)[:, None]
    strength = lam * coef.index.str.match("x|g=").astype(float)[:, None]
    b = b.reshape(len(b), -1) * scale
    slope = slope / scale + strength * (1 - alpha) * b

    def size(values):
        return np.linalg.norm(values, axis=1, keepdims=True) if grouped else np.abs(values)

    active = size(slope + strength * alpha * b / np.maximum(size(b), 1e-300))
    assert np.where(size(b) > 0, active, size(slope) - strength * alpha).max() < tol
    assert model.summary.converged


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("params", [{}, {"driverRows": 0}, {"solver": "l_bfgs"}], ids=str)
def test_the_unpenalised_gradient_vanishes(name, params):
    assert_optimal(name, fit_model(name, **params))


@pytest.mark.parametrize("name", ["multinomial", "logit", "probit", "cloglog", "efron", "breslow"])
def test_the_covariance_inverts_the_hessian(name):
    model = fit_model(name, driverRows=0)
    coef = model.coef()
    loss, b = loss_of(name, ROWS, coef.index), coef.to_numpy().T
    hessian = gradient(lambda at: gradient(lambda inner: loss(inner.T), at, 1e-4), b, 1e-4).reshape(b.size, -1)
    assert_allclose(np.linalg.inv(model.vcov()), hessian, rtol=1e-4, atol=1e-3)
    assert model.summary.logLikelihood == pytest.approx(-loss(b.T), rel=1e-9)


@pytest.mark.parametrize("name", [*MAIN, "grouped", "cloglog", "breslow"])
@pytest.mark.parametrize(
    ("solver", "alpha", "driver_rows"),
    [("auto", 1.0, None), ("irlsm", 0.0, 0), ("coordinate_descent", 0.5, 0), ("l_bfgs", 0.7, None)],
)
def test_the_kkt_conditions_hold(name, solver, alpha, driver_rows):
    grouped = name in ("grouped", "mgaussian")
    name, own = ("multinomial", {"grouped": True}) if name == "grouped" else (name, {})
    model = fit_model(name, regParam=0.04, elasticNetParam=alpha, solver=solver, driverRows=driver_rows, **own)
    assert_optimal(name, model, 0.04, alpha, grouped, tol=2e-4)


def test_an_ordinal_path_starts_with_no_slopes():
    for seed in range(4):
        model = fit_model("logit", make_rows(seed=seed), lambdaSearch=True, nLambdas=2, elasticNetParam=1.0)
        assert model.path()["nonzero"][0] == 0


@pytest.mark.parametrize("name", MAIN)
def test_a_path_starts_where_the_first_coefficient_is_about_to_enter(name):
    model = fit_model(name, lambdaSearch=True, nLambdas=4, lambdaMinRatio=0.9, elasticNetParam=1.0, earlyStopping=False)
    path = model.path()
    assert path["nonzero"][1] > 0
    assert path["nonzero"][0] == 0
    for lam in path["lambda"][:2]:
        assert_optimal(name, model.at(lam), lam, 1.0, name == "mgaussian", tol=2e-4)


@pytest.mark.parametrize("name", MAIN)
@pytest.mark.parametrize("penalty", [{}, {"lambdas": [0.1, 0.02], "elasticNetParam": 0.5}], ids=["plain", "path"])
def test_a_start_from_a_sample_changes_nothing(name, penalty):
    rows = make_rows(700, seed=1)
    got, want = (fit(rows, **MODELS[name], **penalty, driverRows=most) for most in (350, None))
    assert got.summary.numPasses > 0
    assert_allclose(got.coef(), want.coef(), atol=1e-3 if penalty else 1e-5)


@pytest.mark.parametrize("name", MAIN)
@pytest.mark.parametrize("penalty", [{}, {"regParam": 0.03, "elasticNetParam": 0.5}], ids=["plain", "penalised"])
def test_folds_equal_direct_fits(name, penalty):
    model = fit_model(name, foldCol="fold", driverRows=0, **penalty)
    held, trained = ROWS[ROWS["fold"] == 1], ROWS[ROWS["fold"] != 1]
    direct = fit_model(name, trained, **penalty).coef()
    b = direct.to_numpy()
    assert_allclose(model._fitted.fold_fits.coefficients[1], b.ravel(), atol=1e-3 if penalty else 1e-5)
    if name in ("multinomial", "logit", "mgaussian"):
        score = 2 * loss_of(name, held, direct.index)(b) / held["w"].sum()
        assert model.foldMetrics()["meanDeviance"][1] == pytest.approx(score, rel=1e-4)


@pytest.mark.parametrize("name", MAIN)
def test_frequencies_equal_repeated_rows_and_weight_zero_no_row(name):
    rows = ROWS.assign(w=ROWS["w"] * (ROWS.index % 7 > 0))
    repeated = rows.loc[rows.index.repeat(rows["f"])].query("w > 0")
    assert_same_fit(fit_model(name, rows, frequencyCol="f"), fit_model(name, repeated), rtol=1e-5)


@pytest.mark.parametrize("name", MAIN)
def test_a_repeated_column_is_aliased_and_a_shifted_one_keeps_its_slope(name):
    rows = ROWS.assign(x2=ROWS["x2"] + 1e7, z=ROWS["x1"] - ROWS["x3"])
    got = fit_model(name, rows, formula=MODELS[name]["formula"] + " + z").coefTable()
    want = fit_model(name).coefTable().filter(regex="x|g=", axis=0)
    assert list(got.index[got["aliased"]]) == list(got.filter(regex="z$", axis=0).index)
    assert_allclose(got.loc[want.index, ["estimate", "stdError"]], want[["estimate", "stdError"]], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", MAIN)
@pytest.mark.parametrize("penalty", [{}, {"lambdas": [0.1, 0.02], "foldCol": "fold"}], ids=["plain", "path"])
def test_a_model_survives_json(name, penalty):
    model = fit_model(name, **penalty, **({"theta": None} if name == "negativebinomial" else {}))
    state, arrays = model._state()
    loaded = model._copyValues(GLMModel._from_state(json.loads(json.dumps(state)), arrays)._resetUid(model.uid))
    assert_array_equal(predict(loaded, ROWS), predict(model, ROWS))
    assert_array_equal(linear_predictor(loaded, ROWS), linear_predictor(model, ROWS))
    assert loaded.summary.toDict() == model.summary.toDict()
    assert str(loaded.summary) == str(model.summary)
    if name == "efron":
        pd.testing.assert_frame_equal(loaded.baselineHazard(), model.baselineHazard(), check_exact=True)
