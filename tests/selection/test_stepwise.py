import numpy as np
import pytest

from sparkglm import ParamError, SparkGLMError
from sparkglm.likelihood.kernels import Differentiate
from tests.inference.models import R, assert_named, claims, rows_of
from tests.support import assert_same_fit, dataset, diagnose, fit, predict, table

BIRTHS = {
    "formula": "low ~ age + lwt + race + smoke + ptl + ht + ui + ftv + age:ftv + smoke:ui",
    "family": "binomial",
    "categoricalCols": ["race"],
}
PRICE = {
    "formula": "Price ~ Type + Origin + DriveTrain + Horsepower + Weight + Width + RPM + Horsepower:Origin",
    "referenceLevels": {"Origin": "non-USA"},
}
COX = {"formula": "Surv(time, status) ~ trt + celltype + karno + age + prior", "family": "cox"}
CASES = {
    "backward": ("MASS/birthwt", {**BIRTHS, "selection": "backward"}),
    "forward": ("MASS/birthwt", {**BIRTHS, "selection": "forward"}),
    "bic": ("MASS/birthwt", {**BIRTHS, "selection": "both", "selectionCriterion": "BIC"}),
    "forced": (
        "MASS/birthwt",
        {**BIRTHS, "selection": "backward", "selectionCriterion": "BIC", "forcedTerms": ["age", "race"]},
    ),
    "gaussian": ("MASS/Cars93", {**PRICE, "selection": "both"}),
    "gamma": ("MASS/Cars93", {**PRICE, "selection": "backward", "family": "gamma", "link": "log"}),
    "cox": ("survival/veteran", {**COX, "selection": "backward"}),
}


@pytest.mark.parametrize("name", CASES)
def test_takes_the_steps_of_r(name):
    data, params = CASES[name]
    model, want = fit(dataset(data), block_rows=50, driverRows=0, labelStyle="r", **params), R["steps"][name]
    steps = model.selectionSteps()[1:]
    assert list(steps.action.map({"drop": "-", "add": "+"}) + steps.term) == np.atleast_1d(want["steps"]).tolist()
    assert_named(model.coef(), want["coef"], rel=1e-5)
    assert model.selectionSteps().aic.iloc[-1] == pytest.approx(model.summary.aic)


@pytest.mark.parametrize("direction", ["backward", "forward", "both"])
def test_by_significance_every_term_left_is_significant_and_no_other(direction):
    rows, params = claims(800), {"family": "quasipoisson", "offsetCol": "log"}
    rows["log"] = np.log(rows.exposure)
    model = fit(rows, formula="y ~ z + x + w + h + g + x:h", selection=direction, selectionCriterion=0.01, **params)
    assert model.terms == ["x", "h", "g"]
    assert (model.dropTerms(table(rows)).pValue < 0.01).all()
    assert_same_fit(model, fit(rows, formula="y ~ x + h + g", **params))
    assert set(model.inputTypes) == {"x", "h", "g", "log"}
    assert np.isfinite(predict(model, rows[["x", "h", "g", "log"]])).all()


def test_an_interaction_keeps_its_margins_and_a_forced_one_brings_them():
    rows = claims(400).assign(y=lambda d: d.z * (d.x - 5) + d.exposure, x=lambda d: d.x - 5)
    assert fit(rows, formula="y ~ x * z + w", selection="backward", selectionCriterion="BIC").terms == ["x", "z", "x:z"]
    assert fit(rows, formula="y ~ w * h", selection="forward", forcedTerms=["h : w"]).terms == ["w", "h", "w:h"]


def test_every_model_is_fitted_to_the_same_rows():
    rows = claims(400)
    rows.loc[:19, "z"] = np.nan
    with pytest.warns(UserWarning, match="Skipped 20"):
        model = fit(rows, formula="y ~ x + z", selection="backward", selectionCriterion="BIC")
    assert_same_fit(model, fit(rows[20:], formula="y ~ x"))


def test_selection_goes_with_other_settings():
    rows, common = claims(1500), {"family": "poisson", "foldCol": "fold", "covariance": "HC1"}
    for kept, extra in (("x + h + g", {"absorb": "g"}), ("h + s(x)", {"estimator": "GAM"}), ("0 + h + x", {})):
        model = fit(rows, formula=f"y ~ z + {kept}", selection="both", selectionCriterion="BIC", **common, **extra)
        direct = fit(rows, formula=f"y ~ {kept}", **common, **extra)
        assert_same_fit(model, direct, figures=("deviance", "cvMean"))


def test_a_step_takes_a_few_gram_matrices_however_many_terms(monkeypatch):
    rows, calls, original = claims(2000), [], Differentiate.__call__
    noise = {f"n{j}": np.random.default_rng(j).normal(size=2000) for j in range(25)}
    monkeypatch.setattr(Differentiate, "__call__", lambda *arguments: calls.append(1) or original(*arguments))
    model = fit(
        rows[["y", "x", "h"]].assign(**noise), formula="y ~ .", family="poisson", selection="backward", driverRows=0
    )
    steps = len(model.selectionSteps())
    assert steps > 10
    assert len(calls) <= 4 * steps + 6
    assert model.summary.numPasses <= 8 * steps


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"selection": "both", "family": "quasipoisson"}, "no likelihood, and so no AIC"),
        ({"selection": "both", "regParam": 1}, "no penalty or bounds"),
        ({"selection": "both", "forcedTerms": ["xx"]}, 'Did you mean "x"'),
        ({"forcedTerms": ["x"]}, "only with selection"),
    ],
)
def test_refusals(params, message):
    with pytest.raises(ParamError, match=message):
        fit(claims(50), formula="y ~ x + z", **params)


def test_a_plain_fit_has_no_steps():
    with pytest.raises(SparkGLMError, match="no steps"):
        fit(rows_of("quasi"), formula="breaks ~ wool").selectionSteps()


def test_a_vector_has_no_terms_to_choose_among():
    rows = claims(50).assign(features=lambda d: list(d[["x", "z"]].to_numpy()))
    with pytest.raises(ParamError, match='"features" is a single term'):
        fit(rows, labelCol="y", selection="backward")


@pytest.mark.parametrize("criterion", ["AIC", 0.05])
def test_a_saturated_start_is_refused(criterion):
    with pytest.raises(SparkGLMError, match="as many coefficients as rows"):
        fit(claims(3), formula="exposure ~ x + z", selection="backward", selectionCriterion=criterion)


@pytest.mark.filterwarnings("ignore:Skipped")
def test_rows_skipped_for_a_dropped_column_have_no_leverage():
    rows = claims(400)
    rows.loc[:19, "z"], rows.loc[20:39, "g"] = np.nan, None
    model = fit(rows, formula="y ~ x + z + g", selection="backward", selectionCriterion="BIC")
    assert model.terms == ["x"]
    want = diagnose(fit(rows[40:], formula="y ~ x"), rows[40:]).leverage
    np.testing.assert_allclose(diagnose(model, rows).leverage, np.r_[np.zeros(40), want])
    np.testing.assert_allclose(diagnose(model, rows[["y", "x"]][40:]).leverage, want)
