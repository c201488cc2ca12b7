"""The deviance of the null model, the dispersion and the likelihood: for the training rows, or for new ones."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.errors import DataError, listed
from sparkglm.fitting.checks import check_offsets, check_profile
from sparkglm.fitting.fitted import Fitted
from sparkglm.fitting.labels import label_values, mean_label
from sparkglm.fitting.survival import find_strata, in_time_order
from sparkglm.fitting.table import Table
from sparkglm.inference.statistics import Goodness
from sparkglm.passes.encoding import Encoder
from sparkglm.passes.kernels import Total, Totals
from sparkglm.passes.layout import LABEL, OFFSET, PREDICTOR, Input, Layout
from sparkglm.passes.likelihood import likelihood_of
from sparkglm.passes.profile import Profile
from sparkglm.passes.scoring import unseen_error
from sparkglm.passes.source import Plan, Source, ask, together
from sparkglm.solvers.control import Control
from sparkglm.solvers.unpenalized import constant_model, maximum_likelihood, start_from_sample

# Only the null model's deviance is wanted, and its error is the square of the intercept's.
_NULL_CONTROL = Control(tol=1e-5)


def null_deviance(encoder: Encoder, center: Any, rows: int, sample: Source | None = None) -> Plan[float]:
    """The deviance of the intercept and the offset alone."""
    encoder = encoder.for_null_model()
    with np.errstate(all="ignore"):
        reachable = np.isfinite(encoder.family.constant(center)).all()
    mean_is_the_fit = reachable and not encoder.layout.having(OFFSET) and encoder.keeps_every_row
    if mean_is_the_fit or not encoder.intercepts:
        return float((yield from likelihood_of(encoder).deviate(constant_model(encoder, center)))[0])
    start = sample.run(start_from_sample(encoder, center, sample.rows)) if sample else None
    try:
        estimate = yield from maximum_likelihood(encoder, center, rows, _NULL_CONTROL, start)
    except DataError:
        return np.nan
    return estimate.solution.point.at.deviance


def judge(
    encoder: Encoder,
    coefficients: Floats,
    profile: Profile,
    totals: Totals,
    deviances: tuple[float, float, float],
    rank: int,
    edf: float,
    is_training: bool = True,
) -> Plan[Goodness]:
    """`deviances` are the model's, the null model's, and Pearson's statistic."""
    family = encoder.family
    deviance, null, pearson = max(deviances[0], 0.0), deviances[1], deviances[2]
    residual_df = totals.count * family.responses - edf
    dispersion = (pearson / residual_df if residual_df > 0 else np.nan) if family.estimates_dispersion else 1.0
    log_likelihood: float | None = np.nan
    if family.has_likelihood and np.isfinite(deviance):
        with np.errstate(all="ignore"):
            log_likelihood = family.log_likelihood(np.float64(deviance), totals.likelihood_sums)
    if log_likelihood is None and is_training and family.response == "survival":
        # It comes with the baseline hazard.
        log_likelihood = np.nan
    if log_likelihood is None:
        scale = deviance / totals.weight if family.estimates_dispersion else 1.0
        log_likelihood = (yield from likelihood_of(encoder).log_likelihood(coefficients, scale)) if scale else np.inf
    return Goodness(
        count=float(totals.count),
        skipped=profile.skipped,
        weightless=profile.weightless,
        rank=rank,
        intercepts=encoder.intercepts,
        deviance=float(deviance),
        null_deviance=float(null),
        dispersion=float(dispersion),
        log_likelihood=float(log_likelihood),
        parameters=edf + family.likelihood_parameters,
        edf=edf,
        responses=family.responses,
    )


def check_types(fitted: Fitted, inputs: Sequence[Input], table: Table) -> None:
    """New data must give each input the type that it had in training."""
    for column, kind in zip(inputs, table.types_of([column.expression for column in inputs]), strict=True):
        trained = fitted.input_types[column.key]
        if kind != trained and not (column.kind == "number" and kind in ("number", "boolean")):
            raise DataError(f'"{column.name}" was {trained} in training, but is {kind} here. Cast it as it was then.')


def evaluate(fitted: Fitted, table: Table, handle_missing: str, handle_unseen: str) -> Goodness:
    """How well the model fits the rows of `table`."""
    check_types(fitted, fitted.inputs, table)
    encoder = fitted.encoder(handle_unseen)
    layout, family = encoder.layout, encoder.family
    with ExitStack() as stack:
        scan = stack.enter_context(table.scan(layout, driver_rows=0))
        profile = scan.profile
        check_profile(profile, layout, family, handle_missing)
        _check_new_values(fitted, layout, profile, handle_unseen)
        check_offsets(profile, layout, family)
        encoder = replace(encoder, strata=find_strata(profile, layout))
        source, buckets = stack.enter_context(in_time_order(scan.open()[0], [encoder]))
        assert source is not None
        encoder = replace(encoder, buckets=buckets)
        working = encoder.basis.to_working(fitted.coefficients)
        totals, (deviance, pearson), null = source.run(
            together(
                ask(Total(encoder)),
                likelihood_of(encoder).deviate(working),
                null_deviance(encoder, mean_label(profile, encoder), source.rows),
            )
        )
        if not totals.count:
            raise DataError('Every row has a level that training did not see. Set handleUnseen to "zero" or "mode".')
        trained = fitted.goodness
        plan = judge(
            encoder, working, profile, totals, (deviance, null, pearson), trained.rank, trained.edf, is_training=False
        )
        return replace(source.run(plan), skipped=profile.skipped + profile.kept - totals.rows)


def _check_new_values(fitted: Fitted, layout: Layout, profile: Profile, handle_unseen: str) -> None:
    for column in layout.inputs:
        found = profile.columns[column.key]
        if column.role == LABEL and (found.levels or found.distinct):
            classes = fitted.classes or (0, 1)
            if strange := [value for value in label_values(found) if value not in classes]:
                raise DataError(
                    f'The label "{column.name}" has {listed(strange, 5)}, but the classes of the model are '
                    f"{listed(classes)}. Filter those rows out."
                )
        elif column.role == PREDICTOR:
            variable = fitted.design.variables[column.name]
            if found.sizes - {variable.size}:
                raise DataError(
                    f'"{column.name}" has vectors of size {min(found.sizes)}, but the model was fitted to size '
                    f"{variable.size}. Assemble them as for training."
                )
            if found.levels is not None and handle_unseen == "error":
                weights = found.levels.weights
                if unseen := sorted(v for v in weights if weights[v] > 0 and v not in variable.positions):
                    raise unseen_error(column.name, unseen)
