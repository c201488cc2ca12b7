"""Residuals of a model's rows, as a Spark column."""

from pyspark.sql import DataFrame

from sparkglm.errors import ParamError, listed
from sparkglm.fitting.fitted import Fitted
from sparkglm.fitting.rescan import check_types
from sparkglm.ml.params import GLMParams
from sparkglm.passes.residuals import KINDS, Residuals
from sparkglm.spark.scoring import row_outputs
from sparkglm.spark.table import SparkTable


def residuals(rows: DataFrame, fitted: Fitted, stage: GLMParams, kind: str) -> DataFrame:
    if kind.lower() not in KINDS:
        raise ParamError(f'residualsType must be one of {listed(KINDS)}, but is "{kind}".')
    if not fitted.family.starts_from_labels:
        raise ParamError(f"These residuals are defined for one response and one mean, not for {fitted.family.title}.")
    table, encoder = SparkTable(rows), fitted.encoder()
    check_types(fitted, fitted.inputs, table)
    function = Residuals(fitted.scoring(stage._get("handleMissing"), stage._get("handleUnseen")), encoder)
    values = row_outputs(table.select_inputs(encoder.layout), encoder.layout, function, fitted.family)
    return rows.select(values[KINDS.index(kind.lower())].alias(f"{kind.lower()}Residuals"))
