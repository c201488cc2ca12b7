"""Links that do not keep the mean in range. Unless a test says otherwise, values are R's, by a barrier method."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparkglm.errors import ConvergenceWarning, DataError, SeparationWarning, SparkGLMWarning
from tests.support import dataset, fit, predict, table

INFERT = {"formula": "case ~ spontaneous + induced + age + parity", "family": "binomial", "link": "log"}
TRIPS = {
    "formula": "trips ~ quality + ski + income + userfee + costC + costS + costH",
    "family": "poisson",
    "link": "identity",
}
OZONE = {"formula": "Ozone ~ Temp + Wind", "family": "poisson", "link": "identity"}


def fit_on_boundary(rows, **params):
    with pytest.warns(ConvergenceWarning, match="optimum is on the boundary") as caught:
        model = fit(rows, **params)
    assert len(caught) == 1
    assert model.summary.converged
    return model


def fit_quietly(rows, **params):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SparkGLMWarning)
        return fit(rows, **params)


@pytest.mark.parametrize("driver_rows", [None, 0, 100])
def test_log_binomial(driver_rows):
    rows = dataset("MASS/biopsy").dropna()
    with pytest.warns(SparkGLMWarning, match="on the boundary.*Standard errors.*do not hold"):
        model = fit(rows, formula="class ~ V1 + V3 + V6", family="binomial", link="log", driverRows=driver_rows)
    assert model.summary.converged
    assert model.summary.deviance == pytest.approx(415.7447, abs=1e-4)
    assert predict(model, rows).max() <= 1


@pytest.mark.parametrize("solver", ["auto", "l_bfgs", "coordinate_descent"])
def test_no_probability_is_above_one(solver):
    rows = dataset("datasets/infert")
    model = fit_on_boundary(rows, solver=solver, **INFERT)
    assert model.summary.deviance == pytest.approx(258.1606, abs=1e-4)
    assert predict(model, rows).max() <= 1


def test_identity_poisson():
    model = fit_on_boundary(dataset("AER/RecreationDemand"), **TRIPS)
    assert model.summary.deviance == pytest.approx(2435.838, abs=1e-3)
    # R's glm, whose least fitted mean is 3e-12.
    ships = fit_on_boundary(dataset("MASS/ships"), formula="incidents ~ type + year", family="poisson", link="identity")
    assert ships.summary.deviance == pytest.approx(263.75564484, 1e-7)


def test_optima_just_inside_the_boundary():
    diamonds = fit(dataset("ggplot2/diamonds")[::100], formula="price ~ carat", family="inversegaussian")
    assert diamonds.summary.deviance == pytest.approx(0.1889054, abs=1e-7)
    assert_allclose(diamonds.coef(), [1.3362007e-7, -4.3951469e-8], rtol=1e-6)
    ozone = fit(dataset("datasets/airquality").dropna(), **OZONE)
    assert ozone.summary.converged
    assert_allclose(ozone.coef(), [-55.62352, 1.429349, -1.355220], rtol=1e-6)


def test_a_level_with_no_events_gets_a_mean_of_zero():
    rows = {"g": list("aaaabbbbcccc"), "y": [0, 1, 0, 1, 1, 1, 0, 1, 0, 0, 0, 0]}
    model = fit_on_boundary(rows, formula="y ~ g", family="poisson", link="identity")
    assert_allclose(predict(model, {"g": list("abc")}), [0.5, 0.75, 0], atol=1e-7)


@pytest.mark.parametrize("times", [1e-6, 1e7])
def test_the_number_of_rows_does_not_move_the_optimum(times):
    rows = dataset("datasets/infert")
    many = fit_on_boundary(rows.assign(w=times), weightCol="w", **INFERT)
    assert_allclose(many.coef(), fit_on_boundary(rows, **INFERT).coef(), atol=1e-6)


def test_an_offset_that_puts_the_constant_out_of_range():
    # The likelihood rises with the intercept until the first row's probability is 1.
    rows = {"y": [1, 1, 0, 1], "o": [3.0, 0, 0, 0]}
    model = fit_on_boundary(rows, formula="y ~ offset(o)", family="binomial", link="log")
    assert_allclose(model.coef(), [-3], atol=1e-7)


def test_no_coefficients_are_feasible():
    with pytest.raises(DataError, match="valid mean"):
        fit({"y": [1, 2, 3], "x": [-1.0, 1, 2]}, formula="y ~ 0 + x", family="poisson", link="identity")


def test_separation_beside_the_boundary_names_both():
    rows = {"g": list("aaaabbbbcccc"), "y": [0, 1, 0, 1, 1, 1, 1, 1, 0, 0, 0, 0]}
    with pytest.warns(SparkGLMWarning) as caught:
        model = fit(rows, formula="y ~ g", family="binomial", link="log")
    assert [type(w.message) for w in caught] == [SeparationWarning, ConvergenceWarning]
    assert_allclose(predict(model, {"g": list("abc")}), [0.5, 1, 0], atol=1e-5)


def test_an_absorbed_factor_gives_the_same_fit():
    rows, params = dataset("MASS/ships"), {"family": "poisson", "link": "identity"}
    absorbed = fit_on_boundary(rows, formula="incidents ~ type + year", absorb="type", **params)
    assert absorbed.summary.deviance == pytest.approx(263.75564484, 1e-7)


def test_each_fold_reaches_its_own_optimum():
    rows = dataset("datasets/infert").assign(fold=np.arange(248) % 2)
    folds = fit_quietly(rows, foldCol="fold", **INFERT)._current().fold_fits
    for fold in (0, 1):
        assert_allclose(folds.coefficients[fold], fit_quietly(rows[rows.fold != fold], **INFERT).coef(), atol=1e-6)


def test_a_path_ends_at_the_unpenalised_optimum():
    rows = dataset("datasets/infert")
    model = fit_on_boundary(rows, lambdas=[0.1, 0.01, 1e-9], elasticNetParam=1, **INFERT)
    assert model.summary.deviance == pytest.approx(258.1606, abs=1e-4)


def test_a_smooth_held_to_a_line_and_one_that_is_free():
    rows, params = dataset("MASS/biopsy").dropna(), {"estimator": "GAM", "family": "binomial", "link": "log"}
    line = fit_on_boundary(rows, formula="class ~ s(V1, k=5, sp=1e9) + V3 + V6", **params)
    assert line.summary.deviance == pytest.approx(415.7447, abs=1e-3)
    curve = fit_on_boundary(rows, formula="class ~ s(V1, k=5) + V3 + V6", **params)
    assert curve.summary.deviance < 415
    assert predict(curve, rows).max() <= 1


def test_dropping_a_term_refits_under_the_constraints():
    rows = dataset("datasets/infert")
    dropped = fit_on_boundary(rows, **INFERT).dropTerms(table(rows))
    smaller = fit_quietly(rows, **{**INFERT, "formula": "case ~ spontaneous + induced + parity"})
    assert dropped.loc["age", "deviance"] == pytest.approx(smaller.summary.deviance, 1e-7)


def test_a_fit_cut_short_does_not_claim_convergence():
    with pytest.warns(SparkGLMWarning, match="did not converge"):
        assert not fit(dataset("datasets/infert"), maxIter=10, **INFERT).summary.converged


def test_a_loss_that_is_linear_in_a_coefficient_is_not_separation():
    # V4 is 1 just where period is 4, so the mean falls to 0 at period 1 and is 1/6 a period.
    rows = dataset("MASS/epil")
    model = fit_on_boundary(rows, formula="V4 ~ subject + period + base + y", family="poisson", link="identity")
    assert model.summary.deviance <= 2 * 59 * np.log(2) + 1e-6


def test_lambdas_that_cross_validation_cannot_score_are_named():
    params = {"lambdas": [5, 0.05], "nFolds": 5, "elasticNetParam": 1}
    with pytest.warns(ConvergenceWarning, match="not finite at lambda 0.05,"):
        assert fit(dataset("datasets/airquality").dropna(), **OZONE, **params).summary.chosenLambda == 5


def test_a_lasso_where_fisher_scoring_oscillates():
    params = {"formula": "income ~ education + women", "family": "negativebinomial", "link": "identity", "theta": 1.5}
    rows = dataset("carData/Prestige")
    assert_allclose(
        fit(rows, regParam=1e-13, elasticNetParam=1, **params).coef(), fit(rows, **params).coef(), rtol=1e-4
    )
