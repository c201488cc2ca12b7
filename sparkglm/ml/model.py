"""The fitted GLM."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.ml import Model
from pyspark.ml.linalg import DenseMatrix, DenseVector
from pyspark.sql import DataFrame, Row

from sparkglm.data.layout import OFFSET, PREDICTOR
from sparkglm.data.table import Table
from sparkglm.errors import DataError, FormulaError, ParamError, SparkGLMError, listed, suggest
from sparkglm.export.scorer import Scorer
from sparkglm.expressions.syntax import Expr, Name, columns_in
from sparkglm.families.responses.base import PREDICTION
from sparkglm.fitting.fit import fit
from sparkglm.fitting.progress import progress_line
from sparkglm.fitting.refits import drop_terms, loo_score
from sparkglm.inference import term_tables
from sparkglm.inference.term_tables import coefficient_table
from sparkglm.linalg.blocks import DenseBlock
from sparkglm.linalg.cholesky import MAX_GRAM_WIDTH
from sparkglm.linalg.matrix import Matrix
from sparkglm.linalg.stacking import for_predictors
from sparkglm.ml.converters import by_name, checked, choice, list_of, number, text
from sparkglm.ml.diagnostics import add_diagnostics, residuals
from sparkglm.ml.exported import ExportMethods
from sparkglm.ml.folds import add_fold_column, add_out_of_fold
from sparkglm.ml.hints import GLMModelHints
from sparkglm.ml.outputs import add_predictions, add_survival, as_trained, scoring_of
from sparkglm.ml.params import check_prediction_type
from sparkglm.ml.persistence import Persistent
from sparkglm.ml.plotting import plot
from sparkglm.ml.settings import settings_at
from sparkglm.ml.summary import GLMSummary, GLMTrainingSummary
from sparkglm.model import codec
from sparkglm.model.derived import at_lambda, with_coefficients
from sparkglm.model.fitted import Fitted
from sparkglm.model.path import FoldFits, Shrinkage
from sparkglm.problem.resolve import ASSIGNED_FOLD
from sparkglm.report.plots.data import PlotData, Rows
from sparkglm.report.tables import baseline_table, fold_table, level_table, path_table, step_table
from sparkglm.spark.grouping import group_by
from sparkglm.spark.table import SparkTable


class GLMModel(GLMModelHints, Model, ExportMethods, Persistent):
    """A fitted `GLM`, as a Spark ML model.

    `transform(df)` adds `prediction`, and the other outputs that Params such as `linkPredictionCol` and
    `probabilityCol` name. `save(path)` and `GLMModel.load(path)` keep everything but the training rows. The tables that
    its methods return are pandas DataFrames.
    """

    def __init__(self, fitted: Fitted, training_rows: DataFrame | None = None) -> None:
        super().__init__()
        self._fitted = fitted
        self._training_rows = training_rows

    def setParams(self, **params: Any) -> Self:
        """Set Params that affect scoring, such as `threshold` or `predictionCol`, and return this model.

        Changing a Param of the fit is an error.
        """
        if params.get("threshold") is not None and not self._fitted.family.response.has_threshold:
            raise ParamError(f"threshold applies to two classes, not to {self._fitted.family.title}. Leave it out.")
        if params.get("predictionType") is not None:
            kind = self.predictionType.typeConverter(params["predictionType"])
            check_prediction_type(kind, self._fitted.family, bool(self.classes))
        return super().setParams(**params)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Unlike a pickle, it keeps the training rows."""
        model = self._from_saved(copy.deepcopy(self._to_saved(), memo))
        model._training_rows = self._training_rows
        return model

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return add_predictions(self._prepared(dataset, labelled=False), self._current(), self)

    def _predictions(self, rows: DataFrame, name: str) -> DataFrame:
        return self.copy()._set(predictionCol=name).transform(rows)

    def _residuals(self, rows: DataFrame, kind: str) -> DataFrame:
        return residuals(rows, self._current(), self, kind)

    def _route(self) -> str:
        """New rows need not be files, though the training rows had to be."""
        return "scan" if self._get("route") == "scan" else "auto"

    def _table(self, rows: DataFrame | Table) -> Table:
        table = super()._table(rows)
        return as_trained(table, self._fitted) if isinstance(table, SparkTable) else table

    def _current(self) -> Fitted:
        """The fit, reading from the columns that featuresCol and offsetCol name now, under the current Params."""
        fitted, sources = self._fitted, dict[str, Expr]()
        for param, key in (("featuresCol", fitted.features_key), ("offsetCol", fitted.offset_key)):
            if key is not None and self._get(param):
                sources[key] = Name(self._get(param))
            elif key is not None:
                raise ParamError(f"The model was fitted with {param}, so it needs one. Name a column.")
            elif self._given(param) is not None:
                raise ParamError(f"The model was fitted without {param}, so it cannot use one. Leave it unset.")
        fills = self._get("handleMissing") == "mean"
        if fills != fitted.design.fills_missing:
            fitted = replace(fitted, design=replace(fitted.design, fills_missing=fills))
        return self._predicting(fitted).reading(sources)

    def _predicting(self, fitted: Fitted) -> Fitted:
        """The fit under the current predictionType."""
        check_prediction_type(kind := self._get("predictionType"), fitted.family, bool(self.classes))
        if kind != "median":
            return fitted
        spec = fitted.family_spec
        return replace(fitted, family_spec=replace(spec, shape={**spec.shape, "by_median": True}))

    def coef(self, standardized: bool = False) -> Any:
        """The coefficients by name, NaN where aliased.

        The result is a Series, or a DataFrame with a column for each class or response. With `standardized`, they are
        those of the standardized predictors.
        """
        fitted = self._fitted
        values = fitted.estimates(standardized)
        if outcomes := fitted.encoder().outcomes:
            return pd.DataFrame(
                values.reshape(-1, len(outcomes)), pd.Index(fitted.design.names, dtype=object), outcomes
            )
        return pd.Series(values, index=self._index(), name="estimate")

    def coefTable(self, level: float = 0.95) -> pd.DataFrame:
        """A table with a row for each coefficient.

        It has `estimate`, `stdError`, the Wald `statistic` (z, or t where the dispersion is estimated), `pValue`, the
        interval `lower` and `upper` at the confidence `level`, the `standardized` estimate, and `aliased`.
        """
        return coefficient_table(self._fitted, checked("level", number(0, 1, strict=True), level))

    def vcov(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """The covariance matrix of the coefficients, or of those named in `columns`. NaN where aliased."""
        order, index = self._fitted.shown_order, self._index()
        if columns is not None:
            order = index.get_indexer(names := checked("columns", list_of(text), columns))
            for unknown in np.flatnonzero(order < 0):
                raise ParamError(f'The model has no coefficient "{names[unknown]}". {suggest(names[unknown], index)}')
        if len(order) > MAX_GRAM_WIDTH and self._fitted.covariance is not None:
            raise ParamError(f"The covariance of {len(order):,} coefficients is too large. Name some in columns=[...].")
        return pd.DataFrame(self._fitted.covariance_of(order), index[order], index[order])

    def termTests(self) -> pd.DataFrame:
        """For each term, the Wald test that all its coefficients are zero: `df`, `statistic` and `pValue`.

        The statistic is χ², or F where the dispersion is estimated. It uses the robust covariance if there is one.
        """
        return term_tables.term_tests(self._fitted)

    def overallTest(self) -> pd.Series:
        """The test against the model with no terms, as a Series of `df`, `statistic` and `pValue`.

        The statistic is χ², or F where the dispersion is estimated.
        """
        return term_tables.overall_test(self._fitted)

    def vif(self) -> pd.DataFrame:
        """For each term, the generalized variance inflation factor, as R's `car::vif` gives it.

        The table has `vif`, `df` and `adjusted`, the factor by which an interval widens, which compares terms of
        different sizes. A vector has a row for each element.
        """
        return term_tables.variance_inflation(self._fitted)

    def importance(self) -> pd.DataFrame:
        """The size of each standardized coefficient and of each smooth, largest first.

        - `standardized`: the coefficient with its sign; NaN for a smooth, or with several classes or responses.
        - `importance`: its absolute value, or the standard deviation of a smooth's effect, summed over classes.
        - `relative`, `share`: the importance over the largest, and over the total.
        """
        return term_tables.importance(self._fitted)

    def dropTerms(self, dataset: DataFrame, test: str = "LRT") -> pd.DataFrame:
        """Refit the model without each term that no other contains, as R's `drop1` does.

        `dataset` must be the training rows, and `test` is `"LRT"` or `"F"`. The table has each term's `df`, the
        `deviance` and `aic` without it, and the test's `statistic` and `pValue`.
        """
        test = checked("test", choice("LRT", "F"), test)
        with progress_line(self._get("progress")) as report:
            return drop_terms(self._fitted, self._as_trained()._settings(), self._table(dataset), test, report)

    def looScore(self, dataset: DataFrame) -> float:
        """The mean deviance of the leave-one-out predictions. `dataset` must be the training rows.

        It is exact for a Gaussian model with the identity link, and otherwise a one-step approximation.
        """
        with progress_line(self._get("progress")) as report:
            return loo_score(self._fitted, self._as_trained()._settings(), self._table(dataset), report)

    def selectionSteps(self) -> pd.DataFrame:
        """A table with a row for the first model of `selection`, and one for each step.

        It has the `action` and its `term`; the test's `df`, `statistic` and `pValue`; and the resulting model's
        `deviance`, `residualDf`, `aic` and `bic`.
        """
        return step_table(self._fitted)

    def levelCounts(self) -> pd.DataFrame:
        """For each level of the `absorb` factor, the `count`, `weight` and `meanLabel` of its training rows."""
        return level_table(self._fitted)

    @property
    def terms(self) -> list[str]:
        """The names of the model's terms: after `selection`, those that were kept."""
        return [term.name for term in self._fitted.design.terms]

    def diagnose(self, dataset: DataFrame, columns: Sequence[str] | None = None, level: float = 0.95) -> DataFrame:
        """`transform(dataset)`, with diagnostics for each row; or with just those named in `columns`.

        - `devianceResidual`, `pearsonResidual`, `workingResidual`, `responseResidual`: R's `residuals`.
        - `leverage`, `cooksDistance`: R's `hatvalues` and `cooks.distance`, for training rows.
        - `looPrediction`: the mean, had the row been left out of the fit.
        - `linkStdError`: the standard error of the linear predictor.
        - `predictionLower`, `predictionUpper`: the confidence interval of the mean, at this `level`.

        Rows with no label get the last three. A penalised fit has only the residuals. Multinomial, ordinal,
        multi-response and Cox models have none.
        """
        names = None if columns is None else checked("columns", list_of(text), columns)
        level = checked("level", number(0, 1, strict=True), level)
        diagnosed = add_diagnostics(self._prepared(dataset), self._current(), self, names, level)
        return diagnosed if self._get("predictionCol") in dataset.columns else self.transform(diagnosed)

    def path(self) -> pd.DataFrame:
        """The regularization path: a table with a row for each `lambda` and `alpha` that was fitted.

        It has the number of `nonzero` coefficients, `devianceExplained` and `converged`. Folds add `cvMean` and
        `cvStdError`, validation rows add `validationMean`, and each class or response adds `nonzero[name]`.
        """
        fitted, path = self._fitted, self._shrinkage().path
        table, outcomes = path_table(path, fitted.goodness.null_deviance), fitted.encoder().outcomes
        slopes = path.rows(len(fitted.coefficients))[:, fitted.intercepts : fitted.linear]
        counts = {f"nonzero[{name}]": slopes[:, k :: len(outcomes)].getnnz(axis=1) for k, name in enumerate(outcomes)}
        return pd.concat([table, pd.DataFrame(counts)], axis=1) if counts else table

    def baselineHazard(self, centered: bool = False) -> pd.DataFrame:
        """For a Cox model, a table of the strata's columns, `time`, `cumulativeHazard` and `survival`.

        It describes a row whose predictors are all zero or, if `centered`, all at their means.
        """
        return baseline_table(self._fitted, centered)

    def survival(self, dataset: DataFrame, times: Sequence[float], outputCol: str = "survival") -> DataFrame:
        """For a Cox model, `dataset` with `outputCol`: an array of the chances of surviving beyond `times`."""
        dataset = self._prepared(dataset)
        return add_survival(dataset, self._current(), self, checked("times", list_of(number()), times), outputCol)

    def at(self, lam: float, alpha: float | None = None, data: DataFrame | None = None) -> Self:
        """The model at the penalty `lam`, and at `alpha`, which is by default the chosen one.

        Between two lambdas of the path the coefficients are interpolated, as in glmnet. With `data`, or beyond the ends
        of the path, the model is fitted afresh: to `data`, or else to the training rows if it still has them.
        """
        lam = checked("lam", number(0), lam)
        alpha = self._shrinkage().alpha if alpha is None else checked("alpha", number(0, 1), alpha)
        fitted = None if data is not None else at_lambda(self._fitted, lam, alpha)
        if fitted is not None:
            return self._derived(fitted, self._training_rows)
        rows = self._training_rows if data is None else data
        if rows is None:
            span = self._shrinkage().path.lambdas
            raise ParamError(
                f"lambda {lam:g} lies outside the path, which runs from {span.max():g} to {span.min():g}. "
                "To fit it, pass the training rows: at(lam, data=df)."
            )
        table = self._table(rows)
        # These rows may have levels of their own.
        table = table.as_trained(self._fitted.context) if isinstance(table, SparkTable) else table
        return self._derived(fit(settings_at(self._settings(), lam, alpha), table), rows)

    def withCoefficients(self, coefficients: Mapping[str, float], threshold: float | None = None) -> Self:
        """A copy with other values for the named `coefficients`, and optionally another `threshold`.

        Values are on the original scale, and coefficients that are not named are kept. The copy has no `summary`.
        """
        values = checked("coefficients", by_name(number()), coefficients)
        model = self._derived(with_coefficients(self._fitted, values), self._training_rows)
        return model if threshold is None else model.setParams(threshold=threshold)

    def assignFolds(self, dataset: DataFrame, outputCol: str = "fold") -> DataFrame:
        """The training rows `dataset`, with each row's cross-validation fold in `outputCol`.

        It reads the rows, and raises `DataError` if they do not give the folds of the fit.
        """
        # The folds follow handleMissing as the fit had it.
        fitted = replace(self._current(), design=self._fitted.design)
        return add_fold_column(
            self._prepared(dataset), fitted, self._fold_fits(), self._as_trained()._settings(), outputCol
        )

    def outOfFold(self, dataset: DataFrame) -> DataFrame:
        """`transform` of the training rows `dataset`, each scored by the model fitted without its fold."""
        folded = self.assignFolds(dataset, ASSIGNED_FOLD)
        return add_out_of_fold(folded, self._current(), self._fold_fits(), self._given("foldCol"), self)

    def foldMetrics(self) -> pd.DataFrame:
        """A table with a row for each `fold`, and its `rows` and `weight`.

        `meanDeviance` is that of the fold under the model fitted without it, and `trainingMeanDeviance` is that of the
        other folds under the same model.
        """
        return fold_table(self._fold_fits())

    def _shrinkage(self) -> Shrinkage:
        if self._fitted.shrinkage is None:
            raise SparkGLMError("The model has no path. Fit it with lambdaSearch=True, lambdas or regParam.")
        return self._fitted.shrinkage

    def _fold_fits(self) -> FoldFits:
        if self._fitted.fold_fits is None:
            raise SparkGLMError("The model has no folds. Fit it with nFolds or foldCol, and use the chosen lambda.")
        return self._fitted.fold_fits

    def _as_trained(self) -> Self:
        """A copy that reads the columns that the training rows have."""
        fitted, names = self._fitted, {column.key: column.name for column in self._fitted.inputs}
        keys = {"featuresCol": fitted.features_key, "offsetCol": fitted.offset_key}
        return self.copy()._set(**{param: key and names[key] for param, key in keys.items()})

    def _derived(self, fitted: Fitted, rows: DataFrame | None) -> Self:
        model = self.copy()
        model._fitted, model._training_rows = replace(fitted, recipe=self._fitted.recipe), rows
        return model

    def _index(self) -> pd.Index:
        return pd.Index(self._fitted.names, dtype=object)

    @property
    def coefficients(self) -> DenseVector:
        """The coefficients other than the intercept, zero where aliased."""
        if self._fitted.family.coef_layout.copies > 1:
            raise SparkGLMError(
                "The model has coefficients for each class or response. Use coefficientMatrix or coef()."
            )
        return DenseVector(self._fitted.coefficients[self._fitted.intercepts :].copy())

    @property
    def intercept(self) -> float:
        """The intercept, or 0 if the model has none. For several, use `interceptVector`."""
        if self._fitted.intercepts > 1:
            raise SparkGLMError("The model has several intercepts. Use interceptVector or coef().")
        return float(self._fitted.coefficients[0]) if self._fitted.intercepts else 0.0

    @property
    def coefficientMatrix(self) -> DenseMatrix:
        """A row of `coefficients` for each class or response that has any."""
        fitted = self._fitted
        return DenseMatrix(
            fitted.family.coef_layout.copies, self.numFeatures, fitted.coefficients[fitted.intercepts :].copy()
        )

    @property
    def interceptVector(self) -> DenseVector:
        """The intercepts or thresholds."""
        return DenseVector(self._fitted.coefficients[: self._fitted.intercepts].copy())

    @property
    def numFeatures(self) -> int:
        """The number of columns in the design matrix, without the intercept."""
        return self._fitted.design.width - self._fitted.design.intercept

    @property
    def classes(self) -> list[Any]:
        """The label's classes, in the order of `probability`. Empty if the label is not a class."""
        return list(self._fitted.label_classes)

    @property
    def inputTypes(self) -> dict[str, str]:
        """The columns that `transform` reads, each with its type in training."""
        fitted, types = self._current(), self._fitted.column_types
        inputs = [column for column in fitted.inputs if column.role in (PREDICTOR, OFFSET)]
        return {name: types.get(name, c.kind) for c in inputs for name in columns_in(c.expression)}

    @property
    def hasSummary(self) -> bool:
        """Whether `summary` exists. A model from `withCoefficients` has none."""
        return not self._fitted.edited

    @property
    def summary(self) -> GLMTrainingSummary:
        """The `GLMTrainingSummary` of the fit. It is saved with the model."""
        return GLMTrainingSummary.of_fit(self._as_trained(), self._training_rows)

    def evaluate(self, dataset: DataFrame) -> GLMSummary:
        """A `GLMSummary` of the labelled rows `dataset`: their deviance, likelihood and metrics."""
        return GLMSummary.of(self.copy(), dataset)

    def plot(self, kind: str, data: DataFrame | None = None, **options: Any) -> Any:
        """A matplotlib Figure of this `kind`. It needs the extra `[plot]`.

        These kinds are drawn from the model alone, and take these `options`:

        - `"coefficients"`: `top=40`, `level=0.95`, `standardized=False`, `outcomes`
        - `"importance"`: `top=30`
        - `"path"`: `against="lambda"` (or `"norm"`, `"deviance"`), `top=12`, `standardized=True`
        - `"smooths"`: `terms`, `level=0.95`, `outcomes`
        - `"cv"`, `"history"`: none

        These describe the labelled rows `data`, by default the training rows:

        - `"residuals"`: `residualsType="pearson"`, `against="prediction"` (or `"link"`)
        - `"qq"`: `residualsType="deviance"`
        - `"actualVsExpected"`: `by`, `groups=24`, `perExposure`, `outcomes`
        - `"lift"`, `"calibration"`: `groups=10`
        - `"roc"`: none
        """

        def rows() -> Rows:
            model, frame = (self._as_trained(), self._training_rows) if data is None else (self, data)
            if frame is None:
                raise SparkGLMError(f'The model does not hold its training rows. Pass some, as in plot("{kind}", df).')
            params = map(self._get, ("handleMissing", "handleUnseen", "threshold"))
            return Rows(model._current(), model._table(frame), *params)

        return plot(self._fitted, kind, PlotData(data is not None, rows, group_by), options)

    def predict(self, value: Any) -> Any:
        """Predict on the driver, with no Spark job.

        `value` is one vector of `numFeatures` numbers, in the order of `coefficients`, with no offset. Or it holds
        values by column name, offsets included, in a Row or in anything that `Scorer.predict` takes.
        """
        value = value.asDict() if isinstance(value, Row) and hasattr(value, "__fields__") else value
        is_records = isinstance(value, list | tuple) and any(isinstance(row, Mapping) for row in value[:1])
        if is_records or isinstance(value, Mapping | pd.DataFrame | pa.Table | pa.RecordBatch):
            return self._scorer().predict(value)
        fitted = self._predicting(self._fitted)
        if hasattr(value, "sparkSession"):
            raise DataError("predict takes a vector or a dict. For a Spark DataFrame, use transform.")
        try:
            values = np.asarray(value.toArray() if hasattr(value, "toArray") else value, np.float64)
        except (TypeError, ValueError):
            raise DataError(
                f"predict needs a vector of {self.numFeatures} numbers, or a dict of the columns "
                f"{listed(self.inputTypes)}, but got {value!r:.60}."
            ) from None
        if values.shape != (self.numFeatures,):
            raise DataError(f"predict needs a vector of {self.numFeatures} values, but got shape {values.shape}.")
        if self._get("handleMissing") == "mean":
            values = np.where(np.isnan(values), fitted.means[fitted.design.intercept :], values)
        row = np.r_[[1.0] * fitted.design.intercept, values]
        matrix = for_predictors(
            Matrix([(DenseBlock(row[:, None]), np.arange(len(row)))], 1, len(row)), fitted.family.coef_layout
        )
        eta, output = matrix.times(fitted.coefficients[None])[0], scoring_of(fitted, self).outputs[PREDICTION]
        if output.size:
            return DenseVector(output.compute(eta)[:, 0])
        return np.nan if np.isnan(eta).any() else float(output.compute(eta)[0])

    def _scorer(self) -> Scorer:
        try:
            (portable := self._scoring_model()).refuse_spark_functions()
        except FormulaError as error:
            raise FormulaError(f"{str(error).partition('. ')[0]}. Use transform on a Spark DataFrame.") from None
        return Scorer(portable)

    def _state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays: dict[str, np.ndarray] = {}
        return codec.encode(self._fitted, arrays), arrays

    @classmethod
    def _from_state(cls, state: Any, arrays: dict[str, np.ndarray]) -> Self:
        fitted = codec.decode(Fitted, state, arrays)
        # A family that is not registered should fail here, and not at the first prediction.
        fitted.family  # noqa: B018
        return cls(fitted)

    def __repr__(self) -> str:
        family = self._fitted.family
        return (
            f"{type(self).__name__}: uid={self.uid}, family={family.name}, link={family.link.name}, "
            f"numFeatures={self.numFeatures}"
        )
