"""Smooths beyond one mean a row. The figures are mgcv's, with bs="cr" and the same k and sp."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import dataset, fit, linear_predictor, predict, probabilities


@pytest.fixture(scope="module")
def births():
    return dataset("MASS/birthwt")


@pytest.mark.parametrize("rows", [None, 0])
def test_cox_as_cox_ph(rows):
    veterans = dataset("survival/veteran")
    veterans["time"] = veterans["time"] + np.arange(1, 138) / 1000
    formula = "Surv(time, status) ~ trt + s(karno, k=5, sp=20)"
    model = fit(veterans, estimator="GAM", formula=formula, family="cox", driverRows=rows)
    assert_allclose(linear_predictor(model, veterans)[:2], [-0.015745745168, -0.253442982922], rtol=1e-6)
    assert model.summary.edf == pytest.approx(3.6813617626, rel=1e-6)


def test_multinomial_as_multinom(births):
    model = fit(births, estimator="GAM", formula="race ~ s(lwt, k=5, sp=3)", family="multinomial")
    first = [0.59343873226, 0.27780611788, 0.12875514986]
    assert_allclose(probabilities(model, births)[0], first, rtol=1e-6)
    assert model.summary.edf == pytest.approx(7.5379521669, rel=1e-6)
    assert model.smoothTable()["maxEdf"].tolist() == [4, 4]
    effects = model.partialEffect("s(lwt)", at=[births["lwt"][0]]).set_index("outcome")["effect"]
    assert_allclose(effects + model.coef().loc["(Intercept)"], np.log(first[1:]) - np.log(first[0]), rtol=1e-6)


def test_negative_binomial_as_negbin(births):
    model = fit(births, estimator="GAM", formula="ftv ~ s(age, k=5, sp=3)", family="negativebinomial", theta=2)
    assert_allclose(predict(model, births)[:3], [0.64611237937, 1.49878580291, 0.66424107847], rtol=1e-6)


def test_several_responses_as_one_gam_each(births):
    model = fit(births, estimator="GAM", formula="cbind(bwt, age) ~ s(lwt, k=5, sp=3)", family="mgaussian")
    want = [[3024.4266574, 25.165127516], [3056.2968063, 24.646507163]]
    assert_allclose(predict(model, births)[:2], want, rtol=1e-8)


def test_two_ordered_classes_as_the_binomial(births):
    model = fit(births, estimator="GAM", formula="low ~ s(lwt, k=5, sp=3)", family="ordinal")
    assert_allclose(probabilities(model, births)[:3, -1], [0.22314717827, 0.24919317494, 0.38974600832], rtol=1e-6)


def test_the_curves_of_a_penalised_multinomial_do_not_depend_on_the_order_of_the_classes(births):
    params = {"estimator": "GAM", "formula": "race ~ smoke + s(lwt, k=5, sp=3)", "family": "multinomial"}
    first, second = (
        fit(births, regParam=0.02, labelOrder=order, **params).partialEffect("lwt", at=[120]).set_index("outcome")
        for order in ([1, 2, 3], [3, 1, 2])
    )
    assert_allclose(first.sort_index(), second.sort_index(), rtol=1e-4)
    assert first["effect"].sum() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("family", "label"),
    [("multinomial", "y"), ("ordinal", "y"), ("cox", "Surv(t, e)"), ("mgaussian", "cbind(a, b)")],
)
def test_cross_validation_finds_a_curve_and_flattens_noise(family, label):
    random = np.random.default_rng(0)
    x, z = random.uniform(size=(2, 1500))
    signal = 2 * np.sin(7 * x)
    rows = {"x": x, "z": z, "y": np.digitize(signal + random.logistic(size=1500), [-1, 1]), "e": np.ones(1500)}
    rows |= {"t": random.exponential(np.exp(-signal)), "a": signal + random.normal(size=1500)}
    rows["b"] = random.normal(size=1500) - signal
    # Cross-validation undersmooths noise on some splits, so the folds are fixed.
    rows["fold"] = np.argsort(np.random.default_rng(0).permutation(1500)) % 5
    model = fit(rows, estimator="GAM", formula=f"{label} ~ s(x) + s(z)", family=family, smoothing="cv", foldCol="fold")
    edf = model.smoothTable()["edf"]
    assert edf.filter(like="s(x)").min() > 4.5 > edf.filter(like="s(z)").max()
