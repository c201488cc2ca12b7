"""The plots that judge a model on labelled rows: those given, or else the training rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sparkglm.data.layout import LABEL, OFFSET, PREDICTOR
from sparkglm.errors import ParamError, SparkGLMError
from sparkglm.expressions.operations import FACTOR_CALLS
from sparkglm.expressions.syntax import Call, Name, show_value
from sparkglm.ml.converters import checked, choice
from sparkglm.ml.model import GLMModel
from sparkglm.ml.plots_of_fit import chosen_outcomes
from sparkglm.ml.summary import GLMSummary
from sparkglm.model.fitted import Fitted
from sparkglm.report.plot_data import Rows, group_means, residual_cells, residual_quantiles
from sparkglm.report.plots import UnsuitedPlot, predictions
from sparkglm.report.plots import residuals as scatters
from sparkglm.spark.grouping import group_by
from sparkglm.spark.table import SparkTable

_GROUP = "__sparkglm_group"
_MOST_GROUPS = 200


def _with_data(model: GLMModel, data: Any, kind: str) -> tuple[GLMModel, Any]:
    if data is None:
        model, data = model._as_trained(), model._training_rows
    if data is None:
        raise SparkGLMError(f'The model does not hold its training rows. Pass some, as in plot("{kind}", df).')
    return model, data


def _rows(model: GLMModel, data: Any, kind: str) -> Rows:
    model, data = _with_data(model, data, kind)
    return Rows(model._current(), model._table(data), model._get("handleMissing"), model._get("handleUnseen"))


def _require_one_mean(fitted: Fitted, kind: str) -> None:
    if not fitted.family.response.has_one_mean:
        advice = "" if fitted.family.response.has_times else ' Try "actualVsExpected".'
        raise UnsuitedPlot(
            f'The plot "{kind}" needs one label and one mean a row, unlike {fitted.family.title}.{advice}'
        )


def residuals(model: GLMModel, data: Any, residualsType: str = "pearson", against: str = "prediction") -> Figure:
    fitted, against = model._fitted, checked("against", choice("prediction", "link"), against)
    _require_one_mean(fitted, "residuals")
    is_log = against == "prediction" and fitted.family.link.name == "log"
    cells, trend, notes = residual_cells(_rows(model, data, "residuals"), residualsType, is_log or against == "link")
    if is_log:
        cells["x"], trend["x"] = (np.exp(np.clip(table["x"], -300, 300)) for table in (cells, trend))
    labels = "Linear predictor" if against == "link" else "Prediction", f"{residualsType.capitalize()} residual"
    return scatters.against_fitted(cells, trend, labels, is_log, notes)


def qq(model: GLMModel, data: Any, residualsType: str = "deviance") -> Figure:
    fitted = model._fitted
    _require_one_mean(fitted, "qq")
    if fitted.classes:
        raise UnsuitedPlot(
            'The residuals of a two-valued label are never normal, so the plot "qq" has no meaning. Try "calibration".'
        )
    shares, values, notes = residual_quantiles(_rows(model, data, "qq"), residualsType)
    if fitted.family.domain.low == 0 and fitted.family.domain.includes_low:
        notes.append("With small counts or many zeros, even the right model bends away from the line.")
    return scatters.normal_quantiles(shares, values, f"{residualsType.capitalize()} residual", notes)


def _summary(model: GLMModel, data: Any, kind: str) -> tuple[GLMSummary, list[str]]:
    if data is None and model.hasSummary and model._fitted.metrics:
        return model.summary, ["On the training rows."]
    model, data = _with_data(model, data, kind)
    return model.evaluate(data), []


def roc(model: GLMModel, data: Any) -> Figure:
    if not model._fitted.family.response.has_threshold:
        raise UnsuitedPlot(f'The plot "roc" needs two classes, unlike {model._fitted.family.title}.')
    summary, _ = _summary(model, data, "roc")
    areas = summary.metrics().loc["auc"]
    # Held-out rows of one class have no curve. If no rows have one, rocTable says why.
    areas = areas.dropna() if areas.notna().any() else areas
    return predictions.roc({f"{on}, AUC {area:.3f}": summary.rocTable(on=on) for on, area in areas.items()})


def lift(model: GLMModel, data: Any, groups: int = 10) -> Figure:
    _require_one_mean(model._fitted, "lift")
    summary, notes = _summary(model, data, "lift")
    table = summary.liftTable(groups)
    if not (table["meanLabel"].min() >= 0 and table["meanLabel"].max() > 0):
        raise UnsuitedPlot(
            'The plot "lift" shares out the label\'s total, so it needs a positive mean. Try "calibration".'
        )
    return predictions.lift(table, summary._on(None).by_rate, notes)


def calibration(model: GLMModel, data: Any, groups: int = 10) -> Figure:
    _require_one_mean(model._fitted, "calibration")
    summary, notes = _summary(model, data, "calibration")
    return predictions.calibration(summary.calibrationTable(groups), summary._on(None).by_rate, notes)


def actualVsExpected(
    model: GLMModel,
    data: Any,
    by: str | None = None,
    groups: int = 24,
    perExposure: bool | None = None,
    outcomes: Any = None,
) -> Figure:
    fitted = model._fitted
    if fitted.family.response.has_times:
        raise UnsuitedPlot(f'{fitted.family.title} predicts no mean, so there is no plot "actualVsExpected".')
    if by is None:
        raise ParamError('The plot "actualVsExpected" needs a column to group the rows by, as in by="age".')
    if groups > _MOST_GROUPS:
        raise ParamError(f"groups is {groups:,}, but one figure has room for {_MOST_GROUPS}.")
    has_exposure = fitted.family.link.name == "log" and any(column.role == OFFSET for column in fitted.inputs)
    if perExposure and not has_exposure:
        raise ParamError("perExposure needs a log link and an offset, as in offset(log(exposure)). Leave it out.")
    per_exposure = has_exposure and perExposure is not False
    labels = [column.name for column in fitted.inputs if column.role == LABEL]
    every = [] if fitted.family.response.has_one_mean else list(fitted.classes or labels)
    shown, notes = chosen_outcomes(every, outcomes)

    rows = _rows(model, data, "actualVsExpected")
    assert isinstance(rows.table, SparkTable)
    is_factor = any(
        c.role == PREDICTOR and c.kind == "factor" and by in _plain_source(c.expression) for c in fitted.inputs
    )
    grouping = group_by(rows.table, by, groups, is_factor)
    table = model._table(rows.table.rows.withColumn(_GROUP, grouping.code))
    rows = Rows(rows.fitted, table, rows.handle_missing, rows.handle_unseen)
    weight, actual, expected = group_means(rows, _GROUP, len(grouping.names), per_exposure)

    # An empty bin keeps its place on a scale, so that the axis stays even.
    kept = np.flatnonzero((weight > 0) | (np.arange(len(weight)) < grouping.ordered))
    names = [_measure(fitted, show_value(every[k]) if every else labels[0], per_exposure) for k in shown]
    series = {name: (actual[k, kept], expected[k, kept]) for name, k in zip(names, shown, strict=True)}
    bars = "Exposure" if per_exposure else "Weight", weight[kept]
    return predictions.actual_and_expected(by, [grouping.names[i] for i in kept], grouping.ordered, bars, series, notes)


def _plain_source(expression: Any) -> list[str]:
    """The column of `x` or of `factor(x)`."""
    match expression:
        case Name(name):
            return [name]
        case Call(function, (Name(name), *_)) if function in FACTOR_CALLS:
            return [name]
    return []


def _measure(fitted: Fitted, name: str, per_exposure: bool) -> str:
    if per_exposure:
        return f"{name} per exposure"
    if fitted.family.response.has_threshold and fitted.classes:
        return f"Share with {name} = {show_value(fitted.classes[1])}"
    return f"Share of {name}" if fitted.classes or fitted.labels_are_counts else f"Mean {name}"


KINDS: dict[str, Callable[..., Figure]] = {
    kind.__name__: kind for kind in (residuals, qq, roc, lift, calibration, actualVsExpected)
}
