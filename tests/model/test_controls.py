"""A model with controlTerms scores as the whole model does on rows that have the held values."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from sparkglm import GAM, ParamError, Scorer
from tests.support import dataset, fit, linear_predictor, predict, table

WEIGHTED = {"formula": "mpg ~ factor(cyl) + wt + qsec", "family": "gamma", "link": "log", "weightCol": "hp"}


@pytest.fixture(scope="module")
def cars():
    return dataset("datasets/mtcars")


def at_base(cars):
    return cars.assign(cyl=4, wt=np.average(cars["wt"], weights=cars["hp"]))


@pytest.mark.parametrize(
    ("formula", "held", "params"),
    [
        ("mpg ~ factor(cyl) + qsec + wt", ["factor(cyl)", "wt"], {}),
        ("mpg ~ 0 + factor(cyl) + qsec + wt", ["factor(cyl)", "wt"], {}),
        ("mpg ~ wt + qsec + factor(cyl)", ["factor(cyl)", "wt"], {"absorb": "factor(cyl)"}),
        (
            "mpg ~ C(factor(cyl), contr.sum) * wt + qsec",
            ["C(factor(cyl),contr.sum)", "wt", "C(factor(cyl),contr.sum):wt"],
            {},
        ),
        ("gear ~ wt + qsec + factor(cyl)", ["factor(cyl)", "wt"], {"family": "multinomial", "regParam": 0.1}),
        ("gear ~ wt + qsec", ["wt"], {"family": "ordinal"}),
        ("cbind(mpg, disp) ~ wt + qsec + factor(cyl)", ["wt", "factor(cyl)"], {"family": "mgaussian"}),
    ],
)
def test_the_terms_are_held_and_their_columns_are_not_read(cars, formula, held, params):
    model = fit(cars, formula=formula, weightCol="hp", controlTerms=held, **params)
    output = "probability" if model.classes else "prediction"
    assert list(model.inputTypes) == ["qsec"]
    found = Scorer.fromJSON(model.toJSON()).predict(cars[["qsec"]], output)
    np.testing.assert_allclose(found, predict(model, at_base(cars), output), rtol=1e-9)


def test_a_smooth_is_held_at_its_mean_effect(cars):
    model = fit(cars, estimator="GAM", formula="mpg ~ qsec + s(wt, k=4)", weightCol="hp")
    effect = model.partialEffect("s(wt)", cars["wt"])["effect"]
    want = linear_predictor(model, cars) - effect + np.average(effect, weights=cars["hp"])
    np.testing.assert_allclose(model.setControlTerms(["s(wt)"]).predict(cars), want)


def test_vectors_sql_and_explanations_hold_them_and_evaluate_does_not(cars):
    duckdb = pytest.importorskip("duckdb")
    model = fit(cars, **WEIGHTED, controlTerms=["factor(cyl)", "wt"])
    want = predict(model, at_base(cars))
    assert model.predict([1, 0, 9.0, cars["qsec"][0]]) == pytest.approx(want[0])
    with duckdb.connect(config={"threads": 1}) as database:
        found = database.execute(f"SELECT {model.toSQL('duckdb')} FROM (SELECT {cars['qsec'][0]} AS qsec)").fetchone()
    assert found == pytest.approx((want[0],))
    parts = Scorer.fromJSON(model.toJSON()).explain(cars)
    assert list(parts) == ["(Baseline)", "qsec"]
    np.testing.assert_allclose(parts.sum(axis=1), np.log(want))
    assert parts["qsec"].mean() == pytest.approx(0, abs=1e-12)
    assert model.evaluate(table(cars)).deviance == pytest.approx(fit(cars, **WEIGHTED).summary.deviance)


def test_the_base_rate_takes_them_in(cars):
    estimate, error = json.loads(Path(__file__).with_name("contributions.json").read_text())["base"]
    model = fit(cars, **{**WEIGHTED, "formula": "mpg ~ factor(cyl) + wt"}, controlTerms=["factor(cyl)", "wt"])
    want = np.exp(estimate + stats.t.ppf(0.975, 28) * error * np.array([[0, -1, 1]]))
    np.testing.assert_allclose(model.ratingTable()[["relativity", "lower", "upper"]], want, rtol=1e-6)


def test_the_relativities_plot_shows_the_whole_fit(cars):
    pytest.importorskip("matplotlib")
    figure = fit(cars, **WEIGHTED, controlTerms=["factor(cyl)"]).plot("relativities", terms=["factor(cyl)"])
    assert "factor(cyl)" in [axes.get_title() for axes in figure.axes]


def test_bad_names_are_refused(cars):
    with pytest.raises(ParamError, match='controlTerms names "wtt"'):
        fit(cars, formula="mpg ~ wt", controlTerms=["wtt"])
    model = fit(cars, formula="mpg ~ wt * hp")
    with pytest.raises(ParamError, match='controlTerms names "qsec"'):
        model.setControlTerms(["qsec"])
    with pytest.raises(ParamError, match='still act through "wt:hp"'):
        model.setControlTerms(["wt"])
    with pytest.raises(ParamError, match='"cox" has none'):
        fit(cars, formula="Surv(mpg, vs) ~ wt", family="cox", controlTerms=["wt"])


def test_an_interaction_is_held_beside_a_kept_term_only_where_it_vanishes(cars):
    formula, held = "mpg ~ factor(cyl) * wt", ["factor(cyl)", "factor(cyl):wt"]
    model = fit(cars, formula=formula, controlTerms=held)
    np.testing.assert_allclose(model.predict(cars), predict(model, cars.assign(cyl=4)))
    for params in ({"controlTerms": held, "regParam": 0.1}, {"controlTerms": ["wt", "factor(cyl):wt"]}):
        with pytest.raises(ParamError, match="carries part of the effect"):
            fit(cars, formula=formula, **params)
    with pytest.raises(ParamError, match="still act through"):
        fit(cars, formula="mpg ~ cyl + factor(cyl):wt", controlTerms=["cyl"])


def test_a_term_that_selection_dropped_needs_no_holding(cars):
    model = fit(cars, formula="mpg ~ wt + hp + gear", selection="backward", controlTerms=["gear"])
    assert list(model.inputTypes) == ["wt", "hp"]


def test_paths_and_folds_hold_them_on_spark(spark, cars):
    rows = cars.assign(fold=np.arange(32) % 3)
    params = {"weightCol": "hp", "foldCol": "fold", "lambdas": [1.0, 0.1], "controlTerms": ["factor(cyl)", "wt"]}
    model = fit(rows, formula=WEIGHTED["formula"], predictionLambdas=[0.5], **params)
    scored = model.transform(spark.createDataFrame(rows[["qsec"]])).toPandas()
    np.testing.assert_allclose(scored["prediction"], predict(model, at_base(rows)))
    np.testing.assert_allclose(np.concatenate(scored["predictionPath"]), predict(model.at(0.5), at_base(rows)))
    found = model.outOfFold(spark.createDataFrame(rows)).toPandas()["prediction"]
    # Under a penalty the base level has a column too.
    matrix = np.c_[np.ones((32, 2)), np.zeros((32, 2)), at_base(rows)[["wt", "qsec"]]]
    np.testing.assert_allclose(found, (matrix * model._fitted.fold_fits.coefficients[rows["fold"]]).sum(axis=1))


@pytest.mark.parametrize("segments", [None, ["am"]])
@pytest.mark.parametrize(
    ("formula", "held", "message"),
    [
        ("mpg ~ wt * hp", ["wt"], 'still act through "wt:hp"'),
        ("mpg ~ wt + poly(wt, 2):hp", ["wt"], 'still act through "poly'),
        ("mpg ~ wt + te(wt, hp)", ["wt"], 'still act through "te'),
        ("mpg ~ s(wt) + wt:hp", ["s(wt)"], 'still act through "wt:hp"'),
        ("mpg ~ factor(cyl) * wt", ["wt", "factor(cyl):wt"], "carries part of the effect"),
        ("mpg ~ wt + (wt | cyl)", ["wt"], 'the effects of "cyl"'),
        ("mpg ~ wt + cyl | cyl:gear", ["cyl"], 'the effects of "cyl:gear"'),
    ],
)
def test_what_the_formula_decides_is_refused_before_a_row_is_read(cars, formula, held, message, segments):
    # Reading these rows would raise a DataError.
    with pytest.raises(ParamError, match=message):
        GAM(formula=formula, controlTerms=held, segmentCols=segments).fit(cars.assign(mpg=np.inf))


def test_a_conflict_that_selection_removes_is_not_refused(cars):
    model = fit(cars, formula="mpg ~ wt * hp", selection="forward", maxSteps=1, controlTerms=["wt"])
    np.testing.assert_allclose(model.predict({"wt": 1.0}), cars["mpg"].mean())


@pytest.mark.parametrize(
    ("params", "others"),
    [
        ({"formula": "mpg ~ wt + log(hp) + qsec:drat"}, ["log(hp)", "drat:qsec"]),
        ({"formula": "mpg ~ . - disp"}, ["qsec"]),
        ({"formula": "mpg ~ wt + s(qsec, k=3)"}, ["s(qsec)"]),
        ({"labelCol": "mpg", "featureCols": ["wt", "qsec"], "interactions": ["qsec", "drat"]}, ["qsec", "qsec:drat"]),
    ],
)
def test_segments_under_selection_take_any_candidate_and_refuse_a_misspelt_one(cars, params, others):
    rows = cars[["mpg", "wt", "hp", "qsec", "drat", "disp", "am"]]
    models = GAM(segmentCols=["am"], selection="forward", maxSteps=0, **params).fit(rows)
    assert models.setControlTerms(["wt", *others]).getControlTerms() == ["wt", *others]
    with pytest.raises(ParamError, match='controlTerms names "wtt"'):
        models.setControlTerms(["wtt"])
    with pytest.raises(ParamError, match='controlTerms names "wtt"'):
        models.transform(rows, {models.controlTerms: ["wtt"]})
