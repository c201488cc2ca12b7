"""Average marginal effects on the scale of the response, with standard errors by the delta method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sparkglm.arrays import Floats, Mask
from sparkglm.data.layout import FREQUENCY, LABEL, SCORED, WEIGHT, Input
from sparkglm.data.plans import ask
from sparkglm.data.table import Table
from sparkglm.errors import DataError, DataWarning, ParamError, listed, warn
from sparkglm.inference.contrasts import combination_table
from sparkglm.inference.effect_sums import Differences, EffectSums, Elements, MarginalEffect, RowEncoder, Slope, Sums
from sparkglm.inference.effect_variables import find_effects
from sparkglm.inference.requirements import require_one_part, why_effects_lack
from sparkglm.likelihood.encoding import ALL_UNSEEN
from sparkglm.model.fitted import Fitted
from sparkglm.problem.rescan import rescan

# Effects times coefficients: 400 MB of gradients.
MAX_GRADIENTS = 50_000_000


def marginal_effects(
    fitted: Fitted, table: Table, variables: Sequence[str] | None, level: float, handle_missing: str, handle_unseen: str
) -> pd.DataFrame:
    family = fitted.family
    require_one_part(family, "marginalEffects", "Compare predictions, or use contrast().")
    if family.coef_layout.has_axis or family.response.has_times:
        raise ParamError(
            f"Marginal effects need one mean for each row, which {family.title} does not have. Use contrast()."
        )
    effects, inputs = find_effects(fitted, variables)
    names = [name for effect in effects for name in effect.names]
    if not names:
        raise ParamError("The model has no variable that could have a marginal effect. Name some in variables=[...].")
    if fitted.covariance is not None and len(names) * len(fitted.coefficients) > MAX_GRADIENTS:
        raise ParamError(
            f"{len(names):,} effects of {len(fitted.coefficients):,} coefficients are too many for the delta method. "
            "Name fewer columns in variables=[...]."
        )
    totals = _sum(fitted, table, effects, inputs, handle_missing, handle_unseen)
    averages = (effect.averages(sums, fitted.coefficients) for effect, sums in zip(effects, totals, strict=True))
    estimates, gradients = map(np.concatenate, zip(*averages, strict=True))
    if (undefined := ~(np.isfinite(estimates) & np.isfinite(gradients).all(axis=1))).any():
        raise DataError(
            f"The effect of {_listed(names, undefined)} is not finite in some rows: a derivative has no value there, "
            "or the link gives no mean. Filter those rows out, or leave the column out of variables=[...]."
        )
    aliased = _aliased(fitted)
    if (lost := np.concatenate([_rests_on(effect, aliased) for effect in effects])).any():
        warn(
            f"The effect of {_listed(names, lost)} is NaN, since it rests on aliased coefficients. Drop the redundant "
            "terms, or merge the levels of empty cells, and fit again.",
            DataWarning,
        )
    if fitted.covariance is not None and fitted.design.has_absorbed and family.link.name != "identity":
        warn(
            why_effects_lack(fitted, f'With link="{family.link.name}", the standard errors are NaN: they'), DataWarning
        )
        fitted = replace(fitted, covariance=None)
    found = combination_table(fitted, names, np.where(lost, np.nan, estimates), gradients, level)
    is_random = np.array([_is_only_random(effect) for effect in effects for _ in effect.names])
    if fitted.covariance is not None and is_random.any():
        warn(
            f"There is no standard error for {_listed(names, is_random)}, which only random slopes carry. Add it to "
            "the terms too.",
            DataWarning,
        )
        found.iloc[is_random, 1:] = np.nan
    return found


def _is_only_random(effect: MarginalEffect) -> bool:
    if isinstance(effect, Slope):
        parts = [path.part.design for path in effect.paths if path.part]
        return any(own.effects for own in parts) and not any(own.terms for own in parts)
    return isinstance(effect, Differences) and not effect.part.design.terms


def _listed(names: list[str], which: Mask) -> str:
    return listed([names[i] for i in np.flatnonzero(which)], 5)


def _sum(
    fitted: Fitted,
    table: Table,
    effects: list[MarginalEffect],
    inputs: list[Input],
    handle_missing: str,
    handle_unseen: str,
) -> list[Sums]:
    roles = (*SCORED, WEIGHT, FREQUENCY, *[LABEL] * fitted.labels_are_counts)
    read, encoder = tuple(own for own in fitted.inputs if own.role in roles), fitted.encoder(handle_unseen)
    encoder = replace(encoder, layout=replace(encoder.layout, inputs=(*read, *inputs), distinct=()))
    with rescan(replace(fitted, inputs=read), encoder, table, handle_missing, driver_rows=0) as rows:
        row_encoder = RowEncoder(rows.encoder, fitted.coefficients, fitted.covariance is not None)
        totals = rows.source.run(ask(EffectSums(row_encoder, tuple(effects))))
    if totals is None:
        raise DataError(ALL_UNSEEN)
    for effect, sums in zip(effects, totals, strict=True):
        if not sums.weight:
            raise DataError(f'"{effect.names[0]}" is missing in every row. Leave it out of variables=[...].')
    return totals


def _aliased(fitted: Fitted) -> Mask:
    """Without those that the design repeats on purpose.

    Those are in a smooth, in the main effects that dropMain drops, and the one of all a term's cells that the
    intercept determines.
    """
    design, aliased = fitted.design, fitted.aliased.copy()
    for term, span in design.placed_terms:
        is_dropped = design.drop_main and any(set(term.variables) < set(other.variables) for other in design.terms)
        has_all_cells = all(full and variable.kind == "factor" for variable, full in design.parts(term))
        if term.smooth or is_dropped or (has_all_cells and design.intercept and aliased[span].sum() == 1):
            aliased[span] = False
    return aliased


def _rests_on(effect: MarginalEffect, aliased: Mask) -> Mask:
    """Which of its rows need an aliased coefficient. In an interaction, one empty cell can spoil any of them."""
    if isinstance(effect, Elements):
        return aliased[effect.positions]
    if isinstance(effect, Slope):
        return np.array([any(aliased[path.part.positions].any() for path in effect.paths if path.part)])
    assert isinstance(effect, Differences)
    lost = np.flatnonzero(aliased[effect.part.positions])
    if not (len(lost) and effect.is_main_effect):
        return np.full(len(effect.names), len(lost) > 0)
    columns: Floats = effect.by_level().select(lost).dense()
    return (columns[:, 1:] != columns[:, :1]).any(axis=0)
