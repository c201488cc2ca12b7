"""Each training row's fold, and its prediction from the model that did not see it."""

from dataclasses import replace

from pyspark.sql import DataFrame, functions

from sparkglm.design.operations import require_column
from sparkglm.design.sql import quote_name
from sparkglm.design.syntax import Name
from sparkglm.errors import DataError
from sparkglm.fitting.fitted import Fitted
from sparkglm.fitting.inputs import ASSIGNED_FOLD
from sparkglm.fitting.path import Folding
from sparkglm.fitting.settings import Holdout
from sparkglm.ml.outputs import add_predictions
from sparkglm.ml.params import GLMParams
from sparkglm.passes.layout import FOLD, LABEL, Input, Layout
from sparkglm.spark.table import SparkTable


def add_fold_column(rows: DataFrame, fitted: Fitted, holdout: Holdout, name: str) -> DataFrame:
    table = SparkTable(rows)
    if name == holdout.column and name in table.types:
        return rows
    if name.lower() in map(str.lower, table.types):
        raise DataError(f'The data already has a column "{name}". Drop it, or give another outputCol.')
    if holdout.column is not None:
        require_column(holdout.column, table.types)
        return rows.withColumn(name, functions.expr(quote_name(holdout.column)))
    label = next(column for column in fitted.inputs if column.role == LABEL)
    return table.with_folds(holdout, label.expression, name).rows


def add_out_of_fold(rows: DataFrame, fitted: Fitted, folding: Folding, holdout: Holdout, stage: GLMParams) -> DataFrame:
    scoring = fitted.scoring(stage._get("handleMissing"), stage._get("handleUnseen"))
    layout = Layout((*scoring.layout.inputs, Input(FOLD, holdout.column or "fold", Name(ASSIGNED_FOLD), "factor")))
    by_fold = replace(scoring, layout=layout, coefficients=folding.coefficients, folds=folding.folds)
    folded = add_fold_column(rows, fitted, holdout, ASSIGNED_FOLD)
    return add_predictions(folded, fitted, stage, by_fold).drop(ASSIGNED_FOLD)
