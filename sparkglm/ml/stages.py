"""Choosing the class of a stage, for callers that have only its Params or its path."""

from typing import Any

from pyspark.sql import SparkSession

from sparkglm import store
from sparkglm.ml.glm import GLM
from sparkglm.ml.model import GLMModel
from sparkglm.spark.files import SparkFolder


def estimator_for(params: dict[str, Any]) -> GLM:
    return GLM(**params)


def load_model(path: str, spark: SparkSession | None = None) -> GLMModel:
    """With no session, `path` is on this machine, and no JVM starts."""
    return GLMModel._from_saved(store.read_local(path) if spark is None else store.read(SparkFolder(spark, path)))
