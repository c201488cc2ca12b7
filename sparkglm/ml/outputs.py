"""The columns that a model adds to a DataFrame."""

from typing import Any

import numpy as np
from pyspark.ml.functions import array_to_vector
from pyspark.sql import Column, DataFrame, functions

from sparkglm.errors import DataError, DataWarning, ParamError
from sparkglm.fitting.checks import warn
from sparkglm.fitting.fitted import Fitted
from sparkglm.fitting.rescan import check_types, collated_levels
from sparkglm.ml.origin import Origin
from sparkglm.ml.params import GLMParams
from sparkglm.passes.layout import OFFSET, PREDICTOR, STRATUM, Layout
from sparkglm.passes.scoring import Scoring
from sparkglm.passes.survival_curves import SurvivalCurves
from sparkglm.spark.scoring import row_outputs, with_outputs
from sparkglm.spark.table import SparkTable

_FOR_CLASSES = ("probabilityCol", "rawPredictionCol", "predictedLabelCol")
_PLAIN = "__sparkglm_output"


def as_trained(table: SparkTable, fitted: Fitted) -> SparkTable:
    return table.as_trained(fitted.context, collated_levels(fitted))


def add_predictions(rows: DataFrame, fitted: Fitted, stage: GLMParams, scoring: Scoring | None = None) -> DataFrame:
    table = as_trained(SparkTable(rows), fitted)
    scoring = scoring or fitted.scoring(stage._get("handleMissing"), stage._get("handleUnseen"))
    check_types(fitted, scoring.layout.having(PREDICTOR, OFFSET), table)
    scores = row_outputs(table.select_inputs(scoring.layout), scoring.layout, scoring.outputs, fitted.family)
    eta, mean = scores[0], scores[1]
    outputs = {"linkPredictionCol": eta, "predictionCol": mean}
    family = fitted.family
    if family.spread.has_axis:
        outputs["linkPredictionCol"] = _slice(scores, 2, predictors := family.spread.intercepts)
        if family.response == "several":
            outputs["predictionCol"] = outputs["linkPredictionCol"]
        else:
            count, labels = len(fitted.classes), functions.array(*_labels(fitted))
            outputs["probabilityCol"] = _slice(scores, 2 + predictors + count, count)
            outputs["rawPredictionCol"] = _slice(scores, 2 + predictors, count)
            # In ANSI mode Spark takes a null index into a literal array for −1, and fails.
            label = labels[functions.coalesce(mean.cast("int"), functions.lit(0))].cast(fitted.label_type)
            outputs["predictedLabelCol"] = functions.when(scores.isNotNull(), label)
    elif fitted.classes and family.response == "binary":
        other, event = (label.cast(fitted.label_type) for label in _labels(fitted))
        threshold = stage._get("threshold")
        outputs["probabilityCol"] = _vector(scores, scores[2], mean)
        outputs["rawPredictionCol"] = _vector(scores, -eta, eta)
        outputs["predictedLabelCol"] = functions.when(mean > threshold, event).when(mean <= threshold, other)
        if stage._get("predictionType") == "class":
            outputs["predictionCol"] = (mean > threshold).cast("double")
    named = _named(outputs, stage, list(table.types))
    scored, prediction = with_outputs(rows, named), stage._get("predictionCol")
    if not prediction:
        return scored
    probability = stage._get("probabilityCol") if stage._get("probabilityCol") in named else ""
    origin = Origin.of(fitted, stage._get("threshold"), stage._get("predictionType"), probability)
    return with_metadata(scored, prediction, origin.to_metadata())


def _labels(fitted: Fitted) -> list[Column]:
    """The classes, ready to be cast to the label's type."""
    zone = fitted.context.time_zone if fitted.context and fitted.label_type == "timestamp" else None
    return [functions.lit(f"{value} {zone}" if zone else value) for value in fitted.classes]


def add_survival(rows: DataFrame, fitted: Fitted, stage: GLMParams, times: list[float], name: str) -> DataFrame:
    table, baseline = as_trained(SparkTable(rows), fitted), fitted.require_baseline()
    if not times:
        raise ParamError("times is empty. Give at least one.")
    if name.lower() in map(str.lower, table.types):
        raise DataError(f'The data already has a column "{name}". Drop it, or give another outputCol.')
    scoring = fitted.scoring(stage._get("handleMissing"), stage._get("handleUnseen"))
    layout = Layout((*scoring.layout.inputs, *(column for column in fitted.inputs if column.role == STRATUM)))
    check_types(fitted, layout.inputs, table)
    curves = SurvivalCurves(scoring, layout, baseline, np.array(times))
    return with_outputs(rows, {name: row_outputs(table.select_inputs(layout), layout, curves, fitted.family)})


def with_metadata(rows: DataFrame, name: str, metadata: dict[str, Any]) -> DataFrame:
    """Spark Connect's withColumn drops an alias's metadata, and withMetadata reads a dot in a name as a field."""
    if name.isidentifier():
        return rows.withMetadata(name, metadata)
    return rows.withColumnRenamed(name, _PLAIN).withMetadata(_PLAIN, metadata).withColumnRenamed(_PLAIN, name)


def _vector(scores: Column, *elements: Column) -> Column:
    return functions.when(scores.isNotNull(), array_to_vector(functions.array(*elements)))


def _slice(scores: Column, start: int, length: int) -> Column:
    return functions.when(scores.isNotNull(), array_to_vector(functions.slice(scores, start + 1, length)))


def _named(outputs: dict[str, Column], stage: GLMParams, existing: list[str]) -> dict[str, Column]:
    # Spark matches names without regard to case, and would replace the user's column.
    taken = {name.lower() for name in existing}
    named: dict[str, Column] = {}
    for param, column in outputs.items():
        name = stage._get(param)
        if not name:
            continue
        if name.lower() in map(str.lower, named):
            raise ParamError(f'{param} is "{name}", and so is another output. Give each its own name.')
        if name.lower() not in taken:
            named[name] = column
        elif param in _FOR_CLASSES and not stage.isSet(param):
            # MLlib's GLM has no such column, and its programs must keep running.
            warn(f'The data already has a column "{name}", which stays as it is. Set {param} to get ours.', DataWarning)
        else:
            raise DataError(f'The data already has a column "{name}". Drop it, or set {param} to another name.')
    return named
