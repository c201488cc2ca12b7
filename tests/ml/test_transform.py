"""What transform adds, what it leaves alone, and its policies."""

import datetime
import math
import re
from decimal import Decimal

import numpy as np
import pytest
from chispa import assert_df_equality
from pyspark.errors import PySparkException
from pyspark.ml.evaluation import BinaryClassificationEvaluator, MulticlassClassificationEvaluator

from sparkglm import GLM, DataError, DataWarning

# y = 1 + 2x + 10 [g = b], with errors that are orthogonal to both. The mean of x is 1, and the commonest level is b.
TRAINING = [(x, g, 1 + 2 * x + 10 * (g == "b") + e, 1.0) for x in (0.0, 2.0) for g in "abb" for e in (-1, 1)]
# The event has probability 1/4 in group a and 3/4 in group b.
EVENTS = "id IN (0, 5, 6, 7)"


@pytest.fixture(scope="module")
def training(spark):
    return spark.createDataFrame(TRAINING, "x double, g string, y double, w double")


@pytest.fixture(scope="module")
def model(training):
    return GLM(formula="y ~ x + g", weightCol="w").fit(training)


def scores(model, spark, *rows, **params):
    new = spark.createDataFrame(rows, "x double, g string").coalesce(1)
    return [row.prediction for row in model.transform(new, {model.getParam(k): v for k, v in params.items()}).collect()]


def labelled(spark, other, event):
    return spark.range(8, numPartitions=1).selectExpr("IF(id < 4, 'a', 'b') g", f"IF({EVENTS}, {event}, {other}) y")


def test_other_columns_stay_as_they_are_and_no_label_or_weight_is_needed(spark, model):
    rows = spark.range(3, numPartitions=1).selectExpr(
        "map(id, array(id, NULL)) AS nested",
        "id AS x",
        f"IF(id = 0, NULL, {2**62} + id) AS big",
        "timestamp_micros(id) AS time",
        "'b' AS g",
        "CAST(id / 3 AS DECIMAL(38, 30)) AS exact",
    )
    rows = rows.withMetadata("big", {"unit": "cents"})
    scored = model.transform(rows)
    assert scored.schema.fields[:-1] == rows.schema.fields
    assert_df_equality(scored.drop("prediction"), rows)
    assert [row.prediction for row in scored.collect()] == pytest.approx([11, 13, 15])


def test_the_udf_is_one_call_with_only_the_inputs_for_every_output(spark):
    rows = labelled(spark, 0, 1).selectExpr("*", "rand() AS unused")
    scored = GLM(formula="y ~ g", family="ordinal", linkPredictionCol="eta").fit(rows).transform(rows)
    plan = scored._jdf.queryExecution().executedPlan().toString()
    (step,) = [line for line in plan.splitlines() if "EvalPython" in line]
    assert len(scored.columns) == 8
    assert step.count("pythonUDF") == 1
    assert set(re.findall(r"(\w+)#\d+", step)) == {"g", "pythonUDF0", "__sparkglm_barrier"}


def test_a_model_with_no_inputs(spark, training):
    assert scores(GLM(formula="y ~ 1").fit(training), spark, (None, None), (1.0, "z")) == pytest.approx([29 / 3] * 2)


@pytest.mark.parametrize(("policy", "expected"), [("null", None), ("zero", 7), ("mode", 17)])
def test_unseen_levels_and_missing_values_each_get_their_own_policy(spark, model, policy, expected):
    rows = [(3.0, "a"), (3.0, "new"), (3.0, None), (None, "a"), (math.nan, "a")]
    assert scores(model, spark, *rows, handleUnseen=policy) == pytest.approx([7, expected, None, None, None])


def test_a_batch_with_nothing_but_nulls(spark, model):
    assert scores(model, spark, (None, None)) == [None]


def test_the_mean_and_the_mode_of_training_fill_the_gaps(spark, training):
    model = GLM(formula="y ~ x + g", handleMissing="mean", handleUnseen="null").fit(training)
    rows = [(None, "a"), (math.nan, "a"), (3.0, None), (3.0, "new")]
    assert scores(model, spark, *rows) == pytest.approx([3, 3, 17, None])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((1.0, "new"), '"g" has a level that the training rows did not. Set handleUnseen .* Level: new'),
        ((None, "a"), '"x" has a missing value. Fill it.* Value: null'),
        ((math.inf, "a"), '"x" has an infinite value'),
    ],
)
def test_errors_while_scoring_name_the_column(spark, model, row, message):
    with pytest.raises(PySparkException, match=message) as caught:
        scores(model, spark, row, handleMissing="error")
    assert "org.apache.spark" not in str(caught.value)


def test_evaluate_follows_the_same_policies(spark, model):
    rows = spark.createDataFrame(
        [(3.0, "a", 9.0, 2.0), (3.0, "new", 0.0, 1.0)], "x double, g string, y double, w double"
    )
    with pytest.raises(DataError, match='"g" has levels that the training rows did not'):
        model.evaluate(rows)
    summary = model.copy().setHandleUnseen("null").evaluate(rows)
    assert (summary.numInstances, summary.numSkipped, summary.deviance) == (1, 1, pytest.approx(8))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["x"], 'no column "g"'),
        (["string(x) AS x", "g"], '"x" was number in training, but is text'),
        (["x", "g", "1 AS Prediction"], 'already has a column "prediction"'),
    ],
)
def test_a_wrong_schema_fails_before_any_job(training, model, columns, message):
    with pytest.raises(DataError, match=message):
        model.transform(training.selectExpr(*columns))


def test_the_offset_is_needed_for_scoring(training):
    model = GLM(formula="y ~ g", offsetCol="x").fit(training)
    with pytest.raises(DataError, match='no column "x"'):
        model.transform(training.drop("x"))
    scored = model.setOffsetCol("w").transform(training.drop("x"))
    assert [row.prediction for row in scored.collect()] == pytest.approx([3 + 10 * (r[1] == "b") for r in TRAINING])


@pytest.mark.parametrize(
    ("sql", "other", "event"),
    [
        (("'No'", "'Yes'"), "No", "Yes"),
        (("false", "true"), False, True),
        (("-4", "7"), -4, 7),
        (("1.10", "2.30"), Decimal("1.10"), Decimal("2.30")),
        (("DATE'2020-01-01'", "DATE'2021-01-01'"), datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)),
    ],
    ids=["text", "boolean", "integer", "decimal", "date"],
)
def test_class_outputs_keep_the_labels_type(spark, sql, other, event):
    rows = labelled(spark, *sql)
    model = GLM(formula="y ~ g", family="binomial").fit(rows)
    scored = model.transform(spark.createDataFrame([("a",), ("b",), (None,)], "g string"))
    assert scored.schema["predictedLabel"].dataType == rows.schema["y"].dataType
    a, b, blank = scored.collect()
    assert (a.predictedLabel, b.predictedLabel, set(blank)) == (other, event, {None})
    np.testing.assert_allclose([a.prediction, *a.probability, *b.probability], np.array([1, 3, 1, 1, 3]) / 4, rtol=1e-6)
    np.testing.assert_allclose(b.rawPrediction.toArray(), [-math.log(3), math.log(3)], rtol=1e-6)


def test_sparks_evaluators_and_the_threshold(spark):
    rows = labelled(spark, "0D", "1D")
    model = GLM(formula="y ~ g", family="binomial").fit(rows)
    scored = model.transform(rows)
    evaluator = MulticlassClassificationEvaluator(labelCol="y", predictionCol="predictedLabel", metricName="accuracy")
    assert BinaryClassificationEvaluator(labelCol="y").evaluate(scored) == pytest.approx(0.75)
    assert evaluator.evaluate(scored) == 0.75
    assert evaluator.evaluate(model.transform(rows, {model.threshold: 0.8})) == 0.5
    entropy = -(0.25 * math.log(0.25) + 0.75 * math.log(0.75))
    assert evaluator.setMetricName("logLoss").evaluate(scored) == pytest.approx(entropy)
    with pytest.warns(DataWarning, match='already has a column "probability"'):
        assert dict(model.transform(rows.selectExpr("g", "1 AS probability")).dtypes)["probability"] == "int"


def test_pointing_a_model_at_another_offset_leaves_its_training_summary_alone(training):
    model = GLM(formula="y ~ g", offsetCol="x").fit(training).setOffsetCol("w")
    assert sum(row[0] ** 2 for row in model.summary.residuals().collect()) == pytest.approx(model.summary.deviance)
