"""Cox's concordance, against survival::concordance (see concordance.R) and a count of every pair."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sparkglm import SparkGLMError
from sparkglm.metrics import concordance
from tests.support import dataset, fit, linear_predictor

FIGURES = json.loads(Path(__file__).with_name("concordance.json").read_text())
CASES = {
    "weights": {"formula": "Surv(time, status) ~ karno + age + celltype + offset(o)", "weightCol": "w"},
    "frequencies": {"formula": "Surv(time, status) ~ karno + age", "frequencyCol": "f"},
    "strata": {"formula": "Surv(time, status) ~ karno + age + strata(set, trt)"},
    "tied": {"formula": "Surv(coarse, status) ~ karno + strata(trt)", "weightCol": "w"},
    "intervals": {"formula": "Surv(start, stop, event) ~ age + year + transplant + strata(surgery)"},
    "folds": {"formula": "Surv(time, status) ~ karno + age", "weightCol": "w", "foldCol": "fold"},
}


def veteran():
    rows = dataset("survival/veteran")
    i = np.arange(1, len(rows) + 1)
    coarse = np.minimum(np.ceil(rows.time / 60), 3)
    return rows.assign(w=0.5 + i % 4 / 2, f=1 + i % 3, o=rows.diagtime / 50, coarse=coarse, set=i % 30, fold=i % 3)


@pytest.mark.parametrize("where", [{}, {"driverRows": 0, "block_rows": 20}], ids=["driver", "passes"])
@pytest.mark.parametrize("case", CASES)
def test_it_is_rs(case, where):
    rows = dataset("survival/heart") if case == "intervals" else veteran()
    summary = fit(rows, family="cox", **CASES[case], **where).summary
    assert summary.metrics().loc["concordance"].iloc[-1] == pytest.approx(FIGURES[case], rel=1e-12)
    assert not summary.metricErrorBounds().to_numpy().any()
    assert f"concordance {FIGURES[case]:.4g}" in str(summary)


def draw(size, times, strata, digits):
    random = np.random.default_rng(size + times)
    x = random.normal(size=size).round(digits)
    stop = np.ceil(times * random.random(size) ** np.exp(x / 2)).clip(1)
    columns = {"start": np.floor(stop * random.random(size) ** 3), "stop": stop, "x": x}
    columns |= {"event": 1 * (random.random(size) < 0.6), "s": random.integers(strata, size=size)}
    return pd.DataFrame(columns | {"w": random.uniform(0.2, 3, size)})


def fit_and_count(rows):
    model = fit(rows, formula="Surv(start, stop, event) ~ x + strata(s)", family="cox", weightCol="w", block_rows=97)
    eta = linear_predictor(model, rows)
    start, stop, event, s, w = (rows[name].to_numpy() for name in ("start", "stop", "event", "s", "w"))
    time = stop[:, None]
    at_risk = (s[:, None] == s) & (start < time) & ((stop > time) | ((stop == time) & (event == 0)))
    pairs = np.outer(w * event, w) * at_risk
    return model.summary, np.sum(pairs * (1 + np.sign(eta[:, None] - eta)) / 2) / pairs.sum()


@pytest.mark.parametrize("strata", [1, 2, 40])
@pytest.mark.parametrize("times", [2, 9, 10_000])
def test_it_counts_every_pair(times, strata):
    summary, want = fit_and_count(draw(700, times, strata, digits=1))
    assert summary.concordance == pytest.approx(want, rel=1e-11)


@pytest.mark.parametrize("times", [3, 10_000])
def test_with_few_cells_the_bound_holds(monkeypatch, times):
    monkeypatch.setattr(concordance, "_MOST_CELLS", 64)
    summary, want = fit_and_count(draw(1500, times, 1, digits=9))
    assert 0 < abs(summary.concordance - want) <= summary.metricErrorBounds()["training"]["concordance"] < 0.03


def test_a_model_with_no_predictors_ties_every_pair_and_has_no_squared_error():
    summary = fit(veteran(), formula="Surv(time, status) ~ strata(trt)", family="cox").summary
    assert summary.concordance == 0.5
    with pytest.raises(SparkGLMError, match='"mse" has no meaning for family "cox"'):
        summary.meanSquaredError  # noqa: B018
