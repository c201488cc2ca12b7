"""One program, written for MLlib's GeneralizedLinearRegression, run with either class."""

import numpy as np
import pytest
from pyspark.ml.linalg import Vectors
from pyspark.ml.regression import GeneralizedLinearRegression

from sparkglm import GLM

FIGURES = (
    "deviance", "nullDeviance", "dispersion", "rank", "numInstances", "degreesOfFreedom", "residualDegreeOfFreedom",
    "residualDegreeOfFreedomNull",
)  # fmt: skip


@pytest.fixture(scope="module")
def halves(spark):
    random = np.random.default_rng(5)
    x = random.uniform(size=(80, 2))
    mean = np.exp(0.3 + x @ [0.8, -0.5])
    columns = [
        random.gamma(5, mean / 5),
        random.poisson(mean),
        random.uniform(size=80) < mean / 3.5,
        random.integers(1, 4, 80),
        random.uniform(0, 0.2, 80),
    ]
    rows = [(Vectors.dense(v), *rest) for v, rest in zip(x, np.array(columns, float).T.tolist(), strict=True)]
    names = ["features", "amount", "count", "event", "w", "o"]
    # MLlib runs a job for each figure.
    frames = [spark.createDataFrame(part, names).coalesce(1).cache() for part in (rows[:50], rows[50:])]
    yield frames
    for frame in frames:
        frame.unpersist(blocking=True)


def program(estimator_class, params, train, test, residual_types):
    estimator = estimator_class(**params).setMaxIter(50).setTol(1e-10).setLinkPredictionCol("eta")
    model = estimator.fit(train)
    summary, held_out = model.summary, model.evaluate(test)
    scored = model.setPredictionCol("mean").transform(test)
    exact = [set(scored.columns), model.hasSummary, model.numFeatures, model.getFamily(), model.getLinkPredictionCol()]
    numbers = {
        "coefficients": [*model.coefficients.toArray(), model.intercept],
        "predict": model.predict(Vectors.sparse(2, {1: 0.5})),
        "transform": np.array(scored.select("mean", "eta").collect()),
        **{name: getattr(summary, name) for name in (*FIGURES, "coefficientStandardErrors", "tValues", "pValues")},
        **{f"held-out {name}": getattr(held_out, name) for name in FIGURES},
    }
    if params["family"] != "tweedie":
        numbers |= {"aic": summary.aic, "held-out aic": held_out.aic}
    for kind in residual_types:
        residuals = summary.residuals(kind)
        exact.append(residuals.columns)
        numbers[kind] = np.array(residuals.collect())
    return exact, numbers


@pytest.mark.parametrize(
    ("params", "residual_types"),
    [
        ({"family": "gaussian", "labelCol": "amount", "fitIntercept": False}, ["response"]),
        ({"family": "binomial", "link": "probit", "labelCol": "event", "weightCol": "w"}, ["deviance"]),
        ({"family": "poisson", "labelCol": "count", "weightCol": "w", "offsetCol": "o"}, ["pearson"]),
        ({"family": "gamma", "labelCol": "amount", "weightCol": "w"}, ["deviance", "working"]),
        ({"family": "tweedie", "variancePower": 1.5, "linkPower": 0.0, "labelCol": "amount"}, []),
    ],
    ids=["gaussian", "binomial", "poisson", "gamma", "tweedie"],
)
def test_the_results_are_mllibs(halves, params, residual_types):
    their_exact, theirs = program(GeneralizedLinearRegression, params, *halves, residual_types)
    our_exact, ours = program(GLM, params, *halves, residual_types)
    extra = {"probability", "rawPrediction", "predictedLabel"} if params["family"] == "binomial" else set()
    assert our_exact == [their_exact[0] | extra, *their_exact[1:]]
    differing = [name for name in theirs if not np.allclose(ours[name], theirs[name], rtol=1e-6, atol=1e-9)]
    assert not differing, [(name, ours[name], theirs[name]) for name in differing]


def test_the_output_columns_come_in_mllibs_order(halves):
    models = [
        kind(labelCol="amount", linkPredictionCol="eta").fit(halves[0]) for kind in (GLM, GeneralizedLinearRegression)
    ]
    assert models[0].transform(halves[1]).columns == models[1].transform(halves[1]).columns
