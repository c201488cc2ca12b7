"""Non-Gaussian smoothing parameters are those of mgcv's gam(method="REML")."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sparkglm import GAM, ConvergenceWarning
from sparkglm.solvers import additive, laplace
from tests.support import dataset

CASES = json.loads(Path(__file__).with_name("laplace.json").read_text())


def counts():
    rng = np.random.default_rng(2)
    x, z = rng.random((2, 300))
    return pd.DataFrame({"x": x, "z": z, "y": rng.poisson(np.exp(np.sin(5 * x) + z**2))})


@pytest.mark.parametrize("name", CASES)
def test_against_mgcv(name):
    case = CASES[name]
    model = GAM(**case["params"]).fit(rows := dataset(case["data"]))
    np.testing.assert_allclose(model.smoothTable()["edf"], case["edf"], atol=5e-3)
    np.testing.assert_allclose(model.transform(rows[:5])["prediction"], case["prediction"], rtol=2e-4)
    assert model.summary.deviance == pytest.approx(case["deviance"], rel=2e-5)


def test_max_iter_that_cuts_the_search_short_warns():
    rows, params = counts(), {"formula": "y ~ s(x) + s(z)", "family": "poisson"}
    needed = GAM(**params).fit(rows).summary.numIterations
    with pytest.warns(ConvergenceWarning, match="maxIter"):
        assert not GAM(**params, maxIter=needed - 2).fit(rows).summary.converged


def test_updates_that_swing_settle_before_their_limit(monkeypatch):
    rng = np.random.default_rng(0)
    x, z, _, _ = rng.random((4, 120))
    rng.gamma(1, mean := np.exp(np.sin(5 * x)))
    rows = pd.DataFrame({"x": x, "z": z, "y": rng.poisson(np.exp(0.5) * mean) * (rng.random(120) > 0.3)})
    stage = GAM(formula="y ~ s(x) + s(z)", family="poisson", zeros="inflated")
    edf = stage.fit(rows).smoothTable()["edf"]
    monkeypatch.setattr(laplace, "_MAX_UPDATES", laplace._MAX_UPDATES - 1)
    np.testing.assert_allclose(stage.fit(rows).smoothTable()["edf"], edf, atol=1e-3)


@pytest.mark.parametrize("penalty", [{}, {"regParam": 0.01}])
def test_a_search_that_fails_warns(monkeypatch, penalty):
    def no_mode(*arguments):
        yield from ()

    monkeypatch.setattr(laplace._Laplace, "solve", no_mode)
    with pytest.warns(ConvergenceWarning, match="smoothing parameters did not converge"):
        GAM(formula="y ~ s(x) + z", family="poisson", **penalty).fit(counts())


@pytest.mark.parametrize(
    ("smoothing", "module", "limit"), [("reml", laplace, "_MAX_UPDATES"), ("gcv", additive, "_MAX_SP_UPDATES")]
)
def test_a_search_that_runs_out_of_updates_warns(monkeypatch, smoothing, module, limit):
    monkeypatch.setattr(module, limit, 1)
    monkeypatch.setattr(additive, "_UNSETTLED", 1e-3)
    with pytest.warns(ConvergenceWarning, match="smoothing parameters did not converge"):
        GAM(formula="y ~ s(x) + s(z)", family="poisson", smoothing=smoothing).fit(counts())
