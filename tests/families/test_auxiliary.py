"""θ, the Tweedie power and the dispersion against R. figures.R writes the figures."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparkglm import ConvergenceWarning
from tests.families.models import make_rows
from tests.support import dataset, fit

FIGURES = json.loads(Path(__file__).with_name("figures.json").read_text())


def assert_agrees(model, want):
    assert model.summary.converged
    assert_allclose(model.coef(), want["coef"], rtol=1e-5)
    assert_allclose(model.coefTable()["stdError"], want["stdError"], rtol=1e-5)
    assert {name: getattr(model.summary, name) for name in want["summary"]} == pytest.approx(want["summary"], rel=1e-5)


@pytest.mark.parametrize(("link", "driver_rows"), [("log", None), ("log", 100), ("sqrt", 0)])
def test_theta_agrees_with_glm_nb(link, driver_rows):
    rows = dataset("MASS/quine").assign(w=lambda rows: 1 + (rows.index + 1) % 3)
    params = {"family": "negativebinomial", "link": link, "weightCol": "w", "driverRows": driver_rows}
    assert_agrees(fit(rows, formula="Days ~ Eth + Age", **params), FIGURES["theta"][link])


@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("auto", {"variancePower": "auto"}),
        ("auto", {"variancePower": "auto", "driverRows": 100}),
        ("given", {"variancePower": 1.3, "linkPower": 0, "dispersionMethod": "ml"}),
    ],
)
def test_tweedie_agrees_with_the_profile_likelihood(name, params):
    model = fit(dataset("MASS/quine"), formula="Days ~ Eth + Age", family="tweedie", **params)
    assert_agrees(model, FIGURES["tweedie"][name])


def test_the_gamma_dispersion_agrees_with_gamma_shape():
    params = {"formula": "time ~ karno", "family": "gamma", "link": "log", "dispersionMethod": "ml"}
    assert_agrees(fit(dataset("survival/veteran"), **params), FIGURES["gamma"])


def test_counts_that_are_not_overdispersed_get_poissons_fit_and_a_warning():
    rows = make_rows()
    with pytest.warns(ConvergenceWarning, match='theta ran to its limit.*family="poisson"'):
        model = fit(rows, formula="f ~ x1", family="negativebinomial")
    assert_allclose(model.coef(), fit(rows, formula="f ~ x1", family="poisson").coef(), atol=1e-5)


def test_a_penalised_fit_is_the_one_at_its_own_theta():
    rows, params = make_rows(), {"formula": "n ~ x1 + x2", "family": "negativebinomial", "regParam": 0.1}
    model = fit(rows, **params)
    theta = model.summary.theta
    assert_allclose(model.coef(), fit(rows, theta=theta, **params).coef(), atol=1e-4)
    held = rows.assign(eta=model.intercept + rows[["x1", "x2"]].to_numpy() @ np.array(model.coefficients))
    best = fit(held, formula="n ~ 0 + offset(eta)", family="negativebinomial").summary.theta
    assert theta == pytest.approx(best, rel=2e-3)


def test_huge_counts_are_gamma():
    rows = make_rows()
    rows["n"] = np.round(np.random.default_rng(0).gamma(2, 1e11 * np.exp(rows["x1"])))
    model = fit(rows, formula="n ~ x1", family="negativebinomial")
    gamma = fit(rows, formula="n ~ x1", family="gamma", link="log", dispersionMethod="ml")
    assert model.summary.theta == pytest.approx(1 / gamma.summary.dispersion, rel=1e-5)
    assert model.summary.logLikelihood == pytest.approx(gamma.summary.logLikelihood, rel=1e-9)
