"""Fold assignment, shared scans, saved paths, and MLlib's penalised estimators."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pyspark.ml.classification import LogisticRegression
from pyspark.ml.linalg import Vectors
from pyspark.ml.regression import LinearRegression

from sparkglm import GLM, DataError, GLMModel
from sparkglm.spark.table import SparkTable
from tests.estimation.penalties.objective import FORMULA, LAWS, NUMBERS, Objective, draw_rows
from tests.support import fit, predict

BINOMIAL = LAWS["binomial"]
ROWS = draw_rows(BINOMIAL, size=200).rename(columns={"fold": "given"}).assign(id=np.arange(200))
PATH = {"formula": FORMULA, "family": "binomial", "lambdas": [0.1, 0.02, 0.004], "elasticNetParam": 0.5}


@pytest.fixture(scope="module")
def frame(spark):
    """The rows in order, in uneven partitions of which one is empty."""
    parts = [spark.createDataFrame(part).coalesce(1) for part in (ROWS[:73], ROWS[73:])]
    rows = parts[0].union(parts[0].where("id < 0")).union(parts[1]).cache()
    yield rows
    rows.unpersist(blocking=True)


def folds_of(model, frame):
    return model.assignFolds(frame).select("id", "fold").toPandas().sort_values("id").fold.to_numpy()


@pytest.mark.parametrize("assignment", ["random", "modulo", "stratified"])
def test_the_assigned_folds_are_those_of_the_fit(frame, assignment):
    params = {**PATH, "weightCol": "w"}
    model = GLM(nFolds=3, foldAssignment=assignment, seed=7, **params).fit(frame)
    rows = ROWS.assign(fold=folds_of(model, frame))
    pd.testing.assert_frame_equal(model.path(), fit(rows, foldCol="fold", **params).path(), rtol=1e-5)
    assert np.ptp(np.bincount(rows.fold)) <= 2
    assert (rows.fold == rows.id % 3).all() == (assignment == "modulo")
    if assignment == "stratified":
        assert np.ptp(pd.crosstab(rows.y, rows.fold).to_numpy(), axis=1).max() <= 1

    scored = model.outOfFold(frame).toPandas()
    deviances = BINOMIAL.deviance(scored.y, np.log(scored.prediction / (1 - scored.prediction)))
    assert_allclose(np.average(deviances, weights=scored.w), model.summary.cvMean, rtol=1e-6)


@pytest.mark.parametrize("assignment", ["random", "stratified"])
def test_the_seed_decides_the_folds(frame, assignment):
    models = [fit(ROWS, nFolds=3, foldAssignment=assignment, seed=seed, **PATH) for seed in (1, 1, 2)]
    first, again, other = (folds_of(model, frame) for model in models)
    assert (first == again).all()
    assert 0.5 < (first != other).mean() < 0.85


def test_out_of_fold_predictions_with_no_penalty_are_those_of_direct_fits(frame):
    params = {"formula": FORMULA, "offsetCol": "o"}
    scored = fit(ROWS, foldCol="given", **params).outOfFold(frame).toPandas()
    for fold, held in scored.groupby("given"):
        assert_allclose(held.prediction, predict(fit(ROWS[ROWS.given != fold], **params), held), atol=1e-8)


def test_out_of_fold_predictions_when_a_level_is_in_one_fold_only(spark):
    rows = ROWS.assign(h=np.where((ROWS.given == 0) & (ROWS.d > -1), "rare", np.where(ROWS.a > 0, "high", "low")))
    params = {"formula": "y ~ b + h", "regParam": 0.002, "elasticNetParam": 1}
    held = rows[(rows.given == 0) & (rows.h != "rare")]
    scored = fit(rows, foldCol="given", **params).outOfFold(spark.createDataFrame(held).coalesce(1)).toPandas()
    assert_allclose(scored.prediction, predict(fit(rows[rows.given != 0], **params), scored), atol=1e-6)


def test_assign_folds_overwrites_no_column(frame):
    with pytest.raises(DataError, match='already has a column "A"'):
        fit(ROWS, nFolds=3, **PATH).assignFolds(frame, outputCol="A")


def test_fit_multiple_scans_once(frame, monkeypatch):
    scans, scan = [], SparkTable.scan
    monkeypatch.setattr(SparkTable, "scan", lambda *given: scans.append(1) or scan(*given))
    glm, grid = GLM(formula=FORMULA, driverRows=0), [(0, 0), (0.1, 0), (0.02, 1)]
    models = dict(glm.fitMultiple(frame, [{glm.regParam: lam, glm.elasticNetParam: alpha} for lam, alpha in grid]))
    assert len(scans) == 1
    for number, (lam, alpha) in enumerate(grid):
        want = fit(ROWS, formula=FORMULA, regParam=lam, elasticNetParam=alpha)
        assert_allclose(models[number].coef(), want.coef(), atol=1e-7)


def test_a_saved_path_loads_and_refits_at_any_lambda(frame, tmp_path):
    model = fit(ROWS, foldCol="given", penaltyFactors={"c": np.inf}, **PATH)
    model.save(str(tmp_path / "model"))
    loaded = GLMModel.load(str(tmp_path / "model"))
    pd.testing.assert_frame_equal(loaded.path(), model.path(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.foldMetrics(), model.foldMetrics(), check_exact=True)
    assert loaded.at(0.05).coef().equals(model.at(0.05).coef())
    objective = Objective(BINOMIAL, ROWS, {"penaltyFactors": {"c": np.inf}})
    assert objective.violation(loaded.at(0.001, alpha=1, data=frame), 0.001, 1) < 1e-6


@pytest.fixture(scope="module")
def vectors(spark):
    rows = [(Vectors.dense(x), y) for x, y in zip(ROWS[NUMBERS].to_numpy(), ROWS.y.tolist(), strict=True)]
    cached = spark.createDataFrame(rows, ["features", "label"]).coalesce(1).cache()
    yield cached
    cached.unpersist(blocking=True)


def assert_same_coefficients(theirs, family, l1, l2, **params):
    penalty = {"regParam": l1 + l2, "elasticNetParam": l1 / (l1 + l2)}
    ours = fit(ROWS, featureCols=NUMBERS, labelCol="y", family=family, **penalty, **params)
    assert_allclose(ours.coef(), [theirs.intercept, *theirs.coefficients], rtol=1e-4, atol=1e-6)


# MLlib divides by the sample standard deviation in logistic regression.
SAMPLE = np.sqrt(200 / 199)


@pytest.mark.parametrize(("standardization", "ratio"), [(True, SAMPLE), (False, 1)])
def test_beside_logistic_regression(vectors, standardization, ratio):
    theirs = LogisticRegression(regParam=0.04, elasticNetParam=0.5, standardization=standardization, tol=1e-12)
    l1, l2 = 0.02 * ratio, 0.02 * ratio**2
    assert_same_coefficients(theirs.fit(vectors), "binomial", l1, l2, standardization=standardization)


def test_beside_linear_regression_which_scales_the_label(vectors):
    theirs = LinearRegression(regParam=0.04, elasticNetParam=0.5, tol=1e-12).fit(vectors)
    assert_same_coefficients(theirs, "gaussian", 0.02, 0.02 / ROWS.y.std(ddof=0))
