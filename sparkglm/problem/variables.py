"""The design, from the model's terms and what the scan found in each column."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sparkglm.arrays import Level
from sparkglm.data.columns import DENSE_SHARE, find_level
from sparkglm.data.distinct import Distinct
from sparkglm.data.layout import PREDICTOR, Input, too_many_levels
from sparkglm.data.merging import Range
from sparkglm.data.profile import ColumnProfile, Profile
from sparkglm.data.table import Table
from sparkglm.errors import DataError, DataWarning, ParamError, counted, listed, suggest, warn
from sparkglm.expressions.syntax import Name, show_value, title
from sparkglm.formula.smooths import SmoothSpec
from sparkglm.problem.effects import build_effects
from sparkglm.problem.factors import known_as
from sparkglm.problem.knots import found_points, place_knots, place_surface
from sparkglm.problem.resolve import ModelSpec
from sparkglm.problem.settings import Columns
from sparkglm.problem.transformed import Learned, transformed
from sparkglm.terms.design import Design
from sparkglm.terms.terms import Smooth, Term, code_terms
from sparkglm.terms.transforms.base import Levels
from sparkglm.terms.variables import Variable

# With fewer rows, one level for each row may well be a saturated model that the user wants.
_FEWEST_IDS = 100
#: Room for one smooth of the largest size, beside ordinary ones.
MAX_BASIS_SQUARES = 5_000_000


def build_design(
    spec: ModelSpec,
    profile: Profile,
    learned: Mapping[str, Learned],
    columns: Columns,
    table: Table,
    is_penalized: bool,
    max_width: int,
) -> Design:
    variables = {
        column.name: _factor(column, profile, columns) if column.kind == "factor" else _numeric(column, profile, table)
        for column in spec.layout.having(PREDICTOR)
    }
    variables = {name: _with_fill(variable, spec.fills) for name, variable in variables.items()}
    chosen = {c.name for c in spec.layout.having(PREDICTOR) if not columns.references.keys().isdisjoint(known_as(c))}
    levels: dict[str, Levels | None] = {}
    for name, call in spec.calls.items():
        found, source = profile.columns[call.source], variables[call.source]
        own, levels[name] = transformed(name, call, learned[name], source, found, spec.layout.fills_missing)
        seen = found.range
        own = own if own.kind == "factor" else replace(own, extent=(seen.low, seen.high))
        variables |= {name: own} if call.transforms else {}
    used = {name for term in spec.terms for name in term} | {
        title(v) for smooth in spec.smooths for v in smooth.variables
    }
    used |= {title(v) for effect in spec.effects for term in effect.terms for v in term}
    factors = {name for name, variable in variables.items() if variable.kind == "factor" and name in used}
    for name, variable in variables.items():
        is_ruled = name in factors - chosen
        reference = _reference(variable, columns.reference_rule, levels.get(name)) if is_ruled else 0
        if (variable.reference, variable.only_source) != (reference, name not in used):
            variables[name] = replace(variable, reference=reference, only_source=name not in used)
        if name in factors and variable.size == 1:
            warn(f'"{name}" has the one level {listed(variable.levels)}, so it explains nothing.', DataWarning)
        if name in factors and variable.idle_levels:
            warn(
                f'"{name}" has levels only in rows of weight zero or for validation: '
                f"{listed(variable.idle_levels, 5)}. They get no coefficient, and add nothing when scored.",
                DataWarning,
            )
    # A penalty identifies a column for every level, unless the formula asks for contrasts.
    every_level = {name for name in factors if is_penalized and variables[name].coding(False) is None}
    terms: tuple[Term, ...] = ()
    for prefix, part in spec.parts.items():
        products = [tuple(map(title, term)) for term in part.terms]
        coded = code_terms(products, factors, spec.intercept, every_level, spec.baseline_terms, columns.drop_main)
        terms += tuple(replace(term, prefix=prefix) for term in coded)
    for prefix, part in spec.parts.items():
        terms += tuple(_smooth_term(smooth, variables, profile, prefix) for smooth in part.smooths)
    style, fills_missing = columns.label_style, spec.layout.fills_missing
    design = Design(variables, terms, spec.intercept, style, fills_missing, spec.baseline_terms, columns.drop_main)
    design = replace(design, prefixes=tuple(spec.parts))
    if spec.effects:
        design = replace(design, effects=build_effects(spec.effects, design, spec.layout, profile))
    _check_basis_sizes(design)
    if design.width > max_width:
        term, span = max(zip(terms, design.spans, strict=True), key=lambda pair: pair[1].stop - pair[1].start)
        raise DataError(
            f'The model has {design.width:,} columns, of which "{term.name}" gives {span.stop - span.start:,}. '
            f"This solver takes at most {max_width:,}: a Gram matrix would need {8e-9 * design.width**2:,.1f} GB. "
            "Group rare levels, drop terms, absorb factors as in y ~ x | f + g, add a penalty with regParam, or use "
            'solver="l_bfgs".'
        )
    for name, times in Counter(design.names).most_common(1):
        if times > 1:
            raise DataError(f'Two coefficients would be named "{name}". Rename a column, or use another labelStyle.')
    return design


def _check_basis_sizes(design: Design) -> None:
    """Each curve has dense k × k matrices for its constraint and penalties, which must be multiplied together."""
    sizes = {
        term.name: (math.prod(spline.size for spline in design.splines(term)), len(design.curve_labels(term)))
        for term, _ in design.curves
    }
    if (total := sum(curves * k**2 for k, curves in sizes.values())) > MAX_BASIS_SQUARES:
        name, (k, curves) = max(sizes.items(), key=lambda item: item[1][1] * item[1][0] ** 2)
        raise DataError(
            f"The smooths are too large: {name} has {counted(curves, 'curve')} of {k:,} basis functions. The squares "
            f"of all the curves' sizes add up to {total:,}, and the limit is {MAX_BASIS_SQUARES:,}. Use a smaller k."
        )


def _smooth_term(spec: SmoothSpec, variables: dict[str, Variable], profile: Profile, prefix: str) -> Term:
    """Adds the smooth's spline bases to `variables`."""
    names = [title(variable) for variable in spec.variables]
    sources = [variables[name] for name in names[: len(spec.margins)]]
    if spec.is_surface:
        points, size, inputs = found_points(profile, sources), spec.margins[0].size, tuple(names[:2])
        assert points is not None and size is not None
        surface = place_surface(size, points, inputs, spec.label)
        names[:2] = [name := f"\0{prefix}{spec.label}"]
        variables[name] = Variable(name, "spline", np.zeros(surface.size), surface=surface, sources=inputs)
    elif not spec.is_random:
        for i, (margin, source) in enumerate(zip(spec.margins, sources, strict=True)):
            found, points = _as_filled(profile.columns[source.name], source), found_points(profile, [source])
            spline = place_knots(margin, found, points, spec.label, len(sources) > 1 or spec.is_interaction)
            names[i] = f"\0{prefix}{spec.label} {i}"
            variables[names[i]] = Variable(names[i], "spline", np.zeros(spline.size), spline=spline, source=source.name)
    by = None if spec.by is None else names[-1]
    smooth = Smooth(spec.stem, spec.sp, by, spec.monotone, spec.is_random, spec.is_interaction)
    return Term(tuple(names), (True,) * len(names), smooth, prefix)


def _as_filled(found: ColumnProfile, variable: Variable) -> ColumnProfile:
    """With the user's fill among the values, so that the knots reach it wherever it lies."""
    if variable.fill is None or found.distinct is None or not found.missing:
        return found
    values = np.r_[found.range.low, found.distinct.values, found.range.high, variable.fill]
    return replace(found, range=Range.of(values), distinct=Distinct.of(values, found.distinct.capacity))


def _with_fill(variable: Variable, fills: Mapping[str, Level]) -> Variable:
    if (name := variable.name) not in fills:
        return variable
    if variable.kind != "factor":
        return replace(variable, fill=np.full(variable.size, fills[name], np.float64))
    position = variable.levels.index(_level("fillValues", name, fills[name], list(variable.levels)))
    return replace(variable, fill=np.array([position], np.float64))


def _reference(variable: Variable, rule: str, levels: Levels | None) -> int:
    """Of levels that tie for the largest, the first."""
    if levels and levels.reference is not None:
        return variable.levels.index(levels.reference)
    if rule != "largest":
        return variable.size - 1 if rule == "last" else 0
    sizes = np.array(
        [levels.amounts[level].exposure for level in variable.levels] if levels else variable.level_weights
    )
    return int(np.argmax(sizes >= sizes.max() * (1 - 1e-9)))


def _empty(column: Input) -> DataError:
    return DataError(f'"{column.name}" has no values to take a mean or a mode from. Leave it out.')


def _numeric(column: Input, profile: Profile, table: Table) -> Variable:
    found = profile.columns[column.key]
    size = 1 if column.kind == "number" else next(iter(found.sizes), -1)
    if size not in found.sums or not (found.sums[size].weight > 0).all():
        raise _empty(column)
    sums = found.sums[size]
    means = sums.total / sums.weight
    if column.kind == "number":
        # Clipping makes the mean of a constant column exact, so that centring leaves true zeros.
        return Variable(column.name, "number", np.minimum(np.maximum(means, found.range.low), found.range.high))
    named = table.element_names(column.expression.text) if isinstance(column.expression, Name) else {}
    elements = tuple(named.get(i, f"{column.name}_{i}") for i in range(size)) if named else ()
    elements = elements if len(set(elements)) == len(elements) else ()
    is_sparse = bool(sums.nonzeros < DENSE_SHARE * profile.kept * size)
    return Variable(column.name, "vector", means, elements=elements, is_sparse=is_sparse)


def _factor(column: Input, profile: Profile, columns: Columns) -> Variable:
    found = profile.columns[column.key].levels
    assert found is not None
    levels, idle = found.in_order(), found.in_order(has_weight=False)
    if not levels:
        raise _empty(column)
    if len(levels) == profile.kept == profile.count and len(levels) >= _FEWEST_IDS:
        raise too_many_levels(column, f"a different level in each of its {profile.kept:,} rows")
    for name in known_as(column):
        if name in columns.references:
            reference = _level("referenceLevels", name, columns.references[name], levels)
            levels.insert(0, levels.pop(levels.index(reference)))
            break
    weights = np.array([found.weights[level] for level in levels])
    return Variable(column.name, "factor", levels=tuple(levels), level_weights=weights, idle_levels=tuple(idle))


def _level(param: str, name: str, wanted: Level, levels: list[Level]) -> Level:
    level = find_level(wanted, levels)
    if level is None:
        raise ParamError(
            f'{param} gives {listed([wanted])} for "{name}", which has no such level among the rows of the '
            f"fit. {suggest(show_value(wanted), map(show_value, levels))}"
        )
    return level
