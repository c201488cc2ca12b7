"""GLM and GLMModel among Spark ML's own stages, before and after saving."""

import numpy as np
import pytest
from chispa import assert_df_equality
from pandas.testing import assert_frame_equal
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.tuning import CrossValidator, CrossValidatorModel, ParamGridBuilder

from sparkglm import GLM, GLMModel, SparkGLMError

ID = np.arange(40)
X, Z = np.sin(ID), np.cos(3 * ID)
Y = 4 + X + 2 * Z + np.sin(7 * ID) / 5


@pytest.fixture(scope="module")
def rows(spark):
    return spark.range(40, numPartitions=1).selectExpr(
        "sin(id) AS x",
        "cos(3 * id) AS z",
        "4 + sin(id) + 2 * cos(3 * id) + sin(7 * id) / 5 AS label",
        "IF(id % 3 = 0, 'a', 'b') AS g",
        "1 + id % 4 AS w",
        "int(id % 2) AS fold",
    )


def assert_same_model(loaded, model):
    assert (loaded.uid, loaded.extractParamMap()) == (model.uid, model.extractParamMap())
    assert_frame_equal(loaded.coefTable(), model.coefTable(), check_exact=True)
    assert loaded.summary.toDict() == model.summary.toDict()
    assert str(loaded.summary) == str(model.summary)


def test_alone(rows, tmp_path):
    estimator = GLM(formula="label ~ g * x + offset(z / 2)", family="gamma", link="log", weightCol="w")
    estimator.save(str(tmp_path / "estimator"))
    loaded_estimator = GLM.load(tmp_path / "estimator")
    assert loaded_estimator.extractParamMap() == estimator.extractParamMap()
    model = loaded_estimator.fit(rows).setLinkPredictionCol("eta")
    model.save(str(tmp_path / "model"))
    loaded = GLMModel.load(tmp_path / "model")
    assert_same_model(loaded, model)
    assert_df_equality(loaded.transform(rows), model.summary.predictions)
    with pytest.raises(SparkGLMError, match=r"Use model\.evaluate"):
        loaded.summary.residuals()


def test_in_a_pipeline_with_names_from_the_assembler(rows, tmp_path):
    Pipeline(stages=[VectorAssembler(inputCols=["x", "z"], outputCol="features"), GLM()]).save(str(tmp_path / "new"))
    model = Pipeline.load(str(tmp_path / "new")).fit(rows)
    expected = np.linalg.lstsq(np.c_[np.ones(40), X, Z], Y, rcond=None)[0]
    assert model.stages[1].coef().to_dict() == pytest.approx(
        dict(zip(["(Intercept)", "x", "z"], expected, strict=True))
    )
    model.save(str(tmp_path / "fitted"))
    loaded = PipelineModel.load(str(tmp_path / "fitted"))
    assert_same_model(loaded.stages[1], model.stages[1])
    assert_df_equality(loaded.transform(rows), model.transform(rows))


def test_in_a_cross_validator(rows, tmp_path):
    glm = GLM()
    grid = ParamGridBuilder().addGrid(glm.formula, ["label ~ x", "label ~ x + z"]).build()
    validator = CrossValidator(
        estimator=glm, estimatorParamMaps=grid, evaluator=RegressionEvaluator(), numFolds=2, foldCol="fold"
    )
    model = validator.setParallelism(2).fit(rows)

    def error(design, held):
        beta = np.linalg.lstsq(design[~held], Y[~held], rcond=None)[0]
        return np.sqrt(np.mean((Y - design @ beta)[held] ** 2))

    full = np.c_[np.ones(40), X, Z]
    expected = [np.mean([error(design, fold == ID % 2) for fold in (0, 1)]) for design in (full[:, :2], full)]
    assert model.avgMetrics == pytest.approx(expected)
    assert model.bestModel.getFormula() == "label ~ x + z"
    model.save(str(tmp_path / "model"))
    loaded = CrossValidatorModel.load(str(tmp_path / "model"))
    assert loaded.getEstimatorParamMaps() == grid
    assert_same_model(loaded.bestModel, model.bestModel)
    assert_df_equality(loaded.transform(rows), model.transform(rows))
