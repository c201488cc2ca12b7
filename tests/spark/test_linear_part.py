"""Spark's own sum of the numeric main effects gives what scoring every column in Python gives."""

import numpy as np
import pytest
from pyspark.errors import PythonException

from sparkglm.spark.linear_part import LinearPart
from tests.support import fit, predict

NAMES = [f"x{j}" for j in range(12)]
FORMULA = f"y ~ {' + '.join(NAMES)} + g + x0:g + s(x1, sp=1) + log(e) + offset(log(e))"


def draw(size):
    rng = np.random.default_rng(size)
    numbers = dict(zip(NAMES, rng.normal(size=(12, size)).tolist(), strict=True))
    others = {"g": rng.choice(["a", "b"], size), "e": rng.uniform(1, 2, size), "y": rng.poisson(2, size)}
    return numbers | {name: values.tolist() for name, values in others.items()}


def on_spark(spark, columns):
    return spark.createDataFrame(list(zip(*columns.values(), strict=True)), list(columns)).coalesce(1)


@pytest.fixture(scope="module")
def model():
    return fit(draw(300), estimator="GAM", formula=FORMULA, family="poisson")


def test_only_plain_main_effects_are_summed(model):
    part = LinearPart.of(model._current().scoring("skip", "error"))
    assert {column.name: slope for column, slope in part.slopes.items()} == model.coef()[
        [*NAMES[2:], "log(e)"]
    ].to_dict()


@pytest.mark.parametrize("missing", ["skip", "mean"])
def test_the_predictions_are_the_same(spark, model, missing):
    columns, model = draw(20), model.copy().setParams(handleMissing=missing)
    columns["x5"][3], columns["x9"][7], columns["x0"][8] = None, float("nan"), None
    scored = model.transform(on_spark(spark, columns))
    assert scored.columns == [*columns, "prediction"]
    got = np.array([row.prediction for row in scored.collect()], float)
    np.testing.assert_allclose(got, predict(model, columns), rtol=1e-13)
    assert np.isnan(got).sum() == (3 if missing == "skip" else 0)


def test_an_infinite_value_is_still_named(spark, model):
    columns = draw(5)
    columns["x7"][2] = -float("inf")
    with pytest.raises(PythonException, match='"x7" has an infinite value'):
        model.transform(on_spark(spark, columns)).collect()
