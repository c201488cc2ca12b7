"""The fitted GLM."""

from typing import Any, Self

import numpy as np
import pandas as pd
from pyspark.ml import Model
from pyspark.ml.linalg import DenseVector
from pyspark.sql import DataFrame

from sparkglm.design.syntax import Expr, Name, columns_in
from sparkglm.errors import DataError, ParamError
from sparkglm.fitting import codec
from sparkglm.fitting.fitted import Fitted
from sparkglm.fitting.goodness import evaluate
from sparkglm.ml.converters import Needs, number
from sparkglm.ml.outputs import add_predictions
from sparkglm.ml.params import GLMParams
from sparkglm.ml.persistence import Persistent
from sparkglm.ml.stage import Setting
from sparkglm.ml.summary import GLMSummary, GLMTrainingSummary
from sparkglm.passes.layout import OFFSET, PREDICTOR
from sparkglm.spark.table import SparkTable


class GLMModel(Model, GLMParams, Persistent):
    """What `GLM.fit` returns."""

    def __init__(self, fitted: Fitted) -> None:
        super().__init__()
        self._fitted = fitted
        self._training_rows: DataFrame | None = None

    def setParams(self, **params: Any) -> Self:
        """Set Params that bear on scoring."""
        for name, value in params.items():
            setting = getattr(self, name, None)
            if isinstance(setting, Setting) and not setting.after_fit and value != self._get(name):
                raise ParamError(f"{name} cannot change on a fitted model. Set it on the estimator, and fit again.")
        return super().setParams(**params)

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return add_predictions(dataset, self._current(), self)

    def _current(self) -> Fitted:
        """The fit, reading from the columns that featuresCol and offsetCol name now."""
        fitted, sources = self._fitted, dict[str, Expr]()
        for param, key in (("featuresCol", fitted.features_key), ("offsetCol", fitted.offset_key)):
            if key is not None and self._get(param):
                sources[key] = Name(self._get(param))
            elif key is not None:
                raise ParamError(f"The model was fitted with {param}, so it needs one. Name a column.")
            elif self._given(param) is not None:
                raise ParamError(f"The model was fitted without {param}, so it cannot use one. Leave it unset.")
        return fitted.reading(sources)

    def coef(self, standardized: bool = False) -> pd.Series:
        """The coefficients by name, NaN where aliased."""
        return pd.Series(self._fitted.estimates(standardized), index=self._index(), name="estimate")

    def coefTable(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates with standard errors, Wald tests and intervals at this confidence `level`."""
        try:
            return self._fitted.table(number(0, 1, strict=True)(level))
        except Needs as rule:
            raise ParamError(f"level must be {rule}, but is {level!r}.") from None

    def vcov(self) -> pd.DataFrame:
        """The covariance of the coefficients, NaN where aliased."""
        return pd.DataFrame(self._fitted.covariance(), index=self._index(), columns=self._index())

    def _index(self) -> pd.Index:
        return pd.Index(self._fitted.names, dtype=object)

    @property
    def coefficients(self) -> DenseVector:
        """The coefficients other than the intercept, zero where aliased."""
        return DenseVector(self._fitted.coefficients[self._fitted.design.intercept :].copy())

    @property
    def intercept(self) -> float:
        return float(self._fitted.coefficients[0]) if self._fitted.design.intercept else 0.0

    @property
    def numFeatures(self) -> int:
        return self._fitted.design.width - self._fitted.design.intercept

    @property
    def classes(self) -> list[Any]:
        """The label's classes, in the order of `probability`. Empty if the label is not a class."""
        return list(self._fitted.classes)

    @property
    def inputTypes(self) -> dict[str, str]:
        """The columns that `transform` reads, each with its type in training."""
        fitted, types = self._current(), self._fitted.column_types
        inputs = [column for column in fitted.inputs if column.role in (PREDICTOR, OFFSET)]
        return {name: types.get(name, c.kind) for c in inputs for name in columns_in(c.expression)}

    @property
    def hasSummary(self) -> bool:
        return True

    @property
    def summary(self) -> GLMTrainingSummary:
        return GLMTrainingSummary(self, self._fitted.goodness, self._training_rows)

    def evaluate(self, dataset: DataFrame) -> GLMSummary:
        """The deviance and its kin on other rows."""
        table = SparkTable(dataset, self._get("storageLevel"), self._get("aggregationDepth"))
        goodness = evaluate(self._current(), table, self._get("handleMissing"), self._get("handleUnseen"))
        return GLMSummary(self, goodness, dataset)

    def predict(self, value: Any) -> float:
        """The mean for one vector of `numFeatures` values, in the order of `coefficients`, with no offset."""
        fitted = self._fitted
        values = np.asarray(value.toArray() if hasattr(value, "toArray") else value, np.float64)
        if values.shape != (self.numFeatures,):
            raise DataError(f"predict needs a vector of {self.numFeatures} values, but got shape {values.shape}.")
        if fitted.design.fills_missing:
            values = np.where(np.isnan(values), fitted.means[fitted.design.intercept :], values)
        return float(fitted.family.mean(np.array([self.intercept + self.coefficients.dot(values)]))[0])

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
