"""The λ sequence, where it ends, and the models that are made from it."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from sparkglm import ConvergenceWarning, GLMModel, ParamError, SparkGLMError
from tests.estimation.penalties.objective import FORMULA, LAWS, NUMBERS, Objective, assert_optimal, draw_rows
from tests.support import fit, linear_predictor, predict

GAUSSIAN, BINOMIAL = LAWS["gaussian"], LAWS["binomial"]
LASSO = {"formula": FORMULA, "elasticNetParam": 1}
ROWS, EVENTS = draw_rows(GAUSSIAN), draw_rows(BINOMIAL)


@pytest.fixture(scope="module")
def whole():
    return fit(ROWS, lambdaSearch=True, earlyStopping=False, **LASSO)


@pytest.mark.parametrize("alpha", [0, 0.4, 1])
@pytest.mark.parametrize("name", ["gaussian", "binomial", "poisson"])
def test_a_path_starts_at_the_smallest_lambda_that_zeroes_everything(name, alpha):
    rows, params = draw_rows(LAWS[name]), {"weightCol": "w", "penaltyFactors": {"a": 2}, "elasticNetParam": alpha}
    path = fit(rows, formula=FORMULA, family=name, lambdaSearch=True, nLambdas=3, **params).path()
    top = Objective(LAWS[name], rows, params).largest_lambda(max(alpha, 0.001))
    assert_allclose(path["lambda"], top * np.array([1, 1e-2, 1e-4]), rtol=1e-7)
    assert path.nonzero[0] == (0 if alpha else 8)


def test_a_path_with_a_free_column_starts_from_the_fit_of_that_column():
    params = {"family": "binomial", "offsetCol": "o"}
    model = fit(EVENTS, lambdaSearch=True, nLambdas=2, lambdaMinRatio=0.999, penaltyFactors={"a": 0}, **LASSO, **params)
    assert model.path().nonzero.tolist() == [1, 2]
    first, want = model.at(model.path()["lambda"][0]), fit(EVENTS, formula="y ~ a", **params)
    assert_allclose(first.coef()[:2], want.coef(), rtol=1e-6)
    assert_allclose(model.summary.nullDeviance, want.summary.nullDeviance, rtol=1e-9)


def test_a_path_is_shorter_with_fewer_rows_than_columns():
    x = np.random.default_rng(0).normal(size=(20, 30))
    lambdas = fit({"features": list(x), "label": x[:, 0]}, lambdaSearch=True, nLambdas=2).path()["lambda"]
    assert_allclose(lambdas[1] / lambdas[0], 0.01)


def test_given_lambdas_are_sorted_and_never_cut():
    lambdas = np.geomspace(1e-9, 1e-6, 8)
    assert_array_equal(fit(ROWS, lambdas=[*lambdas, lambdas[0]], **LASSO).path()["lambda"], lambdas[::-1])


def test_lambda_zero_ends_a_path_at_the_plain_fit():
    params = {"featureCols": NUMBERS, "labelCol": "y", "family": "binomial"}
    model = fit(EVENTS, lambdas=[0.1, 0], elasticNetParam=1, **params)
    assert_allclose(model.coef(), fit(EVENTS, **params).coef(), rtol=1e-5)


@pytest.mark.parametrize("rows", [ROWS, ROWS.assign(y=ROWS.a + ROWS.y / 1000)], ids=["no gain", "all explained"])
def test_early_stopping_cuts_the_whole_path_where_it_stops_explaining(rows):
    full = fit(rows, lambdaSearch=True, earlyStopping=False, **LASSO).path()
    explained = full.devianceExplained
    last = ((explained > 0.999) | (explained.diff() < 1e-5 * explained))[4:].idxmax()
    assert len(full) == 100 and 4 < last < 99
    pd.testing.assert_frame_equal(fit(rows, lambdaSearch=True, **LASSO).path(), full[: last + 1])


@pytest.mark.parametrize("driver_rows", [None, 0])
def test_max_active_and_max_ever_active_differ_once_a_column_leaves(driver_rows):
    random = np.random.default_rng(0)
    x = random.normal(size=(400, 5))
    # The last column stands in for the first two until both are in.
    x[:, 4] = x[:, 0] + x[:, 1] + 0.9 * x[:, 4]
    rows = {"features": list(x), "label": x @ [1, 1, 0.05, 0, -0.05]}
    params = {"lambdas": np.geomspace(2, 0.025, 14), "elasticNetParam": 1}
    model = fit(rows, **params)
    active = np.array([model.at(lam).coefficients.toArray() != 0 for lam in params["lambdas"]])
    now, ever = active.sum(axis=1), np.logical_or.accumulate(active).sum(axis=1)
    assert now.max() == 3 and ever.max() == 4
    for name, counts, most in [("maxActive", now, 2), ("maxActive", now, 3), ("maxEverActive", ever, 3)]:
        path = fit(rows, driverRows=driver_rows, **params, **{name: most}).path()
        assert path.nonzero.tolist() == now[np.maximum.accumulate(counts) <= most].tolist()


@pytest.mark.parametrize("driver_rows", [None, 0])
def test_each_alpha_has_the_path_that_it_would_have_alone(driver_rows):
    params = {"formula": FORMULA, "family": "binomial", "lambdaSearch": True, "nLambdas": 5, "foldCol": "fold"}
    model = fit(EVENTS, alphas=[0, 0.5, 1], driverRows=driver_rows, **params)
    alone = pd.concat([fit(EVENTS, elasticNetParam=a, **params).path() for a in (0, 0.5, 1)], ignore_index=True)
    pd.testing.assert_frame_equal(model.path(), alone, rtol=1e-5)
    best = alone.loc[alone.cvMean.idxmin()]
    assert_allclose([model.summary.chosenLambda, model.summary.chosenAlpha], [best["lambda"], best.alpha])
    assert_optimal(model, Objective(BINOMIAL, EVENTS, {}))


def test_with_no_held_out_rows_the_last_lambda_is_chosen(whole):
    summary = whole.summary
    assert summary.chosenLambda == summary.lambdaMin == whole.path()["lambda"].iloc[-1]
    assert np.isnan([summary.lambda1se, summary.cvMean, summary.validationMean]).all()


def test_a_penalised_summary_has_no_p_values_and_says_why(whole):
    assert whole.coefTable()[["stdError", "pValue"]].isna().all().all()
    text = str(whole.summary)
    assert "Pr(>" not in text and "p-values" in text


def test_at_interpolates_between_two_lambdas(whole):
    high, low = whole.path()["lambda"][[10, 11]]
    model = whole.at(0.25 * high + 0.75 * low)
    assert_allclose(model.coef(), 0.25 * whole.at(high).coef() + 0.75 * whole.at(low).coef())
    assert model.summary.chosenLambda == 0.25 * high + 0.75 * low


def test_at_above_a_lasso_path_is_the_mean(whole):
    assert_allclose(predict(whole.at(100), ROWS), ROWS.y.mean())


def test_at_off_the_path_needs_the_rows(whole):
    with pytest.raises(ParamError, match=r"outside the path.*data=df"):
        whole.at(1e-12)
    with pytest.raises(ParamError, match="outside the path"):
        fit(ROWS, formula=FORMULA, lambdas=[1, 0.1]).at(2)
    with pytest.raises(ParamError, match=r"no alpha=0\.5"):
        whole.at(0.1, alpha=0.5)


@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_at_has_the_summary_of_a_direct_fit(name):
    rows = draw_rows(LAWS[name])
    got = fit(rows, family=name, lambdas=[0.3, 0.05, 0.001], **LASSO).at(0.05).summary
    want = fit(rows, family=name, regParam=0.05, **LASSO).summary
    for figure in ("deviance", "nullDeviance", "rank", "dispersion", "logLikelihood", "aic"):
        assert_allclose(getattr(got, figure), getattr(want, figure), rtol=1e-6, err_msg=figure)


def test_an_interpolated_model_reports_its_own_deviance_or_none():
    model = fit(ROWS, lambdas=[0.3, 0.001], **LASSO).at(0.15)
    deviance = model.summary.deviance
    assert np.isnan(deviance) or deviance == pytest.approx(np.sum((ROWS.y - predict(model, ROWS)) ** 2), rel=1e-4)


def test_with_coefficients_changes_those_named_and_keeps_the_rest(whole):
    before = whole.coef()
    edited = whole.withCoefficients({"a": 2.0, "g=q": -1.0})
    change = (2 - before["a"]) * ROWS.a + (-1 - before["g=q"]) * (ROWS.g == "q")
    assert_allclose(predict(edited, ROWS), predict(whole, ROWS) + change)
    assert whole.coef().equals(before)
    assert not edited.hasSummary
    with pytest.raises(SparkGLMError, match="no path"):
        edited.path()


def test_with_coefficients_sets_the_threshold_of_the_copy():
    model = fit(EVENTS, formula="y ~ a", family="binomial")
    assert (model.withCoefficients({}, threshold=0.2).getThreshold(), model.getThreshold()) == (0.2, 0.5)


@pytest.mark.parametrize("penalty", [{}, {"lambdas": [0.05, 0.01], "elasticNetParam": 1}])
def test_prior_moves_every_intercept_by_the_log_odds_ratio(penalty):
    params = {"formula": FORMULA, "family": "binomial", "weightCol": "w", **penalty}
    moved, plain = fit(EVENTS, prior=0.02, **params), fit(EVENTS, **params)
    move = special.logit(0.02) - special.logit(np.average(EVENTS.y, weights=EVENTS.w))
    for got, want in [(moved, plain), *((moved.at(lam), plain.at(lam)) for lam in penalty.get("lambdas", []))]:
        assert_allclose(linear_predictor(got, EVENTS), linear_predictor(want, EVENTS) + move)


@pytest.mark.parametrize("driver_rows", [None, 0])
def test_obj_reg_replaces_one_over_the_total_weight(driver_rows):
    params = {"formula": FORMULA, "family": "binomial", "weightCol": "w", "elasticNetParam": 0.5}
    model = fit(EVENTS, objReg=0.5, regParam=4, driverRows=driver_rows, **params)
    assert Objective(BINOMIAL, EVENTS, params).violation(model, 4 / 0.5 / EVENTS.w.sum(), 0.5) < 1e-6


def test_initial_values_are_the_start_and_do_not_move_the_optimum():
    params = {"family": "binomial", "regParam": 0.01, "driverRows": 0, **LASSO}
    cold = fit(EVENTS, **params)
    warm, far = (fit(EVENTS, initialValues=start, **params) for start in (cold.coef().to_dict(), {"a": -8, "g": 3}))
    assert warm.summary.numPasses < cold.summary.numPasses
    assert_allclose([warm.coef(), far.coef()], [cold.coef()] * 2, atol=1e-6)
    with pytest.warns(ConvergenceWarning):
        unmoved = fit(EVENTS, initialValues={"a": 0.5, "(Intercept)": -1}, maxIter=0, **params)
    assert_allclose(unmoved.coef(), [-1, 0.5, *[0] * 7], atol=1e-12)


@pytest.mark.parametrize(
    ("size", "alpha"),
    [(300, 1), (300, 0.5), (300, 0), (100, 0.5)],
)
def test_auto_is_the_lambda_of_h2o(size, alpha):
    rows = ROWS[:size]
    ratio = (1e-4 if size // 16 > 8 else 1e-2) * (1 if alpha else 1e-2)
    want = 10 * ratio * Objective(GAUSSIAN, rows, {}).largest_lambda(max(alpha, 0.01))
    model = fit(rows, formula=FORMULA, regParam="auto", elasticNetParam=alpha)
    assert_allclose(model.summary.chosenLambda, want, rtol=1e-7)
    assert_optimal(model, Objective(GAUSSIAN, rows, {}))


def test_a_gaussian_path_with_folds_and_alphas_takes_one_pass():
    params = {"weightCol": "w", "offsetCol": "o", "nFolds": 5, "alphas": [0.5, 1], "nLambdas": 20}
    model = fit(ROWS, formula=FORMULA, lambdaSearch=True, driverRows=0, computeMetrics=False, **params)
    assert model.summary.numPasses == 1


def test_a_logistic_path_with_folds_takes_at_most_eight_passes():
    params = {"family": "binomial", "lambdaSearch": True, "elasticNetParam": 0.5, "nFolds": 5, "driverRows": 750}
    assert 0 < fit(draw_rows(BINOMIAL, size=6000), formula=FORMULA, **params).summary.numPasses <= 8


def test_a_path_survives_json():
    rows = EVENTS.assign(held=np.arange(300) % 7 == 0)
    params = {"foldCol": "fold", "validationIndicatorCol": "held", "lambdaRule": "1se", "alphas": [0.5, 1]}
    model = fit(rows, formula=FORMULA, family="binomial", lambdaSearch=True, nLambdas=10, **params)
    state, arrays = model._state()
    loaded = model._copyValues(GLMModel._from_state(json.loads(json.dumps(state)), arrays)._resetUid(model.uid))
    pd.testing.assert_frame_equal(loaded.path(), model.path(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.foldMetrics(), model.foldMetrics(), check_exact=True)
    assert_array_equal(predict(loaded.at(0.01, alpha=0.5), rows), predict(model.at(0.01, alpha=0.5), rows))
    assert loaded.summary.toDict() == model.summary.toDict()
    assert str(loaded.summary) == str(model.summary)


def test_with_an_offset_the_first_lambda_still_zeroes_everything():
    rows = draw_rows(BINOMIAL, size=1000).assign(held=lambda rows: rows.e > 2)
    params = {"weightCol": "w", "offsetCol": "o", "validationIndicatorCol": "held", "elasticNetParam": 0.8}
    model = fit(rows, formula=FORMULA, family="binomial", lambdaSearch=True, nLambdas=2, **params)
    assert model.path().nonzero[0] == 0


@pytest.mark.parametrize(("alpha", "effect"), [(0, 10), (1, 30)])
def test_a_strong_free_column_does_not_end_the_path(alpha, effect):
    params = {"lambdaSearch": True, "nLambdas": 50, "elasticNetParam": alpha, "penaltyFactors": {"d": 0}}
    strong, weak = (fit(ROWS.assign(y=ROWS.y + size * ROWS.d), formula=FORMULA, **params) for size in (effect, 0))
    assert_allclose(strong.summary.deviance, weak.summary.deviance, rtol=0.01)
