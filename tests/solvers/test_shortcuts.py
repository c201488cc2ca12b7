"""The sample saves passes, and leaves the answer as it is."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn import metrics

from sparkglm import SeparationWarning
from sparkglm.solvers.shortcuts import SolverShortcuts
from tests.support import assert_same_fit, fit, predict

SIZE, SAMPLE = 120_000, 10_000


def draw():
    rng = np.random.default_rng(3)
    zipf = np.arange(1, 61) ** -0.9
    level, x, z = rng.choice(60, SIZE, p=zipf / zipf.sum()), rng.normal(size=SIZE), rng.random(SIZE)
    eta = 0.3 * rng.normal(size=60)[level] + 0.2 * x - 1.5
    exposure = rng.uniform(0.1, 1, SIZE)
    return pd.DataFrame(
        {
            "level": [f"L{i:02d}" for i in level],
            "x": x,
            "z": z,
            "exposure": exposure,
            "claims": rng.poisson(exposure * np.exp(eta)),
            "event": rng.random(SIZE) < expit(eta + np.sin(6 * z)),
            "cost": rng.gamma(2, np.exp(eta)),
            "grade": np.digitize(eta + rng.logistic(size=SIZE), [-2, -1]),
        }
    )


ROWS = draw()
CLAIMS = {"formula": "claims ~ level + x + offset(log(exposure))", "family": "poisson"}
MODELS = [
    (CLAIMS, 4),
    ({"formula": "event ~ x + z", "family": "binomial"}, 3),
    ({"formula": "cost ~ level + x", "family": "gamma", "link": "log"}, 3),
    ({"formula": "grade ~ x + z", "family": "multinomial"}, 3),
    ({"formula": "event ~ x + s(z)", "family": "binomial", "estimator": "GAM"}, 3),
]


@pytest.mark.parametrize(("params", "passes"), MODELS, ids=[params["formula"] for params, _ in MODELS])
def test_few_passes_reach_the_fit_that_the_driver_finds(params, passes):
    guided, plain = fit(ROWS, driverRows=SAMPLE, **params), fit(ROWS, **params)
    assert_same_fit(guided, plain)
    pd.testing.assert_frame_equal(guided.summary.metrics(), plain.summary.metrics(), rtol=1e-6)
    assert guided.summary.numPasses <= passes


def test_bent_steps_save_a_pass_on_rare_levels(monkeypatch):
    corrected = fit(ROWS, driverRows=SAMPLE, **CLAIMS).summary.numPasses
    monkeypatch.setattr(SolverShortcuts, "corrected", lambda self, point, step, shape: step)
    assert corrected < fit(ROWS, driverRows=SAMPLE, **CLAIMS).summary.numPasses


def test_metrics_ride_on_the_last_pass():
    on, off = (fit(ROWS, driverRows=SAMPLE, computeMetrics=flag, **CLAIMS) for flag in (True, False))
    assert on.summary.numPasses == off.summary.numPasses
    want = metrics.mean_absolute_error(ROWS["claims"], predict(on, ROWS))
    assert on.summary.metrics().loc["mae"].item() == pytest.approx(want, rel=1e-7)


def test_metrics_wait_for_the_last_step_of_a_rough_fit():
    model = fit(ROWS, driverRows=SAMPLE, tol=1e-3, **CLAIMS)
    want = metrics.mean_absolute_error(ROWS["claims"], predict(model, ROWS))
    assert model.summary.metrics().loc["mae"].item() == pytest.approx(want, rel=1e-12)


def test_a_level_without_events_is_still_reported():
    rows = ROWS.assign(claims=ROWS["claims"].where(ROWS["level"] != "L40", 0))
    with pytest.warns(SeparationWarning, match="level=L40"):
        fit(rows, driverRows=SAMPLE, **CLAIMS)


def draw_large():
    rng = np.random.default_rng(5)
    x = rng.normal(size=(400_000, 8))
    eta = x[:, :3] @ [0.5, -0.3, 0.1] - 0.2
    columns = {"event": rng.random(len(x)) < expit(eta), "cost": rng.gamma(1.5, np.exp(eta))}
    return pd.DataFrame(x, columns=list("abcdefgh")).assign(**columns)


@pytest.mark.parametrize(("label", "family"), [("event", "binomial"), ("cost", "gamma")])
def test_two_passes_are_enough_for_an_ordinary_model(label, family):
    rows = draw_large()
    params = {
        "formula": f"{label} ~ {' + '.join('abcdefgh')}",
        "family": family,
        "link": "logit" if label == "event" else "log",
    }
    model = fit(rows, driverRows=60_000, **params)
    assert model.summary.numPasses == 2
    assert model._current().run.history[-1].step > 2e-7

    x, y, beta = np.c_[np.ones(len(rows)), rows[list("abcdefgh")]], rows[label].to_numpy(float), np.zeros(9)
    beta[0] = np.log(y.mean())
    for _ in range(12):
        mu = expit(x @ beta) if label == "event" else np.exp(x @ beta)
        weights, residuals = (mu * (1 - mu), y - mu) if label == "event" else (1, y / mu - 1)
        unscaled = np.linalg.inv(x.T * weights @ x)
        beta += unscaled @ x.T @ residuals
    dispersion = 1 if label == "event" else residuals @ residuals / (len(y) - 9)
    np.testing.assert_allclose(model.coef(), beta, rtol=0, atol=1e-9)
    np.testing.assert_allclose(model.coefTable()["stdError"], np.sqrt(dispersion * np.diag(unscaled)), rtol=2e-7)
    found = model.summary.metrics()["training"]
    assert found["mae"] == pytest.approx(np.abs(y - mu).mean(), rel=1e-7)
    assert found["mse"] == pytest.approx(np.square(y - mu).mean(), rel=2e-7)
    if label == "event":
        np.testing.assert_array_equal(model.summary.confusionMatrix(), metrics.confusion_matrix(y, mu > 0.5))
