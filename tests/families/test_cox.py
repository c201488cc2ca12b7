"""Cox models against R's survival package. figures.R writes the figures."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sparkglm import ConvergenceWarning, DataError
from sparkglm.data.arrow_table import ArrowTable
from sparkglm.data.layout import STRATUM, Layout
from sparkglm.metrics.of_new_rows import evaluate
from sparkglm.model.survival_curves import SurvivalCurves
from sparkglm.problem import survival
from tests.families.models import cox_loss, make_rows
from tests.support import dataset, fit, to_arrow

FIGURES = json.loads(Path(__file__).with_name("figures.json").read_text())
CASES = {
    "weights": {"formula": "Surv(time, status) ~ karno + age + celltype + offset(o)", "weightCol": "w"},
    "frequencies": {"formula": "Surv(time, status) ~ karno + age", "frequencyCol": "f"},
    "strata": {"stopCol": "time", "labelCol": "status", "featureCols": ["karno", "age"], "strataCols": ["set", "trt"]},
    "intervals": {"formula": "Surv(start, stop, event) ~ age + year + transplant + strata(surgery)"},
    "tied": {"formula": "Surv(coarse, status) ~ karno + age + strata(trt)", "weightCol": "w"},
    "curves": {"formula": "Surv(time, status) ~ karno + age + strata(trt)", "weightCol": "w"},
}
ROWS = make_rows()


@cache
def veterans():
    rows = dataset("survival/veteran")
    number, coarse = rows.index + 1, np.minimum(np.ceil(rows["time"] / 60), 3)
    return rows.assign(
        w=0.5 + number % 4 / 2, f=1 + number % 3, o=rows["diagtime"] / 50, coarse=coarse, set=number % 30
    )


def curves(model, rows, times, unseen="error"):
    fitted, table = model._fitted, ArrowTable(to_arrow(rows))
    scoring = fitted.scoring("skip", unseen)
    layout = Layout((*scoring.layout.inputs, *(column for column in fitted.inputs if column.role == STRATUM)))
    return SurvivalCurves(scoring, layout, fitted.baseline, np.array(times, float))(table.arrays(layout), len(rows))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("driver_rows", "block_rows"), [(None, 1000), (0, 25)])
def test_agrees_with_coxph(name, ties, driver_rows, block_rows):
    rows, want = dataset("survival/heart") if name == "intervals" else veterans(), FIGURES[ties][name]
    model = fit(rows, family="cox", ties=ties, driverRows=driver_rows, block_rows=block_rows, **CASES[name])
    assert_allclose(model.coef(), want["coef"], rtol=1e-6, atol=1e-8)
    assert_allclose(model.coefTable()["stdError"], want["stdError"], rtol=1e-6)
    assert model.summary.logLikelihood == pytest.approx(want["logLik"][1], rel=1e-9)
    assert model.summary.nullDeviance - model.summary.deviance == pytest.approx(2 * np.diff(want["logLik"])[0])
    if "hazard" in want:
        assert model.baselineHazard()["time"].tolist() == want["time"]
        assert_allclose(model.baselineHazard()["cumulativeHazard"], want["hazard"], rtol=1e-5)
    if "survival" in want:
        assert_allclose(curves(model, rows.iloc[[0, 99]], [0.5, 8, 100.5, 2000]).ravel(), want["survival"], atol=1e-6)


def test_no_predictors_give_nelson_and_aalens_estimate():
    got = fit(ROWS, formula="Surv(stop, event) ~ 1", family="cox", ties="breslow").baselineHazard()
    deaths = ROWS.query("event == 1").groupby("stop").size()
    assert_allclose(got["cumulativeHazard"], np.cumsum(deaths / [(ROWS["stop"] >= t).sum() for t in deaths.index]))


def test_one_time_for_every_row():
    rows = ROWS.assign(stop=1.0)
    model = fit(rows, formula="Surv(stop, event) ~ x1", family="cox", weightCol="w", block_rows=30, driverRows=0)
    losses = [cox_loss(rows, (model.coef()["x1"] + h) * rows["x1"].to_numpy(), True) for h in (-1e-4, 0, 1e-4)]
    assert model.summary.logLikelihood == pytest.approx(-losses[1])
    assert losses[0] == pytest.approx(losses[2], abs=1e-8)


@pytest.mark.parametrize("change", [{"event": ROWS["event"] + 1}, {"event": ROWS["event"] > 0}, {"o": ROWS["o"] + 900}])
def test_codes_of_events_and_a_constant_in_the_offset_change_nothing(change):
    params = {"formula": "Surv(stop, event) ~ x1 + offset(o)", "family": "cox"}
    rows = ROWS.assign(**change)
    got, want = fit(rows, **params), fit(ROWS, **params)
    assert_allclose(got.coefTable()[["estimate", "stdError"]], want.coefTable()[["estimate", "stdError"]], rtol=1e-6)
    assert_allclose(curves(got, rows, [3]), curves(want, ROWS, [3]), rtol=1e-6)


@pytest.mark.parametrize("shift", [100, 1000])
def test_a_shift_between_strata_changes_nothing(shift):
    params = {"formula": "Surv(stop, event) ~ x1 + x2 + strata(s)", "family": "cox"}
    got, want = fit(ROWS.assign(x1=ROWS["x1"] + shift * (ROWS["s"] == "u")), **params), fit(ROWS, **params)
    assert_allclose(got.coefTable()[["estimate", "stdError"]], want.coefTable()[["estimate", "stdError"]], rtol=1e-6)


def test_a_column_that_is_constant_within_strata_is_aliased():
    got = fit(ROWS, formula="Surv(stop, event) ~ s + x1 + strata(s)", family="cox").coef()
    want = fit(ROWS, formula="Surv(stop, event) ~ x1 + strata(s)", family="cox").coef()
    assert_allclose(got, [np.nan, want["x1"]], rtol=1e-6)


@pytest.mark.parametrize("penalty", [{}, {"lambdas": [1e-3, 1e-4]}], ids=str)
def test_a_sample_with_no_events(penalty):
    rows = make_rows(3000).assign(event=lambda rows: 1 * (rows.index % 1000 == 7))
    params = {"formula": "Surv(stop, event) ~ x3", "family": "cox", **penalty}
    assert_allclose(fit(rows, driverRows=40, **params).coef(), fit(rows, **params).coef(), atol=1e-3)


@pytest.mark.parametrize("penalty", [{}, {"regParam": 0.03}], ids=["plain", "penalised"])
def test_a_fold_scores_what_it_adds_to_the_deviance(penalty):
    rows = ROWS.assign(stop=ROWS["stop"] + ROWS.index / 1000, w=1.0)
    params = {"formula": "Surv(stop, event) ~ x1 + x2", "family": "cox", **penalty}
    trained = rows[rows["fold"] != 0]
    b = fit(trained, **params).coef()
    whole, part = (cox_loss(some, some[b.index].to_numpy() @ b.to_numpy(), True) for some in (rows, trained))
    want = 2 * (whole - part) / (len(rows) - len(trained))
    assert fit(rows, foldCol="fold", **params).foldMetrics()["meanDeviance"][0] == pytest.approx(want, rel=1e-5)
    held = fit(rows.assign(v=rows["fold"] == 0), validationIndicatorCol="v", **params)
    assert held.summary.validationMean == pytest.approx(want, rel=1e-5)


def test_new_rows_are_judged_on_their_own_risk_sets():
    params = {"formula": "Surv(start, stop, event) ~ x1 + g + strata(s)", "family": "cox", "weightCol": "w"}
    model, new = fit(ROWS.query("g != 'c'"), **params), make_rows(seed=5).replace({"s": {"u": "new"}})
    known = new.query("g != 'c'")
    eta = np.c_[known["x1"], known["g"] == "b"] @ model.coef().to_numpy()
    got, _ = evaluate(model._fitted, ArrowTable(to_arrow(new), 50), "skip", "null")
    assert got.log_likelihood == pytest.approx(-cox_loss(known, eta, True, "start", "s"))
    assert (got.count, got.skipped) == (len(known), len(new) - len(known))
    with pytest.raises(DataError, match="Every row has a level"):
        evaluate(model._fitted, ArrowTable(to_arrow(new.assign(g="c"))), "skip", "null")


def test_a_thinned_baseline_keeps_large_jumps(monkeypatch):
    time = np.arange(1.0, 4001)
    time[1500:1800] = time[1500]
    rows = pd.DataFrame({"time": time, "event": 1})
    params = {"formula": "Surv(time, event) ~ 1", "family": "cox"}
    whole = fit(rows, **params).baselineHazard().set_index("time")["cumulativeHazard"]
    monkeypatch.setattr(survival, "BASELINE_POINTS", 200)
    thin = fit(rows, **params).baselineHazard().set_index("time")["cumulativeHazard"]
    assert len(thin) < 250
    assert_allclose(thin, whole[thin.index])
    assert time[1500] in thin.index
    # The last events have few rows at risk, and add most of the hazard.
    assert (whole - thin.reindex(whole.index).ffill()).max() < 0.3


def test_a_stratum_needs_training_rows_but_no_events():
    rows = ROWS.query("not (s == 'u' and g == 'a')")
    rows = rows.assign(event=rows["event"] * (rows["g"] != "c"))
    model = fit(rows, formula="Surv(stop, event) ~ x1 + strata(s, g)", family="cox")
    new = pd.DataFrame({"x1": 0.0, "s": ["u", "u", "other", None], "g": ["c", "a", "b", "b"]})
    assert_allclose(curves(model, new, [5], "null")[:, 0], [1, np.nan, np.nan, np.nan])
    assert_allclose(curves(model, new.iloc[[0, 3]], [5])[:, 0], [1, np.nan])
    for row in (1, 2):
        with pytest.raises(DataError, match=r'"s".*no baseline hazard'):
            curves(model, new.iloc[[row]], [5])


def test_late_entries_of_great_risk_cancel_or_get_a_warning():
    """A shift that all the rows at risk share changes no likelihood."""
    late = make_rows(60, 1).eval("start = start + 400\nstop = stop + 400")
    rows = pd.concat([make_rows(60).query("stop < 400"), late])
    params = {"formula": "Surv(start, stop, event) ~ x1 + offset(o)", "family": "cox"}

    def table(shift):
        shifted = rows.assign(o=rows["o"] + shift * (rows["start"] >= 400))
        return fit(shifted, **params).coefTable()[["estimate", "stdError"]]

    assert_allclose(table(12), table(0), rtol=1e-6)
    with pytest.warns(ConvergenceWarning) as caught:
        table(25)
    assert "lost digits" in str(caught[-1].message)
