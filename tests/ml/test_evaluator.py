"""GLMEvaluator on Spark. Its numbers and messages are tested in tests/fitting/test_assessment.py."""

import numpy as np
import pytest
from pyspark.ml.tuning import CrossValidator
from sklearn import metrics
from sklearn.linear_model import LinearRegression

from sparkglm import GLM, DataError, DataWarning, GLMEvaluator


def test_text_labels_weights_and_nulls(spark):
    random = np.random.default_rng(0)
    p, weight = random.uniform(size=(2, 90))
    y = random.uniform(size=90) < p
    rows = [*zip(np.where(y, "leave", "stay").tolist(), p.tolist(), weight.tolist(), strict=True), ("stay", None, 1.0)]
    frame = spark.createDataFrame([*rows, (None, 0.5, 1.0)], "`the.label` string, prediction double, w double")
    evaluator = GLMEvaluator(metricName="auc", labelCol="the.label", labelOrder=["stay", "leave"], weightCol="w")
    with pytest.warns(DataWarning, match="Skipped 2 of 92 rows"):
        assert evaluator.evaluate(frame) == pytest.approx(metrics.roc_auc_score(y, p, sample_weight=weight))
    with pytest.raises(DataError, match="no rows"):
        evaluator.evaluate(frame.limit(0))


def test_a_saved_cross_validator_chooses_by_it(spark, tmp_path):
    random = np.random.default_rng(1)
    x, fold = random.normal(size=(60, 1)), np.arange(60) % 2
    y = 2 * x[:, 0] + random.normal(size=60)
    frame = spark.createDataFrame(zip(x[:, 0].tolist(), y.tolist(), fold.tolist(), strict=True), ["x", "y", "fold"])
    glm = GLM(formula="y ~ x", progress=False)
    CrossValidator(
        estimator=glm,
        estimatorParamMaps=[{glm.regParam: 5.0}, {glm.regParam: 0.0}],
        evaluator=GLMEvaluator(metricName="devianceExplained", labelCol="y"),
        numFolds=2,
        foldCol="fold",
    ).save(str(tmp_path / "cv"))
    tuned = CrossValidator.load(str(tmp_path / "cv")).fit(frame.coalesce(1))
    want = [LinearRegression().fit(x[fold != k], y[fold != k]).score(x[fold == k], y[fold == k]) for k in (0, 1)]
    assert tuned.avgMetrics[1] == pytest.approx(np.mean(want))
    assert tuned.bestModel.getRegParam() == 0
