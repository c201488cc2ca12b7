"""A log-link model as a base rate and the relativities that multiply it."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from sparkglm.arrays import Floats
from sparkglm.data.layout import VALIDATION, Input
from sparkglm.data.plans import ask, together
from sparkglm.data.table import Table
from sparkglm.errors import ParamError, SparkGLMError, suggest
from sparkglm.expressions.syntax import Name, show_value
from sparkglm.families.links import Log
from sparkglm.inference.smooth_tables import partial_effect
from sparkglm.inference.wald import quantile
from sparkglm.metrics.exposure import Exposure
from sparkglm.metrics.level_exposure import LevelExposure
from sparkglm.model.fitted import Fitted
from sparkglm.problem.rescan import rescan
from sparkglm.terms.design import Design
from sparkglm.terms.effects import Effect
from sparkglm.terms.terms import Term
from sparkglm.terms.transforms import chain
from sparkglm.terms.transforms.base import Contrasts
from sparkglm.terms.variables import Variable

BASE, PER_UNIT = "(Base rate)", "per unit"
_POINTS = 11
#: For each set of factors, the exposure of every combination of their levels, the first factor varying fastest.
Exposures = Mapping[tuple[str, ...], Floats]


def check_rateable(fitted: Fitted, at: Mapping[str, Sequence[float]]) -> None:
    family = fitted.family
    if family.zeros:
        raise SparkGLMError(f"The mean of {family.title} is no product of relativities. Use coefTable(), or toSQL().")
    if type(family.link) is not Log or family.response.has_times:
        raise SparkGLMError(
            f'A rating table needs a mean that is a product of factors, which {family.title} with link="'
            f'{family.link.name}" does not have. Use coefTable(), or fit a rate with link="log".'
        )
    for effect in (effect for effect in fitted.design.effects if effect.terms):
        raise SparkGLMError(
            f'A rating table has one relativity for each level, but "{effect.name}" has random slopes. '
            f'Use coefTable() and effects("{effect.name}").'
        )
    curves = [name for v in fitted.design.variables.values() if v.knots or v.extent for name in v.inputs]
    for name in at.keys() - curves:
        raise ParamError(
            f'at names "{name}", which no smooth or other curve of the model uses. {suggest(name, curves)}'
        )


def measure_exposures(
    fitted: Fitted, table: Table, handle_missing: str, handle_unseen: str, validation: str | None = None
) -> Exposures:
    """One pass, over a design with an indicator for every cell. It leaves out the rows that `validation` marks."""
    design, encoder = fitted.design, fitted.encoder(handle_unseen)
    if validation is not None:
        inputs = (*encoder.layout.inputs, Input(VALIDATION, validation, Name(validation), "number"))
        encoder = replace(encoder, layout=replace(encoder.layout, inputs=inputs)).within([0]).ungrouped()
    groups = [names for names in dict.fromkeys(_factors(design, term) for term in design.terms) if names]
    plain = {
        name: replace(variable, transforms=tuple(own for own in variable.transforms if not isinstance(own, Contrasts)))
        for name, variable in design.variables.items()
        if variable.transforms
    }
    cells = replace(
        design,
        variables=design.variables | plain,
        terms=tuple(Term(names, (True,) * len(names)) for names in groups),
        intercept=True,
    )
    with rescan(fitted, encoder, table, handle_missing, driver_rows=0) as rows:
        of_levels = [ask(LevelExposure(rows.encoder))] if design.effects else []
        sums, *by_level = rows.source.run(together(ask(Exposure(rows.encoder.with_design(cells))), *of_levels))
    by_effect = dict(zip(map(_keys, design.effects), by_level[0], strict=True)) if by_level else {}
    return {(): sums[:1], **{term.variables: sums[span] for term, span in cells.placed_terms}, **by_effect}


def rating_table(
    fitted: Fitted, exposures: Exposures | None, at: Mapping[str, Sequence[float]], level: float
) -> pd.DataFrame:
    design = fitted.design
    # An aliased coefficient is scored as zero, and has no error.
    estimates, margins = fitted.coefficients, quantile(level, fitted.test_df) * fitted.standard_errors
    base, base_margin = (estimates[:1], margins[:1]) if design.intercept else (np.zeros(1), np.zeros(1))
    parts = [_rows(BASE, [""], base, base_margin, exposures[()] if exposures else None)]
    for term, span in design.placed_terms:
        if design.splines(term):
            parts.append(_smooth_rows(fitted, term, at, level))
            continue
        variables = design.parts(term)
        if any(variable.coding(full) or variable.extent for variable, full in variables):
            parts.append(_transformed_rows(fitted, term, span, exposures, at, level))
            continue
        # A smooth's interval is Bayesian, and by z, as partialEffect gives it.
        own_margins = quantile(level, None) * fitted.standard_errors[span] if term.smooth else margins[span]
        effect, margin = (design.by_level(term, v).ravel() for v in (estimates[span], own_margins))
        exposure = _exposure(design, term, exposures, [variable.size for variable, _ in variables])
        parts.append(_rows(term.name, list(_labels(design, term)), effect, margin, exposure))
    parts += [_effect_rows(own, exposures) for own in design.effects]
    return pd.concat(parts, ignore_index=True)


def _effect_rows(effect: Effect, exposures: Exposures | None) -> pd.DataFrame:
    """Its values have no standard errors."""
    assert effect.values is not None
    labels = [":".join(map(show_value, own)) for own in zip(*(own.tolist() for own in effect.labels()), strict=True)]
    exposure = exposures[_keys(effect)] if exposures else None
    return _rows(effect.name, labels, effect.values[:, 0], np.full(effect.size, np.nan), exposure)


def _keys(effect: Effect) -> tuple[str, ...]:
    return tuple(factor.key for factor in effect.factors)


def _factors(design: Design, term: Term) -> tuple[str, ...]:
    return () if design.splines(term) else tuple(v.name for v, _ in design.parts(term) if v.kind == "factor")


def _exposure(design: Design, term: Term, exposures: Exposures | None, sizes: list[int]) -> Floats | None:
    """For each row of the term, which has this many along each variable."""
    if not exposures:
        return None
    shape = [variable.size if variable.kind == "factor" else 1 for variable, _ in design.parts(term)]
    return np.broadcast_to(exposures[_factors(design, term)].reshape(shape, order="F"), sizes).ravel()


def _axis(variable: Variable) -> list[str]:
    if variable.kind == "factor":
        return list(map(show_value, variable.levels))
    return [PER_UNIT] if variable.kind == "number" else [f"{PER_UNIT} of {e}" for e in variable.labels(True, "")]


def _labels(design: Design, term: Term) -> Iterator[str]:
    """With the last variable varying fastest."""
    return map(":".join, itertools.product(*(_axis(variable) for variable, _ in design.parts(term))))


def _transformed_rows(
    fitted: Fitted,
    term: Term,
    span: slice,
    exposures: Exposures | None,
    at: Mapping[str, Sequence[float]],
    level: float,
) -> pd.DataFrame:
    """Under contrasts, or along a transform's curve, each row combines several coefficients."""
    design, axes, maps = fitted.design, [], []
    for variable, full in design.parts(term):
        if variable.extent:
            points = at.get(str(variable.source), _even_points(*variable.extent))
            axes.append([show_value(float(x)) for x in points])
            maps.append(chain.apply(variable.transforms or (), np.array(points)).T)
        else:
            axes.append(_axis(variable))
            maps.append(variable.by_level(full, np.eye(variable.size - (not full))))
    # The rows' last variable varies fastest, and the coefficients' first.
    positions = np.arange(span.start, span.stop).reshape([own.shape[1] for own in maps], order="F").ravel()
    weights, is_known = reduce(np.kron, maps), np.isfinite(fitted.standard_errors[positions])
    variances = np.zeros(len(weights))
    if is_known.any():
        variances = np.sum(
            weights[:, is_known] @ fitted.covariance_of(positions[is_known]) * weights[:, is_known], axis=1
        )
    margins = quantile(level, fitted.test_df) * np.sqrt(fitted.non_negative(variances))
    margins[weights[:, ~is_known].any(axis=1)] = np.nan
    is_curve = any(variable.extent for variable, _ in design.parts(term))
    exposure = None if is_curve else _exposure(design, term, exposures, list(map(len, axes)))
    labels = list(map(":".join, itertools.product(*axes)))
    return _rows(term.name, labels, weights @ fitted.coefficients[positions], margins, exposure)


def _even_points(low: float, high: float) -> list[float]:
    return [float(f"{x:.4g}") for x in np.linspace(low, high, _POINTS)]


def _smooth_rows(fitted: Fitted, term: Term, at: Mapping[str, Sequence[float]], level: float) -> pd.DataFrame:
    design, axes = fitted.design, {}
    for variable, _ in design.parts(term):
        for name, knots in variable.knots.items():
            usual = _even_points(knots.min(), knots.max()) if variable.has_knot_at_each_point else knots.tolist()
            axes[name] = at.get(name, usual)
    grid = pd.DataFrame(itertools.product(*axes.values()), columns=list(axes))
    curve = partial_effect(fitted, term.name, grid, None, level)
    points = [":".join(show_value(float(x)) for x in point) for point in grid.to_numpy()]
    if term.smooth and term.smooth.by:
        by = Term((term.smooth.by,), (True,))
        points = [f"{point}:{label}" for label in _labels(design, by) for point in points]
    effect = curve["effect"].to_numpy()
    return _rows(term.name, points, effect, curve["upper"].to_numpy() - effect, None)


@np.errstate(over="ignore")
def _rows(term: str, levels: list[str], effect: Floats, margin: Floats, exposure: Floats | None) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "term": term,
            "level": levels,
            "relativity": np.exp(effect),
            "lower": np.exp(effect - margin),
            "upper": np.exp(effect + margin),
            "exposure": math.nan if exposure is None else exposure,
        }
    )
