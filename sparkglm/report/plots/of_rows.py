"""The plots that judge a model on labelled rows: those given, or else the training rows."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure

from sparkglm.arrays import Level
from sparkglm.data.layout import LABEL, OFFSET, PREDICTOR
from sparkglm.errors import ParamError
from sparkglm.expressions.operations import FACTOR_CALLS
from sparkglm.expressions.syntax import Call, Expr, Name, show_value
from sparkglm.model.fitted import Fitted
from sparkglm.report.metrics import MetricMethods
from sparkglm.report.plots import UnsuitedPlot, predictions
from sparkglm.report.plots import residuals as scatters
from sparkglm.report.plots.data import PlotData, group_means, residual_cells, residual_quantiles
from sparkglm.report.plots.of_fit import chosen_outcomes

_MOST_GROUPS = 200


def _require_one_mean(fitted: Fitted, kind: str) -> None:
    if not fitted.family.response.has_one_mean:
        advice = "" if fitted.family.response.has_times else ' Try "actualVsExpected".'
        raise UnsuitedPlot(
            f'The plot "{kind}" needs one label and one mean a row, unlike {fitted.family.title}.{advice}'
        )


def residuals(fitted: Fitted, data: PlotData, residualsType: str = "pearson", against: str = "prediction") -> Figure:
    _require_one_mean(fitted, "residuals")
    is_log = against == "prediction" and fitted.family.link.name == "log"
    cells, trend, notes = residual_cells(data.rows(), residualsType, is_log or against == "link")
    if is_log:
        cells["x"], trend["x"] = (np.exp(np.clip(table["x"], -300, 300)) for table in (cells, trend))
    labels = "Linear predictor" if against == "link" else "Prediction", f"{residualsType.capitalize()} residual"
    return scatters.against_fitted(cells, trend, labels, is_log, notes)


def qq(fitted: Fitted, data: PlotData, residualsType: str = "deviance") -> Figure:
    _require_one_mean(fitted, "qq")
    if fitted.classes:
        raise UnsuitedPlot(
            'The residuals of a two-valued label are never normal, so the plot "qq" has no meaning. Try "calibration".'
        )
    shares, values, notes = residual_quantiles(data.rows(), residualsType)
    if fitted.family.domain.low == 0 and fitted.family.domain.includes_low:
        notes.append("With small counts or many zeros, even the right model bends away from the line.")
    return scatters.normal_quantiles(shares, values, f"{residualsType.capitalize()} residual", notes)


def _metrics(fitted: Fitted, data: PlotData) -> tuple[MetricMethods, bool, list[str]]:
    """Those saved with the fit, unless rows are given. Also whether they are of rates, and notes for the reader."""
    if not data.is_given and not fitted.edited and fitted.metrics:
        scores, notes = fitted.metrics, ["On the training rows."]
    else:
        scores, notes = {"evaluation": data.rows().scores()}, []
    return MetricMethods(fitted, scores), next(iter(scores.values())).by_rate, notes


def roc(fitted: Fitted, data: PlotData) -> Figure:
    if not fitted.family.response.has_threshold:
        raise UnsuitedPlot(f'The plot "roc" needs two classes, unlike {fitted.family.title}.')
    metrics, _, _ = _metrics(fitted, data)
    areas = metrics.metrics().loc["auc"]
    # Held-out rows of one class have no curve. If no rows have one, rocTable says why.
    areas = areas.dropna() if areas.notna().any() else areas
    return predictions.roc({f"{on}, AUC {area:.3f}": metrics.rocTable(on=on) for on, area in areas.items()})


def lift(fitted: Fitted, data: PlotData, groups: int = 10) -> Figure:
    _require_one_mean(fitted, "lift")
    metrics, by_rate, notes = _metrics(fitted, data)
    table = metrics.liftTable(groups)
    if not (table["meanLabel"].min() >= 0 and table["meanLabel"].max() > 0):
        raise UnsuitedPlot(
            'The plot "lift" shares out the label\'s total, so it needs a positive mean. Try "calibration".'
        )
    return predictions.lift(table, by_rate, notes)


def calibration(fitted: Fitted, data: PlotData, groups: int = 10) -> Figure:
    _require_one_mean(fitted, "calibration")
    metrics, by_rate, notes = _metrics(fitted, data)
    return predictions.calibration(metrics.calibrationTable(groups), by_rate, notes)


def actualVsExpected(
    fitted: Fitted,
    data: PlotData,
    by: str | None = None,
    groups: int = 24,
    perExposure: bool | None = None,
    outcomes: Sequence[Level] | None = None,
) -> Figure:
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

    is_factor = any(
        c.role == PREDICTOR and c.kind == "factor" and by in _plain_source(c.expression) for c in fitted.inputs
    )
    rows = data.rows()
    grouping = data.group_by(rows.table, by, groups, is_factor)
    weight, actual, expected = group_means(rows, grouping, per_exposure)

    # An empty bin keeps its place on a scale, so that the axis stays even.
    kept = np.flatnonzero((weight > 0) | (np.arange(len(weight)) < grouping.ordered))
    names = [_measure(fitted, show_value(every[k]) if every else labels[0], per_exposure) for k in shown]
    series = {name: (actual[k, kept], expected[k, kept]) for name, k in zip(names, shown, strict=True)}
    bars = "Exposure" if per_exposure else "Weight", weight[kept]
    return predictions.actual_and_expected(by, [grouping.names[i] for i in kept], grouping.ordered, bars, series, notes)


def _plain_source(expression: Expr) -> list[str]:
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
