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
from sparkglm.memory.frames import settled
from sparkglm.metrics.of_new_rows import evaluate
from sparkglm.model.fitted import Fitted
from sparkglm.model.goodness import GoodnessOfFit
from sparkglm.model.path import cross_validate
from sparkglm.model.scores import Scores
from sparkglm.report.effect_summary import effect_records
from sparkglm.report.layout import Report
from sparkglm.report.metrics import MetricMethods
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


class GLMSummary(MetricMethods):
    """How well a model fits some rows, from `model.evaluate(df)`. `print` it, or let a notebook show it.

    The names are MLlib's and the definitions are R's. A method's argument `on` names a column of `metrics()`, by
    default the first. A metric that has no meaning for the family raises an error.
    """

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
        """The summary of `model` on `rows`, as `model.evaluate(rows)` gives it."""
        policies, rows = (model._get("handleMissing"), model._get("handleUnseen")), settled(rows)
        goodness, scores = evaluate(model._current(), model._table(rows), *policies, model._get("threshold"))
        return GLMSummary(model, goodness, rows, scores)

    @property
    def numInstances(self) -> int:
        """The number of rows used, each counted as often as its frequency says."""
        return _whole(self._goodness.count)

    @property
    def numSkipped(self) -> int:
        """The number of rows left out for a missing value."""
        return self._goodness.skipped

    @property
    def numSeparated(self) -> int:
        """The number of rows left out because their level of an absorbed factor is separated."""
        return self._goodness.separated

    @property
    def rank(self) -> int:
        """The number of coefficients and absorbed levels that were estimated. Aliased ones do not count."""
        return self._goodness.rank

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the whole model."""
        return float(self._goodness.edf)

    @property
    def residualDegreeOfFreedom(self) -> int:
        """The residual degrees of freedom. `degreesOfFreedom` is another name for it."""
        return _whole(self._goodness.residual_df)

    degreesOfFreedom = residualDegreeOfFreedom

    @property
    def residualDegreeOfFreedomNull(self) -> int:
        """The residual degrees of freedom of the null model."""
        return _whole(self._goodness.null_df)

    @property
    def deviance(self) -> float:
        """The model's deviance: the weighted sum of the rows' unit deviances."""
        return self._goodness.deviance

    @property
    def nullDeviance(self) -> float:
        """The deviance of the null model, which has only the intercept and the offset, if any."""
        return self._goodness.null_deviance

    @property
    def devianceExplained(self) -> float:
        """1 − `deviance` / `nullDeviance`."""
        return self._goodness.deviance_explained

    @property
    def dispersion(self) -> float:
        """1 for binomial and Poisson. If estimated, by default Pearson's χ² over the residual degrees of freedom."""
        return self._goodness.dispersion

    @property
    def logLikelihood(self) -> float:
        """The log-likelihood. NaN for a quasi family.

        With random effects, that of the fit is the restricted or the Laplace one. That of `evaluate` is given the
        effects, and its `aic` and `bic` are NaN.
        """
        return self._goodness.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's information criterion: −2 `logLikelihood`, plus 2 for each parameter."""
        return self._goodness.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion: −2 `logLikelihood`, plus log n for each parameter.

        For a Cox model, n is the number of events.
        """
        return self._goodness.bic

    @property
    def predictionCol(self) -> str:
        """The name of the prediction's column in `predictions`."""
        return self._model._get("predictionCol") or "prediction"

    @property
    def predictions(self) -> DataFrame:
        """The rows with the model's output. A loaded model, or that of a segment, has no training rows."""
        return self._model._predictions(self._require_rows(), self.predictionCol)

    def residuals(self, residualsType: str = "deviance") -> DataFrame:
        """The same kind of frame as the rows, with one column such as `devianceResiduals`; null for a skipped row.

        `residualsType` is `"deviance"`, `"pearson"`, `"working"` or `"response"`. With several classes or responses,
        the column is as in `diagnose`.
        """
        return self._model._residuals(self._require_rows(), residualsType)

    def _require_rows(self) -> DataFrame:
        if self._rows is None:
            raise SparkGLMError(
                "A loaded model, or that of a segment, does not hold its training rows. Use model.evaluate(df)."
            )
        return self._rows

    def toDict(self) -> dict[str, Any]:
        """The figures and `metrics` as a dict of JSON data, with `None` for those that are not finite."""
        names = (*self._FIGURES, *["numSeparated"] * self._fitted.design.has_absorbed)
        values = {name: getattr(self, name) for name in names}
        metrics = {on: _finite(scores.values) for on, scores in self._scores.items()}
        return {**_finite(values), "metrics": metrics}

    def _report(self) -> Report:
        return describe_evaluation(self._fitted, self._goodness, self._scores)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


class GLMTrainingSummary(GLMSummary):
    """A model's `summary`: a `GLMSummary` of the training rows, with tests and the solver's record."""

    _FIGURES = (
        *GLMSummary._FIGURES, "conditionNumber", "solver", "converged", "numIterations", "numPasses", "route",
        "chosenLambda", "chosenAlpha", "lambdaMin", "lambda1se", "cvMean", "cvStdError", "validationMean",
        "cvBiasCorrected", "chosenGamma", "gammaMin", "gamma1se", "theta", "variancePower",
    )  # fmt: skip

    @staticmethod
    def of_fit(model: _Model, rows: DataFrame | None) -> GLMTrainingSummary:
        """The summary of the fit of `model`, whose training `rows` may be `None`. Use `model.summary`."""
        if model._fitted.edited:
            raise SparkGLMError("A model from withCoefficients has no training summary. Use model.evaluate(df).")
        return GLMTrainingSummary(model, model._fitted.goodness, rows)

    @property
    def solver(self) -> str:
        """The name of the solver that was used."""
        return self._fitted.run.solver

    @property
    def converged(self) -> bool:
        """Whether the solver met its tolerance."""
        return self._fitted.run.converged

    @property
    def numIterations(self) -> int:
        """The number of the solver's iterations."""
        return max(len(self._fitted.run.history) - 1, 0)

    @property
    def route(self) -> str | None:
        """How the rows were read: "files" by the tasks, "scan" by Spark, or "memory". None in a model of format 1."""
        return self._fitted.run.route

    @property
    def numPasses(self) -> int:
        """The number of passes that Spark ran after the first scan; 0 if the fit ran on the driver."""
        return 0 if self._fitted.run.on_driver else self._fitted.run.passes

    @property
    def history(self) -> pd.DataFrame:
        """A table with a row for each `iteration`.

        It has the `time`, the `duration` in seconds since the fit began, the `deviance`, the `objective`, the
        `logLikelihood`, the size of the next `step`, and the `length` of the last step as a multiple of the full one.
        """
        return history_table(self._fitted)

    @property
    def conditionNumber(self) -> float:
        """The condition number of the weighted design matrix; NaN if the fit has effects, or no covariance.

        Aliased columns are left out, and the others are scaled to length 1.
        """
        covariance = self._fitted.covariance
        return math.nan if covariance is None else covariance.condition_number

    @property
    def theta(self) -> float:
        """The negative binomial's θ, given or estimated. NaN for other families."""
        return getattr(self._fitted.family, "theta", math.nan)

    @property
    def thetaStdError(self) -> float:
        """The standard error of `theta`. NaN unless it was estimated."""
        return self._fitted.auxiliary_errors.get("theta", math.nan)

    @property
    def shape(self) -> float:
        """A gamma hurdle's shape: one over the dispersion of the positive labels. NaN for other families."""
        return getattr(self._fitted.family, "shape", math.nan)

    @property
    def variancePower(self) -> float:
        """The power p in a variance of μᵖ, given or estimated. NaN for a family that has none."""
        return getattr(self._fitted.family, "power", math.nan)

    @property
    def chosenLambda(self) -> float:
        """The model's lambda: 0 with no penalty."""
        return self._fitted.shrinkage.strength if self._fitted.shrinkage else 0.0

    @property
    def chosenAlpha(self) -> float:
        """The model's alpha, the lasso's share of the penalty. NaN with no penalty."""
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
    def chosenGamma(self) -> float:
        """The model's gamma, the penalised fit's share of a relaxed one: 1 without `relax`. NaN with no penalty."""
        return self._fitted.shrinkage.gamma if self._fitted.shrinkage else math.nan

    @property
    def gammaMin(self) -> float:
        """The gamma that goes with `lambdaMin`."""
        path = self._fitted.shrinkage and self._fitted.shrinkage.path
        return path.gamma_at(path.best) if path else math.nan

    @property
    def gamma1se(self) -> float:
        """The gamma that goes with `lambda1se`. NaN without folds."""
        path = self._fitted.shrinkage and self._fitted.shrinkage.path
        return path.gamma_at(entry) if path and (entry := path.within_one_error) is not None else math.nan

    @property
    def cvMean(self) -> float:
        """The cross-validated `lambdaMetric`, by default the mean deviance. NaN without folds."""
        return self._cross_validated()[0]

    @property
    def cvStdError(self) -> float:
        """The standard error of `cvMean` over the folds. NaN without folds."""
        return self._cross_validated()[1]

    @property
    def cvBiasCorrected(self) -> float:
        """The cross-validated mean deviance, corrected for fitting to fewer rows: the second `delta` of R's `cv.glm`.

        It adds the model's mean deviance, and subtracts that of the folds' models on all the rows (Burman, 1989). NaN
        without folds, and at a lambda other than the chosen one.
        """
        if (folds := self._fitted.fold_fits) is None:
            return math.nan
        share = folds.weights / folds.weights.sum()
        # A fold's model scores share × held_out + (1 − share) × training on all the rows.
        optimism = (share * (1 - share)) @ (folds.held_out - folds.training)
        return float(self.deviance / folds.weights.sum() + optimism)

    def _cross_validated(self) -> list[float]:
        fold_fits, shrinkage = self._fitted.fold_fits, self._fitted.shrinkage
        if shrinkage and shrinkage.path.cv_mean is not None and shrinkage.path.cv_error is not None:
            return [shrinkage.score(shrinkage.path.cv_mean), shrinkage.score(shrinkage.path.cv_error)]
        return list(map(float, cross_validate(fold_fits.held_out, fold_fits.weights))) if fold_fits else [math.nan] * 2

    @property
    def validationMean(self) -> float:
        """The `lambdaMetric` of the validation rows, by default their mean deviance. NaN without them."""
        if shrinkage := self._fitted.shrinkage:
            return shrinkage.score(shrinkage.path.validation_scores)
        return math.nan if self._fitted.validation is None else self._fitted.validation

    @property
    def coefficientStandardErrors(self) -> list[float]:
        """The standard errors in MLlib's order, with the intercept last. Absorbed effects leave it out."""
        return self._intercept_last("stdError")

    @property
    def tValues(self) -> list[float]:
        """The Wald statistics, z or t, with the intercept last."""
        return self._intercept_last("statistic")

    @property
    def pValues(self) -> list[float]:
        """The two-sided p-values of `tValues`, with the intercept last."""
        return self._intercept_last("pValue")

    def _intercept_last(self, column: str) -> list[float]:
        fitted, copies = self._fitted, self._fitted.family.coef_layout.copies
        if fitted.design.part_of is not None:
            values = coefficient_table(fitted)[column].to_numpy()[np.argsort(fitted.shown_order)]
            return np.roll(values, -fitted.intercepts).tolist()
        values = coefficient_table(fitted)[column].to_numpy().reshape(copies, -1)
        return np.roll(values, fitted.design.has_absorbed - fitted.intercepts // copies, axis=1).ravel().tolist()

    def toDict(self) -> dict[str, Any]:
        """As `GLMSummary.toDict`, with `family`, `link`, `formula`, `warnings` and `coefficients`.

        A model with effects has `absorbed`, `groups` and `varianceComponents` too.
        """
        fitted = self._fitted
        table = coefficient_table(fitted).rename_axis("name").reset_index().to_dict("records")
        tables = {"coefficients": table} | (effect_records(fitted) if fitted.design.effects else {})
        two_part = {"zeros": fitted.family.zeros, "zeroFormula": self._model._get("zeroFormula"), "shape": self.shape}
        return {
            "family": fitted.family.name,
            "link": fitted.family.link.name,
            "formula": self._model._get("formula"),
            **(_finite(two_part) if fitted.family.zeros else {}),
            **super().toDict(),
            "warnings": list(fitted.run.notes),
            **json.loads(json.dumps(tables), parse_constant=lambda _: None),
        }

    def _report(self) -> Report:
        formula, zero = map(self._model._get, ("formula", "zeroFormula"))
        return describe(
            self._fitted, f"{formula}; zeros {zero}" if formula and zero else formula, self._model._get("modelId")
        )
