"""predictionType on every route, and a model away from a DataFrame: predict, pickle and deepcopy."""

import copy
import pickle

import numpy as np
import pyarrow as pa
import pytest
from pyspark.ml.evaluation import MulticlassClassificationEvaluator
from pyspark.ml.tuning import CrossValidator
from pyspark.sql import Row

from sparkglm import GAM, GLM, DataError, GLMEvaluator, ParamError, Scorer
from tests.support import fit, table

# The event has probability 1/4 in group a and 3/4 in group b.
BINARY = {"g": list("aaaabbbb"), "y": [1, 0, 0, 0, 0, 1, 1, 1]}
# The likeliest class is the first, with 45%, and the median is the second.
ORDERED = {"y": [0] * 9 + [1] * 3 + [2] * 8}


def exported(model, rows, output="prediction"):
    duckdb = pytest.importorskip("duckdb")
    with duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False}) as database:
        database.register("rows", pa.table(rows))
        found = database.execute(f"SELECT {model.toSQL('duckdb', output)} FROM rows").fetchall()
    return [row[0] for row in found], list(Scorer.fromJSON(model.toJSON()).predict(rows, output))


def test_the_class_of_two_follows_the_threshold():
    model = pickle.loads(pickle.dumps(fit(BINARY, formula="y ~ g", family="binomial", predictionType="class")))
    in_sql, by_scorer = exported(model, {"g": ["a", "b", None]})
    assert in_sql == [0, 1, None]
    np.testing.assert_array_equal(by_scorer, [0, 1, np.nan])
    assert [model.predict([0.0]), model.predict([1.0]), model.predict({"g": "b"})] == [0, 1, 1]
    assert exported(model.setThreshold(0.8), {"g": ["b"]}) == ([0], [0])


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_the_median_class(link):
    model = fit(ORDERED, formula="y ~ 1", family="ordinal", link=link)
    assert exported(model, {"y": [0]}) == ([0], [0])
    model.setPredictionType("median")
    assert exported(model, {"y": [0]}) == exported(model, {"y": [0]}, "predictedLabel") == ([1], [1])
    assert model.predict([]) == 1
    assert model.evaluate(table(ORDERED)).accuracy == pytest.approx(3 / 20)


@pytest.mark.parametrize(
    ("family", "kind"), [("poisson", "class"), ("binomial", "median"), ("multinomial", "median"), ("binomial", "mode")]
)
def test_an_inapplicable_type_is_refused(family, kind):
    with pytest.raises(ParamError, match="predictionType"):
        fit(BINARY, formula="y ~ g", family=family, predictionType=kind)
    with pytest.raises(ParamError, match="predictionType"):
        fit(BINARY, formula="y ~ g", family=family).setPredictionType(kind)


def test_counts_have_no_class():
    with pytest.raises(ParamError, match="not proportions or counts"):
        fit({"s": [1, 2], "f": [3, 1]}, formula="cbind(s, f) ~ 1", family="binomial", predictionType="class")


def test_mllib_tunes_by_accuracy(spark):
    rows = spark.range(24, numPartitions=1).selectExpr(
        "IF(id < 12, 'a', 'b') g", "double(IF(id % 12 < 3, id < 12, id >= 12)) y", "int(id % 3 = 0) fold"
    )
    glm = GLM(formula="y ~ g", family="binomial", predictionType="class", elasticNetParam=1, progress=False)
    evaluator = MulticlassClassificationEvaluator(labelCol="y", metricName="accuracy")
    grid = [{glm.regParam: 10.0}, {glm.regParam: 0.0}]
    tuned = CrossValidator(estimator=glm, estimatorParamMaps=grid, evaluator=evaluator, numFolds=2, foldCol="fold")
    tuned = tuned.fit(rows)
    assert tuned.avgMetrics == pytest.approx([0.5, 0.75])
    entropy = -(0.25 * np.log(0.25) + 0.75 * np.log(0.75))
    assert GLMEvaluator(metricName="logLoss").evaluate(tuned.transform(rows)) == pytest.approx(entropy)
    assert copy.deepcopy(tuned.bestModel).summary.predictions.columns[3] == "prediction"
    assert pickle.loads(pickle.dumps(tuned.bestModel)).predict({"g": "b"}) == 1


def test_predict_takes_values_by_name():
    rows = {"g": list("aabb"), "e": [1.0, 3, 1, 1], "y": [1, 1, 2, 4]}
    model = fit(rows, formula="y ~ g + offset(log(e))", family="poisson")
    assert model.predict({"g": "a", "e": 10}) == model.predict(Row(g="a", e=10)) == pytest.approx(5)
    assert model.predict([{"g": "a", "e": 2}, {"g": "b", "e": 2}]) == pytest.approx([1, 6])
    with pytest.raises(DataError, match='no column "e"'):
        model.predict({"g": "a"})
    with pytest.raises(DataError, match='or a dict of the columns "g", "e"'):
        model.predict("a")


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda stage: pickle.loads(pickle.dumps(stage))])
def test_a_copy_is_whole_and_apart(clone):
    model = fit(BINARY, formula="y ~ g", family="binomial", threshold=0.3)
    twin = clone(model)
    assert (twin.uid, twin.getThreshold(), twin.predict({"g": "b"})) == (model.uid, 0.3, pytest.approx(0.75))
    assert twin.setThreshold(0.9).summary.deviance == model.summary.deviance
    assert model.getThreshold() == 0.3
    assert clone(GAM(formula="y ~ s(x)")).getFormula() == "y ~ s(x)"
    assert clone(GLMEvaluator(metricName="auc")).getMetricName() == "auc"


def test_a_gam_refuses_it_before_a_row_is_read():
    with pytest.raises(ParamError, match="needs a label of classes"):
        GAM(formula="y ~ s(x)", predictionType="class").fit(pa.table({"x": [1.0], "y": [np.inf]}))
