"""Which row diagnostics a model has, and the function that computes them."""

from collections.abc import Sequence
from dataclasses import replace

from sparkglm.data.layout import LABEL, VALIDATION, Input
from sparkglm.data.table import Table
from sparkglm.errors import ParamError, SparkGLMError, listed, suggest
from sparkglm.expressions.syntax import Name, columns_in
from sparkglm.inference.influence import INFLUENCE, INTERVALS, RESIDUALS, Diagnose
from sparkglm.inference.requirements import require_one_mean
from sparkglm.inference.wald import quantile
from sparkglm.model.fitted import Fitted
from sparkglm.problem.rescan import check_types

_ALL_COLUMNS = (*RESIDUALS, *INFLUENCE, *INTERVALS)


def default_columns(fitted: Fitted, table: Table) -> list[str]:
    """All of them; or, for rows with no label, those that need none."""
    labels = columns_in(*(column.expression for column in fitted.inputs if column.role == LABEL))
    if not any(name in table.types for name in labels):
        return list(INTERVALS)
    return [name for name in _ALL_COLUMNS if name not in INTERVALS or not _lacks_intervals(fitted)]


def _lacks_intervals(fitted: Fitted) -> bool:
    return bool(fitted.covariance and fitted.covariance.absorbed and fitted.covariance.sandwich)


def diagnosis(
    fitted: Fitted,
    table: Table,
    names: Sequence[str],
    level: float,
    handle_missing: str,
    handle_unseen: str,
    validation: str | None,
) -> Diagnose:
    for name in names:
        if name not in _ALL_COLUMNS:
            raise ParamError(f'columns names "{name}", which is no diagnostic. {suggest(name, _ALL_COLUMNS)}')
    require_one_mean(fitted, "Residuals, leverage and bounds")
    need_covariance = [name for name in names if name not in RESIDUALS]
    if need_covariance and fitted.covariance is None:
        raise SparkGLMError(
            f"{listed(need_covariance)} need the covariance of the coefficients. {fitted.why_no_errors()} "
            f"The residuals need none: pass columns={list(RESIDUALS)}."
        )
    if _lacks_intervals(fitted) and set(names).intersection(INTERVALS):
        raise SparkGLMError(
            'Absorbed levels have no robust standard errors, so predictions have none. Fit with covariance="model".'
        )
    scoring, encoder = fitted.scoring(handle_missing, handle_unseen), fitted.encoder()
    layout = encoder.layout if set(names).difference(INTERVALS) else scoring.layout
    if set(names).intersection(INFLUENCE) and not layout.fills_missing:
        present = (column for column in fitted.unselected if set(columns_in(column.expression)) <= set(table.types))
        layout = replace(layout, inputs=(*layout.inputs, *present))
    check_types(fitted, layout.inputs, table)
    if validation is not None and validation in table.types:
        layout = replace(layout, inputs=(*layout.inputs, Input(VALIDATION, validation, Name(validation), "number")))
    return Diagnose(
        tuple(names),
        scoring,
        replace(encoder, layout=layout),
        fitted.covariance if need_covariance else None,
        fitted.goodness.dispersion,
        fitted.goodness.edf,
        quantile(level, fitted.test_df),
        fitted.prior_shift,
    )
