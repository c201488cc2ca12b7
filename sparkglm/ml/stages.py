"""Choosing the class of a stage, for callers that have only its Params or its path."""

from typing import Any

from pyspark.sql import SparkSession

from sparkglm import store
from sparkglm.formula.smooths import is_smooth
from sparkglm.ml.gam import GAM
from sparkglm.ml.gam_model import GAMModel, GAMParams
from sparkglm.ml.glm import GLM
from sparkglm.ml.model import GLMModel
from sparkglm.ml.segmented import SegmentedModel
from sparkglm.ml.settings import formula_nodes
from sparkglm.model.recipe import read_with_recipe
from sparkglm.spark.files import SparkFolder


def estimator_for(params: dict[str, Any]) -> GLM:
    """A GAM if the Params or the formula ask for smooths, else a GLM."""
    has_smooths = any(map(is_smooth, formula_nodes(params.get("formula"), params.get("zeroFormula"))))
    return (GAM if has_smooths or any(name in vars(GAMParams) for name in params) else GLM)(**params)


def load_model(path: str, spark: SparkSession | None = None) -> GLMModel | SegmentedModel:
    """With no session, `path` is on this machine, and no JVM starts."""
    folder = store.LocalFolder(path) if spark is None else SparkFolder(spark, path)
    saved = read_with_recipe(folder)
    if saved.class_name == SegmentedModel._saved_class_name():
        return SegmentedModel._from_folder(folder, saved)
    return (GAMModel if saved.class_name == GAMModel._saved_class_name() else GLMModel)._from_folder(folder, saved)
