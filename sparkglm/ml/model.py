"""The fitted GLM."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from pyspark.ml.linalg import DenseMatrix, DenseVector
from pyspark.sql import DataFrame, Row

from sparkglm.data.layout import OFFSET
from sparkglm.errors import DataError, FormulaError, ParamError, SparkGLMError, listed, suggest
from sparkglm.export.scorer import Scorer
from sparkglm.families.responses.base import LINK, PREDICTION
from sparkglm.fitting.control_terms import controls_of
from sparkglm.inference.requirements import coefficient_positions
from sparkglm.inference.term_tables import coefficient_table
from sparkglm.linalg.blocks import DenseBlock
from sparkglm.linalg.cholesky import MAX_GRAM_WIDTH
from sparkglm.linalg.matrix import Matrix
from sparkglm.linalg.stacking import for_predictors
from sparkglm.memory.frames import is_in_memory, settled
from sparkglm.ml.converters import by_name, checked, list_of, number, text
from sparkglm.ml.hints import GLMModelHints
from sparkglm.ml.methods.diagnostics import DiagnosticMethods
from sparkglm.ml.methods.effects import EffectMethods
from sparkglm.ml.methods.explaining import ExplainingMethods
from sparkglm.ml.methods.exports import ExportMethods
from sparkglm.ml.methods.folds import FoldMethods
from sparkglm.ml.methods.identity import IdentityMethods
from sparkglm.ml.methods.marginal import MarginalMethods
from sparkglm.ml.methods.paths import PathMethods
from sparkglm.ml.methods.pricing import PricingMethods
from sparkglm.ml.methods.survival import SurvivalMethods
from sparkglm.ml.methods.terms import TermMethods
from sparkglm.ml.outputs import add_predictions, scoring_of
from sparkglm.ml.persistence import Persistent
from sparkglm.ml.plotting import only_row, plot
from sparkglm.ml.sources import from_pandas_api, keeps_pandas_api
from sparkglm.ml.summary import GLMSummary, GLMTrainingSummary
from sparkglm.model import codec
from sparkglm.model.contributions import ExplainedRow, check_explainable
from sparkglm.model.derived import with_coefficients
from sparkglm.model.fitted import Fitted

_LINK, _FIELDS = "__sparkglm_link", "__sparkglm_contributions"


class GLMModel(
    GLMModelHints,
    TermMethods,
    DiagnosticMethods,
    PathMethods,
    FoldMethods,
    SurvivalMethods,
    ExplainingMethods,
    MarginalMethods,
    EffectMethods,
    PricingMethods,
    ExportMethods,
    IdentityMethods,
    Persistent,
):
    """A fitted `GLM`, as a Spark ML model.

    `transform(df)` adds `prediction`, and the other outputs that Params such as `linkPredictionCol` and
    `probabilityCol` name. `save(path)` and `GLMModel.load(path)` keep everything but the training rows. The tables that
    its methods return are pandas DataFrames.
    """

    def __init__(self, fitted: Fitted, training_rows: DataFrame | None = None) -> None:
        super().__init__()
        self._fitted = fitted
        self._training_rows = training_rows

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Unlike a pickle, it keeps the training rows."""
        model = self._from_saved(copy.deepcopy(self._to_saved(), memo))
        model._training_rows = self._training_rows
        return model

    @keeps_pandas_api
    def _transform(self, dataset: DataFrame) -> DataFrame:
        return add_predictions(self._prepared(dataset, labelled=False), self._current(), self)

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
        return pd.Series(values, index=self._index(), name="estimate").iloc[fitted.shown_order]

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
            names, positions = checked("columns", list_of(text), columns), coefficient_positions(self._fitted)
            for unknown in (name for name in names if name not in positions):
                raise ParamError(f'The model has no coefficient "{unknown}". {suggest(unknown, positions)}')
            order = np.array([positions[name] for name in names], np.intp)
        if len(order) > MAX_GRAM_WIDTH and self._fitted.covariance is not None:
            raise ParamError(f"The covariance of {len(order):,} coefficients is too large. Name some in columns=[...].")
        return pd.DataFrame(self._fitted.covariance_of(order), index[order], index[order])

    def withCoefficients(self, coefficients: Mapping[str, float], threshold: float | None = None) -> Self:
        """A copy with other values for the named `coefficients`, and optionally another `threshold`.

        Values are on the original scale, and coefficients that are not named are kept. The copy has no `summary`.
        """
        values = checked("coefficients", by_name(number()), coefficients)
        model = self._derived(with_coefficients(self._fitted, values), self._training_rows)
        return model if threshold is None else model.setParams(threshold=threshold)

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
        """The intercept, or 0 if the model has none. For several, use `interceptVector`.

        Absorbed `effects` are centred, and this is their mean.
        """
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
        return self._fitted.design.width - self._fitted.design.intercepts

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

    def plot(self, kind: str, data: Any = None, **options: Any) -> Any:
        """A matplotlib Figure of this `kind`. It needs the extra `[plot]`.

        These kinds are drawn from the model alone, and take these `options`:

        - `"coefficients"`: `top=40`, `level=0.95`, `standardized=False`, `outcomes`
        - `"importance"`: `top=30`
        - `"path"`: `against="lambda"` (or `"norm"`, `"deviance"`), `top=12`, `standardized=True`,
          `measure="coefficient"` (or `"2norm"`)
        - `"smooths"`: `terms`, `level=0.95`, `outcomes`
        - `"cv"`, `"history"`: none

        These describe the labelled rows `data`, by default the training rows:

        - `"residuals"`: `residualsType="pearson"`, `against="prediction"` (or `"link"`)
        - `"qq"`: `residualsType="deviance"`
        - `"actualVsExpected"`: `by`, `groups=24`, `perExposure`, `outcomes`
        - `"lift"`, `"calibration"`: `groups=10`
        - `"relativities"`: `terms`, `level=0.95`
        - `"doubleLift"`: `other`, the model to compare with; `groups=10`
        - `"roc"`: none

        `"contributions"` is a waterfall of `explain` for the one row `data`: a dict, a Row, a pandas Series or a
        DataFrame of one row. It takes `top=12`.
        """
        whole, data = self.copy()._set(controlTerms=None), settled(from_pandas_api(data))
        return plot(self._fitted, kind, whole._plot_data(kind, data), options, lambda: self._explained(data))

    def _explained(self, row: Any) -> ExplainedRow:
        """In Spark if the row is there, since a formula may have functions that only Spark has."""
        check_explainable(self._fitted.family)
        controls = self._controls()
        if hasattr(row, "sparkSession"):
            outputs = dict.fromkeys(("predictionCol", "probabilityCol", "rawPredictionCol", "predictedLabelCol"), "")
            model = self.copy()._set(**outputs, predictionLambdas=None, linkPredictionCol=_LINK)
            values = only_row([own.asDict() for own in model.explain(model.transform(row), _FIELDS).take(2)])
            link, contributions = values[_LINK], values[_FIELDS] and values[_FIELDS].asDict()
        else:
            values, scorer = only_row(row), self._scorer()
            link, contributions = scorer.predict([values], LINK)[0], scorer.explain([values]).iloc[0].to_dict()
        if pd.isna(link):
            raise DataError("The row gets no prediction, because of a missing value or a new level. Give another.")
        has_offset = any(column.role == OFFSET for column in self._fitted.inputs)
        return ExplainedRow(values, contributions, link, has_offset, tuple(term.name for term in controls.terms))

    def predict(self, value: Any) -> Any:
        """Predict on the driver, with no Spark job.

        `value` is one vector of `numFeatures` numbers, in the order of `coefficients`, with no offset. Or it holds
        values by column name, offsets included, in a Row or in anything that `Scorer.predict` takes.
        """
        value = value.asDict() if isinstance(value, Row) and hasattr(value, "__fields__") else value
        is_records = isinstance(value, list | tuple) and any(isinstance(row, Mapping) for row in value[:1])
        if is_records or isinstance(value, Mapping) or is_in_memory(value):
            return self._scorer().predict(value)
        fitted = self._predicting(self._fitted)
        if hasattr(from_pandas_api(value), "sparkSession"):
            raise DataError("predict takes a vector or a dict. For a Spark DataFrame, use transform.")
        if fitted.design.effects:
            raise DataError(
                f"A vector does not say which level of {listed(own.name for own in fitted.design.effects)} a row has. "
                f"Give predict a dict of the columns {listed(self.inputTypes)}."
            )
        try:
            values = np.asarray(value.toArray() if hasattr(value, "toArray") else value, np.float64)
        except (TypeError, ValueError):
            raise DataError(
                f"predict needs a vector of {self.numFeatures} numbers, or a dict of the columns "
                f"{listed(self.inputTypes)}, but got {value!r:.60}."
            ) from None
        if values.shape != (self.numFeatures,):
            raise DataError(f"predict needs a vector of {self.numFeatures} values, but got shape {values.shape}.")
        row = np.r_[[1.0] * fitted.design.intercepts, values]
        is_held, held = controls_of(fitted, self._get("controlTerms")).columns
        row = np.where(is_held, held, row)
        if self._get("handleMissing") == "mean":
            row = fitted.design.filled(row, fitted.means)
        plain = Matrix([(DenseBlock(row[:, None]), np.arange(len(row)))], 1, len(row))
        matrix = for_predictors(plain, fitted.family.coef_layout, fitted.design.part_of)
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
