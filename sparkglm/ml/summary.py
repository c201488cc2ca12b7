"""The summary of a model, under MLlib's names and with R's definitions."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from sparkglm.data.table import Table
from sparkglm.errors import SparkGLMError
from sparkglm.inference.term_tables import coefficient_table
from sparkglm.metrics.of_new_rows import evaluate
from sparkglm.model.fitted import Fitted
from sparkglm.model.goodness import GoodnessOfFit
from sparkglm.model.path import cross_validate
from sparkglm.model.scores import Scores
from sparkglm.report.layout import Report
from sparkglm.report.metrics import Metrics
from sparkglm.report.summary import describe, describe_evaluation
from sparkglm.report.tables import history_table

# `sparkglm show` uses this module where pyspark is not installed.
if TYPE_CHECKING:
    from pyspark.sql import DataFrame


class _Model(Protocol):
    """What a summary uses of a `GLMModel`."""

    _fitted: Fitted

    def _get(self, name: str) -> Any: ...
    def _current(self) -> Fitted: ...
    def _table(self, rows: DataFrame) -> Table: ...
    def _predictions(self, rows: DataFrame, name: str) -> DataFrame: ...
    def _residuals(self, rows: DataFrame, kind: str) -> DataFrame: ...


def _whole(value: float) -> Any:
    """An int where it is one, as MLlib gives. Fractional frequencies and penalties give fractions."""
    return int(value) if float(value).is_integer() else value


def _finite(values: dict[str, Any]) -> dict[str, Any]:
    return {name: None if isinstance(v, float) and not math.isfinite(v) else v for name, v in values.items()}


class GLMSummary(Metrics):
    """How well a model fits some rows. `print` it, or let a notebook show it."""

    _FIGURES: tuple[str, ...] = (
        "numInstances", "numSkipped", "rank", "edf", "residualDegreeOfFreedom", "residualDegreeOfFreedomNull",
        "deviance", "nullDeviance", "devianceExplained", "dispersion", "logLikelihood", "aic", "bic",
    )  # fmt: skip

    def __init__(
        self, model: _Model, goodness: GoodnessOfFit, rows: DataFrame | None, scores: Scores | None = None
    ) -> None:
        super().__init__(model._fitted, model._fitted.metrics if scores is None else {"evaluation": scores})
        self._model = model
        self._goodness = goodness
        self._rows = rows

    @staticmethod
    def of(model: _Model, rows: DataFrame) -> GLMSummary:
        """How well the model fits these rows."""
        policies = model._get("handleMissing"), model._get("handleUnseen")
        goodness, scores = evaluate(model._current(), model._table(rows), *policies, model._get("threshold"))
        return GLMSummary(model, goodness, rows, scores)

    @property
    def numInstances(self) -> int:
        """The rows that counted, each as often as its frequency says."""
        return _whole(self._goodness.count)

    @property
    def numSkipped(self) -> int:
        """The rows left out for a missing value."""
        return self._goodness.skipped

    @property
    def rank(self) -> int:
        return self._goodness.rank

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the whole model."""
        return float(self._goodness.edf)

    @property
    def residualDegreeOfFreedom(self) -> int:
        return _whole(self._goodness.residual_df)

    degreesOfFreedom = residualDegreeOfFreedom

    @property
    def residualDegreeOfFreedomNull(self) -> int:
        return _whole(self._goodness.null_df)

    @property
    def deviance(self) -> float:
        return self._goodness.deviance

    @property
    def nullDeviance(self) -> float:
        return self._goodness.null_deviance

    @property
    def devianceExplained(self) -> float:
        return self._goodness.deviance_explained

    @property
    def dispersion(self) -> float:
        """1 for binomial and Poisson; otherwise Pearson's statistic over the residual degrees of freedom."""
        return self._goodness.dispersion

    @property
    def logLikelihood(self) -> float:
        """NaN for a quasi family."""
        return self._goodness.log_likelihood

    @property
    def aic(self) -> float:
        return self._goodness.aic

    @property
    def bic(self) -> float:
        return self._goodness.bic

    @property
    def predictionCol(self) -> str:
        return self._model._get("predictionCol") or "prediction"

    @property
    def predictions(self) -> DataFrame:
        """The rows, with the model's output."""
        return self._model._predictions(self._require_rows(), self.predictionCol)

    def residuals(self, residualsType: str = "deviance") -> DataFrame:
        """One column of deviance, pearson, working or response residuals; null for a skipped row."""
        return self._model._residuals(self._require_rows(), residualsType)

    def _require_rows(self) -> DataFrame:
        if self._rows is None:
            raise SparkGLMError("A loaded model does not hold its training rows. Use model.evaluate(df) in its place.")
        return self._rows

    def toDict(self) -> dict[str, Any]:
        """The figures as JSON data, with None for those that are not finite."""
        values = {name: getattr(self, name) for name in self._FIGURES}
        metrics = {on: _finite(scores.values) for on, scores in self._scores.items()}
        return {**_finite(values), "metrics": metrics}

    def _report(self) -> Report:
        return describe_evaluation(self._fitted, self._goodness, self._scores)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


class GLMTrainingSummary(GLMSummary):
    """The fit to the training rows, with the coefficients' tests and the solver's record."""

    _FIGURES = (
        *GLMSummary._FIGURES, "conditionNumber", "solver", "converged", "numIterations", "numPasses",
        "chosenLambda", "chosenAlpha", "lambdaMin", "lambda1se", "cvMean", "cvStdError", "validationMean",
        "theta", "variancePower",
    )  # fmt: skip

    @staticmethod
    def of_fit(model: _Model, rows: DataFrame | None) -> GLMTrainingSummary:
        if model._fitted.edited:
            raise SparkGLMError("A model from withCoefficients has no training summary. Use model.evaluate(df).")
        return GLMTrainingSummary(model, model._fitted.goodness, rows)

    @property
    def solver(self) -> str:
        return self._fitted.run.solver

    @property
    def converged(self) -> bool:
        return self._fitted.run.converged

    @property
    def numIterations(self) -> int:
        return max(len(self._fitted.run.history) - 1, 0)

    @property
    def numPasses(self) -> int:
        """Passes that Spark ran after the scan: 0 if the rows fitted on the driver."""
        return 0 if self._fitted.run.on_driver else self._fitted.run.passes

    @property
    def history(self) -> pd.DataFrame:
        """By iteration: the deviance, the size of the next step, and the multiple of the last step that was taken."""
        return history_table(self._fitted)

    @property
    def conditionNumber(self) -> float:
        """Of the weighted design matrix, with aliased columns left out and the others scaled to length 1."""
        covariance = self._fitted.covariance
        return math.nan if covariance is None else covariance.condition_number

    @property
    def theta(self) -> float:
        """The negative binomial's, given or estimated. NaN for other families."""
        return getattr(self._fitted.family, "theta", math.nan)

    @property
    def thetaStdError(self) -> float:
        return self._fitted.auxiliary_errors.get("theta", math.nan)

    @property
    def variancePower(self) -> float:
        return getattr(self._fitted.family, "power", math.nan)

    @property
    def chosenLambda(self) -> float:
        """The model's lambda: 0 with no penalty."""
        return self._fitted.shrinkage.strength if self._fitted.shrinkage else 0.0

    @property
    def chosenAlpha(self) -> float:
        return self._fitted.shrinkage.alpha if self._fitted.shrinkage else math.nan

    @property
    def lambdaMin(self) -> float:
        """The path's best lambda: by cross-validation, else validation, else training deviance."""
        path = self._fitted.shrinkage and self._fitted.shrinkage.path
        return float(path.lambdas[path.best]) if path else math.nan

    @property
    def lambda1se(self) -> float:
        """The largest lambda within one standard error of the best. NaN without folds."""
        path = self._fitted.shrinkage and self._fitted.shrinkage.path
        return float(path.lambdas[path.within_one_error]) if path and path.cv_mean is not None else math.nan

    @property
    def cvMean(self) -> float:
        """The cross-validated mean deviance. NaN without folds, as is `cvStdError`."""
        return self._cross_validated()[0]

    @property
    def cvStdError(self) -> float:
        return self._cross_validated()[1]

    def _cross_validated(self) -> list[float]:
        fold_fits, shrinkage = self._fitted.fold_fits, self._fitted.shrinkage
        if shrinkage and shrinkage.path.cv_mean is not None and shrinkage.path.cv_error is not None:
            shares = shrinkage.path.blend(shrinkage.strength, shrinkage.alpha, starts_empty=True) or {}
            scores = (shrinkage.path.cv_mean, shrinkage.path.cv_error)
            return [float(values[min(shares)]) if len(shares) == 1 else math.nan for values in scores]
        return list(map(float, cross_validate(fold_fits.held_out, fold_fits.weights))) if fold_fits else [math.nan] * 2

    @property
    def validationMean(self) -> float:
        """The mean deviance of the validation rows. NaN without them."""
        return math.nan if self._fitted.validation is None else self._fitted.validation

    @property
    def coefficientStandardErrors(self) -> list[float]:
        """In MLlib's order, with the intercept last, as are `tValues` and `pValues`."""
        return self._intercept_last("stdError")

    @property
    def tValues(self) -> list[float]:
        return self._intercept_last("statistic")

    @property
    def pValues(self) -> list[float]:
        return self._intercept_last("pValue")

    def _intercept_last(self, column: str) -> list[float]:
        fitted, copies = self._fitted, self._fitted.family.coef_layout.copies
        values = coefficient_table(fitted)[column].to_numpy().reshape(copies, -1)
        return np.roll(values, -fitted.intercepts // copies, axis=1).ravel().tolist()

    def toDict(self) -> dict[str, Any]:
        fitted = self._fitted
        table = coefficient_table(fitted).rename_axis("name").reset_index().to_dict("records")
        return {
            "family": fitted.family.name,
            "link": fitted.family.link.name,
            "formula": self._model._get("formula"),
            **super().toDict(),
            "warnings": list(fitted.run.notes),
            "coefficients": json.loads(json.dumps(table), parse_constant=lambda _: None),
        }

    def _report(self) -> Report:
        return describe(self._fitted, self._model._get("formula"))
