"""The test of a random-effect smooth, the check of k, and concurvity, against mgcv."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sparkglm import GAM, DataError, SparkGLMError, SparkGLMWarning
from sparkglm.data.arrow_table import ArrowTable
from sparkglm.inference import content_sample
from tests.support import dataset, to_arrow

MGCV = json.loads(Path(__file__).with_name("smooth_checks.json").read_text())
NUMBER = np.arange(1, 301)
UNTIED = pd.DataFrame({"x": NUMBER * np.sqrt(2) % 1, "z": NUMBER * np.sqrt(3) % 1})
UNTIED["y"] = np.exp(1 + np.sin(14 * UNTIED.x) / 2 + UNTIED.z + np.sin(NUMBER**2)).round()


def fitted(case):
    rows = UNTIED if case["data"] == "untied" else dataset(case["data"])
    return GAM(formula=case["formula"], family=case["family"]).fit(rows), rows


@pytest.mark.parametrize("case", MGCV["tests"], ids=lambda case: case["formula"])
def test_a_smooth_that_can_vanish_has_mgcvs_test(case):
    table = fitted(case)[0].smoothTable()
    own = table.index != "s(Wind)"
    table, want = table[own], np.array(case["table"])[own]
    assert_allclose(table[["edf", "referenceDf", "statistic"]], want[:, :3], rtol=1e-5)
    # Our tail is a saddlepoint approximation, and mgcv's is an integral with an absolute error.
    assert_allclose(table.pValue, want[:, 3], rtol=0.04, atol=2e-5)


@pytest.mark.parametrize("case", MGCV["k"], ids=lambda case: case["formula"])
def test_the_check_of_k_is_mgcvs(case):
    model, rows = fitted(case)
    table, want = model.kCheck(rows), np.array(case["table"])
    assert_allclose(table[["maxEdf", "edf", "kIndex"]], want[:, :3], rtol=1e-6)
    # Both are from random permutations.
    assert_allclose(table.pValue, want[:, 3], atol=0.05)


def test_a_surface_that_is_too_stiff_has_a_low_index_in_any_units():
    rows = UNTIED.assign(z=1e6 * UNTIED.z, g=list("abc") * 100)
    rows["y"] = np.sin(9 * UNTIED.x) * np.sin(9 * UNTIED.z) + np.sin(NUMBER**2) / 3
    stiff, free = (GAM(formula=f"y ~ te(x, z, k={k}) + s(g, bs='re')").fit(rows).kCheck(rows) for k in (3, 8))
    assert stiff.pValue.iloc[0] == 0.001 and free.pValue.iloc[0] > 0.05
    assert stiff.loc["s(g)"].isna().tolist() == [False, False, True, True]


def test_the_sample_ignores_order_and_blocks_and_takes_repeats_in_proportion(monkeypatch):
    random = np.random.default_rng(0)
    # Most rows are copies of a few, as where most policies have no claim.
    rows = pd.DataFrame({"x": random.integers(30, size=20_000), "y": random.poisson(0.2, 20_000)})
    rows["y"] = random.gamma(rows.y)
    model = GAM(formula="y ~ s(x, sp=1)").fit(rows)
    table = model.kCheck(rows, 500)
    assert abs(table.kIndex.item() - 1) < 0.15
    monkeypatch.setattr(content_sample, "_COUNTED_BITS", 6)
    assert_frame_equal(model.kCheck(ArrowTable(to_arrow(rows.sample(frac=1, random_state=0)), 3000), 500), table)


@pytest.mark.parametrize("case", MGCV["concurvity"], ids=lambda case: case["formula"])
def test_concurvity_is_mgcvs(case):
    model, rows = fitted(case)
    smooths, pairs = model.smoothTable().index, model.concurvity(rows, full=False)
    assert_allclose(model.concurvity(rows).loc[smooths], case["full"], rtol=1e-6)
    for name, want in case["pairs"].items():
        assert_allclose(pairs[name].unstack().loc[smooths, smooths].fillna(1), want, rtol=1e-6)


def test_the_concurvity_of_one_linear_term_is_its_r_squared_with_frequencies():
    rows = UNTIED.assign(u=1e6 + UNTIED.x**2 + UNTIED.z, times=NUMBER % 3)
    table = GAM(formula="y ~ u + s(x, sp=1)", frequencyCol="times").fit(rows).concurvity(rows)
    summary = GAM(formula="u ~ s(x, sp=0)", frequencyCol="times").fit(rows).summary
    assert_allclose(table.loc["(parametric)"], 1 - summary.deviance / summary.nullDeviance, rtol=1e-6)


@pytest.mark.parametrize("effect", ["| Type", "+ (1 | Type)"])
def test_concurvity_warns_that_it_leaves_out_effects(effect):
    rows = dataset("MASS/Cars93")
    model = GAM(formula=f"Price ~ s(Weight, k=5) {effect}").fit(rows)
    with pytest.warns(SparkGLMWarning, match="leaves out the effects of .?Type"):
        model.concurvity(rows)


def test_beside_a_random_effect_it_is_the_share_between_groups():
    # The intercept and the levels are collinear, and mgcv then counts a direction that they do not span.
    rows = dataset("MASS/Cars93")
    model = GAM(formula="Price ~ s(Weight, k=5, sp=3) + s(Type, bs='re', sp=2)").fit(rows)
    curve = model.partialEffect("s(Weight)", at=rows).effect
    want = curve.groupby(rows.Type).transform("mean").var() / curve.var()
    assert model.concurvity(rows).observed["s(Weight)"] == pytest.approx(want)


@pytest.mark.parametrize("method", ["kCheck", "concurvity"])
def test_refusals(method):
    with pytest.raises(DataError, match="needs the rows that the model was fitted to"):
        getattr(GAM(formula="y ~ s(x)").fit(UNTIED), method)(UNTIED[1:])
    rows = UNTIED.assign(y=list("abc") * 100)
    with pytest.raises(SparkGLMError, match=f"{method} needs one mean for each row"):
        getattr(GAM(formula="y ~ s(x, sp=1)", family="multinomial").fit(rows), method)(rows)
