"""The metrics of a summary, and the tables behind them."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import pandas as pd

from sparkglm.errors import DataError, ParamError, SparkGLMError, listed
from sparkglm.model.fitted import Fitted
from sparkglm.model.scores import STEPS, Curve, Scores
from sparkglm.report.curves import calibration_table, lift_table, roc_table, threshold_table

_REMEDIES = {
    "validation": " For validation rows, fit with validationIndicatorCol.",
    "crossValidation": " For cross-validation, fit with nFolds or foldCol.",
    "evaluation": " For new rows, use model.evaluate(df).",
}


def _metric(name: str) -> Any:
    return property(lambda self: self._value(name), doc=f'"{name}" in the first column of `metrics()`.')


class Metrics:
    """`on` names a column of `metrics()`, and is the first unless given."""

    def __init__(self, fitted: Fitted, scores: dict[str, Scores]) -> None:
        self._fitted = fitted
        self._scores = scores

    meanSquaredError = _metric("mse")
    rootMeanSquaredError = _metric("rmse")
    meanAbsoluteError = _metric("mae")
    r2 = _metric("r2")
    meanDeviance = _metric("meanDeviance")
    gini = _metric("gini")
    logLoss = _metric("logLoss")
    areaUnderROC = _metric("auc")
    areaUnderPR = _metric("areaUnderPR")
    accuracy = _metric("accuracy")
    meanPerClassError = _metric("meanPerClassError")
    concordance = _metric("concordance")

    def metrics(self) -> pd.DataFrame:
        """A row for each metric that suits the family, and a column for each set of rows. NaN where undefined."""
        index = pd.Index(list(self._on(None).values), name="metric")
        return pd.DataFrame({on: scores.values for on, scores in self._scores.items()}, index)

    def metricErrorBounds(self) -> pd.DataFrame:
        """The most by which binning can have moved each figure of `metrics()`. Zero where it is exact."""
        bounds = {on: scores.bounds for on, scores in self._scores.items()}
        return pd.DataFrame(bounds, self.metrics().index, dtype=float).fillna(0.0)

    def rocTable(self, on: str | None = None) -> pd.DataFrame:
        """The rates and the precision if rows with a probability of at least `threshold` are called events."""
        return roc_table(self._binary_curve("rocTable", on))

    def thresholdTable(self, on: str | None = None) -> pd.DataFrame:
        """For each criterion, the `threshold` that maximises it, and its `value` there."""
        return threshold_table(self._binary_curve("thresholdTable", on))

    def confusionMatrix(self, on: str | None = None) -> pd.DataFrame:
        """Weights, by actual class (rows) and predicted class, at the threshold in force when they were measured."""
        self._require("confusionMatrix", "a label of classes", self._fitted.family.response.has_classes)
        classes = list(self._fitted.classes or (0, 1))
        confusion = self._on(on).confusion
        return pd.DataFrame(confusion, pd.Index(classes, name="actual"), pd.Index(classes, name="predicted"), copy=True)

    def liftTable(self, groups: int = 10, on: str | None = None) -> pd.DataFrame:
        """Groups of equal weight, highest predictions first. Under a log link, an offset makes it a table of rates."""
        return lift_table(self._curve("liftTable", on), _checked_groups(groups))

    def calibrationTable(self, groups: int = 10, on: str | None = None) -> pd.DataFrame:
        """The mean label by range of the prediction, lowest first. Ties stay together, so groups may be fewer."""
        return calibration_table(self._curve("calibrationTable", on), _checked_groups(groups))

    def _on(self, on: str | None) -> Scores:
        if not self._scores:
            raise SparkGLMError(
                "The model holds no metrics: they are measured only during a fit with computeMetrics=True, at its own "
                "lambda and coefficients. Use model.evaluate(df)."
            )
        if on is None:
            return next(iter(self._scores.values()))
        if not isinstance(on, str) or on not in self._scores:
            remedy = _REMEDIES.get(str(on), "") * ("evaluation" not in self._scores)
            raise ParamError(f"on is {on!r}, but this summary has metrics for {listed(self._scores)}.{remedy}")
        return self._scores[on]

    def _value(self, name: str) -> float:
        values = self._on(None).values
        if name not in values:
            raise SparkGLMError(
                f'The metric "{name}" has no meaning for {self._fitted.family.title}, which has {listed(values, 12)}.'
            )
        return values[name]

    def _require(self, table: str, needs: str, suits: bool) -> None:
        if not suits:
            raise SparkGLMError(
                f"{table} has no meaning for {self._fitted.family.title}: it needs {needs}. See metrics()."
            )

    def _curve(self, table: str, on: str | None) -> Curve:
        self._require(table, "one predicted mean a row", self._fitted.family.response.has_one_mean)
        if (curve := self._on(on).curve) is None:
            raise DataError(
                f"{table} is undefined, because some of these rows have no finite prediction. "
                "Use a link that keeps the mean in range, such as log."
            )
        return curve

    def _binary_curve(self, table: str, on: str | None) -> Curve:
        self._require(table, "a binomial family", self._fitted.family.response.has_threshold)
        curve = self._curve(table, on)
        if not 0 < curve.label.sum() < curve.weight.sum():
            raise DataError(f"{table} is undefined, because these rows have only one class. Use more rows.")
        return curve


def _checked_groups(groups: Any) -> int:
    if isinstance(groups, bool) or not isinstance(groups, Integral) or not 1 <= int(groups) <= STEPS:
        raise ParamError(f"groups must be a whole number from 1 to {STEPS}, not {groups!r}.")
    return int(groups)
