"""Each training row's fold, and its prediction from the model that did not see it."""

from dataclasses import replace

from pyspark.sql import DataFrame, functions

from sparkglm.design.operations import require_column
from sparkglm.design.sql import quote_name
from sparkglm.design.syntax import Name
from sparkglm.errors import DataError, DataWarning
from sparkglm.fitting.checks import warn
from sparkglm.fitting.fitted import Fitted
from sparkglm.fitting.fold_check import fold_mismatch, training_layout
from sparkglm.fitting.inputs import ASSIGNED_FOLD
from sparkglm.fitting.path import BY_CONTENT, Folding
from sparkglm.fitting.rescan import check_types
from sparkglm.fitting.settings import Settings
from sparkglm.ml.outputs import add_predictions, as_trained
from sparkglm.ml.params import GLMParams
from sparkglm.passes.layout import FOLD, LABEL, Input, Layout
from sparkglm.spark.folds import add_folds, add_folds_by_position, add_folds_in_order
from sparkglm.spark.jobs import interruptible
from sparkglm.spark.table import SparkTable

_BY_POSITION = (
    "This model's folds go by each row's position, so pass the training rows in the order and partitions that the fit "
    'saw. After a shuffle Spark may not repeat those: then fit again, with foldAssignment="random" or a foldCol.'
)


def add_fold_column(rows: DataFrame, fitted: Fitted, folding: Folding, settings: Settings, name: str) -> DataFrame:
    """Assigned folds are checked against what the model saved of them, which takes a scan and a pass."""
    table, holdout = as_trained(SparkTable(rows), fitted), settings.holdout
    if name == holdout.column and name in table.types:
        return rows
    if name.lower() in map(str.lower, table.types):
        raise DataError(f'The data already has a column "{name}". Drop it, or give another outputCol.')
    if holdout.column is not None:
        require_column(holdout.column, table.types)
        return rows.withColumn(name, functions.expr(quote_name(holdout.column)))
    if rows.isStreaming:
        raise DataError("Folds need all the training rows, but the data is a stream. Read it with spark.read instead.")

    def check(folded: DataFrame, remedy: str) -> None:
        if mismatch := fold_mismatch(fitted, folding, settings, as_trained(SparkTable(folded), fitted), name):
            raise DataError(f"The data does not give the folds of the fit: {mismatch}. {remedy}")

    check_types(fitted, fitted.inputs, table)
    layout = training_layout(fitted, settings)
    if folding.assigned_by == BY_CONTENT and holdout.assignment != "modulo":
        check(add_folds(table, holdout, layout, name), "Pass the rows that the model was fitted to, in any order.")
        return add_folds_in_order(table, holdout, layout, name)
    folded = add_folds_by_position(table, holdout, layout.having(LABEL)[0].expression, name)
    check(folded, _BY_POSITION)
    try:
        # Only stored rows are sure to keep their positions in the user's own query.
        with interruptible(rows.sparkSession):
            folded = folded.localCheckpoint()
    except Exception:
        warn(f"Spark cannot store the rows here, so their folds may change when used. {_BY_POSITION}", DataWarning)
        return folded
    check(folded, _BY_POSITION)
    return folded


def add_out_of_fold(
    folded: DataFrame, fitted: Fitted, folding: Folding, fold_name: str | None, stage: GLMParams
) -> DataFrame:
    """`folded` has each row's fold in the column ASSIGNED_FOLD."""
    scoring = fitted.scoring(stage._get("handleMissing"), stage._get("handleUnseen"))
    layout = Layout((*scoring.layout.inputs, Input(FOLD, fold_name or "fold", Name(ASSIGNED_FOLD), "factor")))
    by_fold = replace(scoring, layout=layout, coefficients=folding.coefficients, folds=folding.folds)
    return add_predictions(folded, fitted, stage, by_fold).drop(ASSIGNED_FOLD)
