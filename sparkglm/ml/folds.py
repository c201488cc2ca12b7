"""Each training row's fold, and its prediction from the model that did not see it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame, functions

from sparkglm.data.arrow_table import ArrowTable
from sparkglm.data.holdout import Holdout
from sparkglm.data.layout import FOLD, LABEL, Input, Layout
from sparkglm.data.table import Frame
from sparkglm.errors import DataError, DataWarning, warn
from sparkglm.expressions.operations import require_column
from sparkglm.expressions.spark_sql import quote_name
from sparkglm.expressions.syntax import Name
from sparkglm.ml.outputs import add_predictions, require_new_name, scoring_of
from sparkglm.ml.params import GLMParams
from sparkglm.model.fitted import Fitted
from sparkglm.model.path import BY_CONTENT, FoldFits
from sparkglm.problem.fold_check import fold_mismatch, training_layout
from sparkglm.problem.rescan import check_types
from sparkglm.problem.resolve import ASSIGNED_FOLD
from sparkglm.problem.settings import Settings
from sparkglm.spark.folds import add_folds, add_folds_by_position, add_folds_in_order
from sparkglm.spark.jobs import interruptible
from sparkglm.spark.refusals import refuse_stream
from sparkglm.spark.table import SparkTable

_BY_POSITION = (
    "This model's folds go by each row's position, so pass the training rows in the order and partitions that the fit "
    'saw. After a shuffle Spark may not repeat those: then fit again, with foldAssignment="random" or a foldCol.'
)
_ANY_ORDER = "Pass the rows that the model was fitted to, in any order."


def add_fold_column(table: Frame, fitted: Fitted, fold_fits: FoldFits, settings: Settings, name: str) -> Any:
    if name == settings.holdout.column and name in table.types:
        return table.rows
    require_new_name(table, name)
    folded = with_fit_folds(table, fitted, fold_fits, settings, name)
    return folded.with_arrays({name: folded.column(name)}) if isinstance(folded, ArrowTable) else folded.rows


def with_fit_folds(table: Frame, fitted: Fitted, fold_fits: FoldFits, settings: Settings, name: str) -> Frame:
    """Assigned folds are checked against what the model saved of them, which takes a scan and a pass."""
    holdout = settings.holdout

    def check(folded: Frame, remedy: str) -> None:
        if mismatch := fold_mismatch(fitted, fold_fits, settings, folded, name):
            raise DataError(f"The data does not give the folds of the fit: {mismatch}. {remedy}")

    if holdout.column is None:
        check_types(fitted, fitted.inputs, table)
    else:
        require_column(holdout.column, table.types)
    if isinstance(table, SparkTable):
        layout, by_content = training_layout(fitted, settings), fold_fits.assigned_by == BY_CONTENT
        return table.with_rows(_on_spark(table, holdout, layout, name, by_content, check))
    assert isinstance(table, ArrowTable)
    if holdout.column is not None:
        return table.with_column(name, table.column(holdout.column))
    folded = table.with_folds(holdout, training_layout(fitted, settings), name)
    check(folded, "Pass the training rows in their order." if holdout.assignment == "modulo" else _ANY_ORDER)
    return folded


def _on_spark(
    table: SparkTable,
    holdout: Holdout,
    layout: Layout,
    name: str,
    by_content: bool,
    check: Callable[[Frame, str], None],
) -> DataFrame:
    rows = table.rows
    if holdout.column is not None:
        return rows.withColumn(name, functions.expr(quote_name(holdout.column)))
    refuse_stream(rows)
    if by_content and holdout.assignment != "modulo":
        check(table.with_rows(add_folds(table, rows, holdout, layout, name)), _ANY_ORDER)
        return add_folds_in_order(table, rows, holdout, layout, name)
    folded = add_folds_by_position(table, rows, holdout, layout.having(LABEL)[0].expression, name)
    check(table.with_rows(folded), _BY_POSITION)
    try:
        # Only stored rows are sure to keep their positions in the user's own query.
        with interruptible(rows.sparkSession):
            folded = folded.localCheckpoint()
    except Exception:
        warn(f"Spark cannot store the rows here, so their folds may change when used. {_BY_POSITION}", DataWarning)
        return folded
    check(table.with_rows(folded), _BY_POSITION)
    return folded


def add_out_of_fold(folded: Frame, fitted: Fitted, fold_fits: FoldFits, fold_name: str | None, stage: GLMParams) -> Any:
    """`folded` has each row's fold in the column ASSIGNED_FOLD."""
    scoring = scoring_of(fitted, stage)
    layout = Layout((*scoring.layout.inputs, Input(FOLD, fold_name or "fold", Name(ASSIGNED_FOLD), "factor")))
    by_fold = replace(
        scoring, layout=layout, coefficients=fold_fits.coefficients, folds=fold_fits.folds, fills=fold_fits.fills
    )
    scored = add_predictions(folded, fitted, stage, by_fold)
    return scored.drop(ASSIGNED_FOLD) if isinstance(folded, SparkTable) else scored
