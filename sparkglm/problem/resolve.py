"""From the user's choice of columns to the terms of the model and the inputs of the scan. No row is read here."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from sparkglm.arrays import Level
from sparkglm.data.domain import NON_NEGATIVE
from sparkglm.data.holdout import Holdout
from sparkglm.data.layout import (
    CLUSTER,
    FOLD,
    FREQUENCY,
    GROUPING,
    LABEL,
    OFFSET,
    PREDICTOR,
    START,
    STOP,
    STRATUM,
    VALIDATION,
    WEIGHT,
    Input,
    Layout,
)
from sparkglm.data.table import Table
from sparkglm.errors import DataError, FormulaError, ParamError, suggest
from sparkglm.expressions.operations import BOOLEAN, NUMBER, TEXT, VECTOR, cast_advice, is_factor_call, require_column
from sparkglm.expressions.syntax import Call, Chain, Expr, Literal, Name, title
from sparkglm.families.base import Family
from sparkglm.families.links import Log
from sparkglm.formula.algebra import Formula, mentioned_columns, read_formula
from sparkglm.formula.effects import EffectSpec
from sparkglm.formula.smooths import SmoothSpec
from sparkglm.problem.effects import MAX_VALUES, check_effects, groupings, level_kernels, with_absorbed
from sparkglm.problem.factors import find_absorbed, find_factor
from sparkglm.problem.fill_values import fills_by_predictor
from sparkglm.problem.knots import DISTINCT_VALUES, point_kernels
from sparkglm.problem.mistakes import warn_of_likely_mistakes
from sparkglm.problem.settings import Columns, Settings
from sparkglm.problem.transform_calls import TransformCall, read_call
from sparkglm.problem.transformed import scan_kernels
from sparkglm.problem.zero_part import joined, read_parts
from sparkglm.terms.transforms import chain
from sparkglm.terms.transforms.registry import read_transforms

# Enough of a binary label's values to show in an error.
_LABEL_VALUES = 12
ASSIGNED_FOLD = "__sparkglm_fold"


@dataclass(frozen=True)
class ModelSpec:
    layout: Layout
    terms: tuple[tuple[str, ...], ...]
    intercept: bool
    #: The type of each input, by key.
    types: dict[str, str]
    smooths: tuple[SmoothSpec, ...] = ()
    #: The name of the term that `absorb` means.
    absorbed: str | None = None
    baseline_terms: tuple[tuple[str, ...], ...] = ()
    #: By name: the variables that call transforms, and the factors whose levels' exposures are wanted.
    calls: Mapping[str, TransformCall] = field(default_factory=dict)
    #: By predictor, the user's own value for where it is missing.
    fills: Mapping[str, Level] = field(default_factory=dict)
    effects: tuple[EffectSpec, ...] = ()
    #: By its prefix, the formula of each predictor that has terms of its own. `terms` and `smooths` have them all.
    parts: Mapping[str, Formula] = field(default_factory=dict)

    @property
    def term_names(self) -> list[str]:
        smooths = ((smooth.stem, *map(title, filter(None, [smooth.by]))) for smooth in self.smooths)
        return [":".join(parts) for parts in (*self.terms, *smooths)]


def resolve(settings: Settings, family: Family, table: Table, max_levels: int) -> ModelSpec:
    columns, holdout = settings.columns, settings.holdout
    others = {} if columns.exposure is None else {"exposure": columns.exposure}
    by_role = _columns_by_role(settings) | others
    formula = _formula(columns, by_role, table.types)
    if None not in (formula.intercept, columns.intercept) and formula.intercept != columns.intercept:
        raise ParamError(
            f"fitIntercept={columns.intercept} contradicts the formula, which "
            f"{'has + 1' if formula.intercept else 'removes the intercept'}. Say it in one place only."
        )
    _check_response(formula, columns, family)
    if isinstance(absorb := settings.absorb, tuple) or (absorb and formula.effects):
        formula = with_absorbed(formula, [absorb] if isinstance(absorb, str) else absorb, table.types)
    reserved = (*by_role.values(), *columns.clusters, *columns.ignored)
    each = read_parts(formula, columns, family, table.types, reserved)
    formula, parts = joined(each), dict(zip(family.response.prefixes, each, strict=True))
    if formula.effects:
        check_effects(formula, settings, family)
    named = (own.text for own in formula.variables if isinstance(own, Name) and table.types[own.text] != TEXT)
    if declared := [name for name in named if table.declared_levels(name) is not None]:
        columns = replace(columns, categorical=(*columns.categorical, *declared))
    counts = family.response.has_counts(len(formula.labels))
    every_call = {title(variable): read_call(variable, columns.categorical, table) for variable in formula.variables}
    calls = {name: call for name, call in every_call.items() if call.transforms}
    predictors = {call.source: call.expression for call in every_call.values()}
    before = [
        *((LABEL, label) for label in formula.labels),
        *zip((STOP, START), reversed(formula.times), strict=False),
        *((STRATUM, stratum) for stratum in formula.strata),
    ]
    after = [(OFFSET, offset) for offset in formula.offsets]
    after += [(role, Name(name)) for role, name in _columns_by_role(settings).items()]
    wanted = [(role, title(expression), expression) for role, expression in before]
    wanted += [(PREDICTOR, name, expression) for name, expression in predictors.items()]
    wanted += [(GROUPING, name, expression) for name, expression in groupings(formula).items()]
    wanted += [(role, title(expression), expression) for role, expression in after]
    for (role, name), times in Counter((role, name) for role, name, _ in wanted).items():
        if times > 1:
            raise ParamError(f'"{name}" is given twice as the {role}. Remove one, or rename the column.')
    types = table.types_of([expression for _, _, expression in wanted])
    optional = predictors.keys() - {call.source for call in every_call.values() if not call.keeps_missing}
    inputs = [
        Input(
            role,
            name,
            own,
            _kind(role, own, kind, columns, family, len(formula.labels)),
            role == PREDICTOR and name in optional,
        )
        for (role, name, own), kind in zip(wanted, types, strict=True)
    ]
    if columns.exposure is not None:
        # Before offsetCol, which must stay the last offset.
        inputs.insert(at := len(before) + len(predictors), _exposure(columns, formula, family, table))
        types.insert(at, NUMBER)
    for number, (prefix, part) in list(enumerate(parts.items()))[1:]:
        for own, kind in zip(part.offsets, table.types_of(part.offsets), strict=True):
            inputs.insert(
                0, Input(OFFSET, prefix + title(own), own, _kind(OFFSET, own, kind, columns, family, 1), part=number)
            )
            types.insert(0, kind)
    _check_factor_settings(columns, inputs, table.types, every_call)
    for name in (title(variable) for smooth in formula.smooths for variable in smooth.variables):
        if name in calls:
            raise FormulaError(f"{name} cannot be inside a smooth. Smooth the column itself.")
    if columns.reference_rule == "largest" and columns.exposure is not None:
        factors = (c.name for c in inputs if c.role == PREDICTOR and c.kind == "factor")
        calls |= {name: every_call[name] for name in factors if name in every_call}
    for part in parts.values():
        _check_smooths(part.smooths, columns, inputs)
    spline_variables = dict.fromkeys(
        title(m.variable) for smooth in formula.smooths if not smooth.is_random for m in smooth.margins
    )
    input_types = {column.key: kind for column, kind in zip(inputs, types, strict=True)}
    if holdout.has_folds and holdout.column is None:
        inputs.append(Input(FOLD, "fold", Name(ASSIGNED_FOLD), "factor"))
    for name in columns.clusters:
        if not _is_plain(kind := table.types[name]):
            raise DataError(f'clusterCol needs plain values, but "{name}" is {kind}. Cast it to string.')
        inputs.append(Input(CLUSTER, name, Name(name), "key"))
    labels = [column for column in inputs if column.role == LABEL]
    has_classes = family.response.has_classes and not counts
    has_few_values = has_classes or family.response.has_times
    if columns.label_order and not has_classes:
        raise ParamError(
            f"labelOrder applies to a label of classes, which {family.title} does not have here. Remove it."
        )
    if holdout.assignment == "stratified" and not has_few_values:
        raise ParamError(f'foldAssignment="stratified" needs a label of classes, unlike {family.title}. Use "random".')
    layout = Layout(
        tuple(inputs),
        fills_missing=columns.handle_missing == "mean",
        label_domain=NON_NEGATIVE if counts else family.label_domain,
        labels_are_counts=counts,
        # Transforms may pool the levels, and the design's width is checked later.
        max_levels=max(
            max_levels,
            Layout.max_levels * any(chain.of_factor(c.transforms[:1]) for c in calls.values()),
            MAX_VALUES * bool(formula.effects),
        ),
        distinct=((labels[0].key, _LABEL_VALUES),) * has_few_values
        + tuple((name, DISTINCT_VALUES) for name in spline_variables),
        kernels=scan_kernels(calls, inputs) + level_kernels(inputs) + point_kernels(formula.smooths, inputs),
    )
    terms, baseline = (tuple(tuple(map(title, t)) for t in part) for part in (formula.terms, formula.baseline_terms))
    # Where thresholds or a baseline hazard take the intercept's place, the design has one all the same.
    intercept = False not in (formula.intercept, columns.intercept) or family.coef_layout.thresholds is not None
    absorbed = _absorbed(settings, formula, layout)
    _check_drop_main(settings)
    fills = fills_by_predictor(columns.fill_values, layout.having(PREDICTOR))
    warn_of_likely_mistakes(formula, layout, family, table)
    return ModelSpec(
        layout, terms, intercept, input_types, formula.smooths, absorbed, baseline, calls, fills, formula.effects, parts
    )


def _absorbed(settings: Settings, formula: Formula, layout: Layout) -> str | None:
    if not isinstance(asked := settings.absorb, str) or formula.effects:
        return None
    if formula.smooths:
        raise ParamError(
            f'absorb="{asked}" cannot be combined with smooths. Leave it out, and move the term after a bar: | {asked}.'
        )
    terms = [tuple(map(title, term)) for term in formula.terms]
    transformed = {title(variable) for term in formula.terms for variable in term if read_transforms(variable)[1]}
    if not {name.replace(" ", "") for name in transformed}.isdisjoint(asked.replace(" ", "").split(":")):
        raise ParamError(
            f'absorb="{asked}" takes columns, not a transform. Leave absorb out, or make it a column first.'
        )
    return find_absorbed(asked, terms, layout.having(PREDICTOR), settings.columns)


def _check_drop_main(settings: Settings) -> None:
    penalty = settings.penalty
    has_aliasing = penalty.is_plain and settings.solver != "gradient_descent_sqerr"
    if settings.columns.drop_main and not has_aliasing:
        raise ParamError(
            "dropMain=True chooses the columns to alias, but a fit with a penalty, bounds or a squared-error loss "
            "aliases none. Leave it out, and write a:b in place of a * b."
        )


def _check_response(formula: Formula, columns: Columns, family: Family) -> None:
    has_times = family.response.has_times
    if bool(formula.times) != has_times or (formula.strata and not has_times):
        if has_times:
            raise FormulaError(f"{family.title} needs Surv(time, event) on the left of the formula, or stopCol.")
        raise FormulaError(f'Times and strata belong to family="cox", not to {family.title}. Change one or the other.')
    thresholds = family.coef_layout.thresholds
    if thresholds and False in (formula.intercept, columns.intercept):
        raise ParamError(f"{family.title} always has its thresholds, so the intercept cannot be removed. Leave it in.")
    if thresholds == 0 and columns.intercept:
        raise ParamError(f"{family.title} has a baseline hazard in place of an intercept. Leave fitIntercept out.")


def with_added_columns(table: Table, layout: Layout, holdout: Holdout) -> Table:
    """With the input that the user's columns do not hold: the assigned folds."""
    if holdout.has_folds and holdout.column is None:
        return table.with_folds(holdout, layout, ASSIGNED_FOLD)
    return table


def _columns_by_role(settings: Settings) -> dict[str, str]:
    columns, holdout = settings.columns, settings.holdout
    named = {OFFSET: columns.offset, WEIGHT: columns.weight, FREQUENCY: columns.frequency}
    named |= {FOLD: holdout.column, VALIDATION: holdout.validation}
    return {role: name for role, name in named.items() if name is not None}


def _require(param: str, names: tuple[str, ...], types: Mapping[str, str], advice: str = "") -> None:
    for name in names:
        if name not in types:
            raise DataError(
                f'{param} names "{name}", which is not a column of the data. {suggest(name, types)}{advice}'
            )


def _formula(columns: Columns, by_role: Mapping[str, str], types: Mapping[str, str]) -> Formula:
    for role, name in by_role.items():
        _require("validationIndicatorCol" if role == VALIDATION else f"{role}Col", (name,), types)
    _require("clusterCol", columns.clusters, types)
    _require("ignoredCols", columns.ignored, types)
    smooths = columns.smooths or ()
    smoothed = tuple(title(variable) for smooth in smooths for variable in smooth.variables)
    _require("smoothCols", smoothed, types)
    reserved = {*by_role.values(), *columns.clusters, *columns.ignored, *smoothed, *columns.times, *columns.strata}
    if columns.formula is not None:
        for name in mentioned_columns(columns.formula):
            require_column(name, types)
        return read_formula(columns.formula, list(types), reserved)

    if columns.vector is not None:
        _require("featuresCol", (columns.vector,), types, " For plain columns, set formula or featureCols.")
        if types[columns.vector] != VECTOR:
            raise DataError(
                f'featuresCol needs a vector or an array of numbers, but "{columns.vector}" is '
                f"{types[columns.vector]}. For plain columns, set featureCols."
            )
        features = [columns.vector]
    elif columns.features is None:
        features = [name for name in types if name not in reserved and name not in columns.labels]
    else:
        _require("featureCols", columns.features, types)
        features = [name for name in dict.fromkeys(columns.features) if name not in columns.ignored]
    _require("labelCol" + "s" * (len(columns.labels) > 1), columns.labels, types)
    _require("startCol or stopCol", columns.times, types)
    _require("strataCols", columns.strata, types)
    paired = tuple(name for pair in columns.interactions for name in pair)
    _require("interactions", paired, types)
    order = list(dict.fromkeys([*features, *paired]))
    for label in set(columns.labels).intersection((*order, *smoothed)):
        raise ParamError(f'The label "{label}" is also among the predictors. Remove it from them.')
    pairs = dict.fromkeys(tuple(sorted(pair, key=order.index)) for pair in columns.interactions)
    terms = [(name,) for name in features] + list(pairs)
    labels, times, strata, *named = (
        tuple(map(Name, n)) for n in (columns.labels, columns.times, columns.strata, *terms)
    )
    return Formula(labels, tuple(named), smooths=smooths, times=times, strata=strata)


def _is_plain(kind: str) -> bool:
    return kind in (NUMBER, TEXT, BOOLEAN) or kind.startswith(("date", "timestamp"))


def _kind(role: str, expression: Expr, kind: str, columns: Columns, family: Family, labels: int) -> str:
    name = title(expression)
    is_plain = _is_plain(kind)
    as_factor = name in columns.categorical or is_factor_call(expression)
    if role == PREDICTOR:
        if kind in (TEXT, BOOLEAN) or (as_factor and is_plain):
            return "factor"
        if kind in (NUMBER, VECTOR) and not as_factor:
            return kind
        wanted = "a factor" if as_factor else "a predictor"
        raise DataError(f'"{name}" is {kind}, which cannot be {wanted}. {cast_advice(kind)}')
    if role == GROUPING:
        if not is_plain:
            raise DataError(f'"{name}" is {kind}, which cannot name groups. {cast_advice(kind)}')
        return "number" if kind == NUMBER and not as_factor else "factor"
    if role in (FOLD, STRATUM) and is_plain:
        return "factor"
    if role == OFFSET and family.response.offset_size and kind == VECTOR:
        return "vector"
    if role == OFFSET and family.response.offset_size and family.response.has_classes:
        raise DataError(
            f'The offset "{name}" is {kind}, and would move every class alike. {family.title} needs an array with '
            "a value for each class."
        )
    if role == LABEL and labels == 1 and is_plain and family.response.is_factor(kind):
        return "factor"
    if kind not in (NUMBER, BOOLEAN):
        user = family.title if role == LABEL else "A model"
        classes = (
            ' For classes, use family="binomial" or "multinomial".'
            if role == LABEL and kind == TEXT and labels == 1
            else ""
        )
        raise DataError(f'{user} needs a numeric {role}, but "{name}" is {kind}. {cast_advice(kind)}{classes}')
    return "number"


def _exposure(columns: Columns, formula: Formula, family: Family, table: Table) -> Input:
    name = str(columns.exposure)
    if not family.response.has_one_mean:
        remedy = "Give the time at risk in Surv()" if family.response.has_times else "Use weightCol, or leave it out"
        raise ParamError(f'exposureCol="{name}" needs one mean for each row, unlike {family.title}. {remedy}.')
    if type(family.link) is not Log:
        raise ParamError(
            f'exposureCol="{name}" needs a mean that is proportional to it, which {family.title} with link '
            f'"{family.link.name}" does not have. Use link="log", or for a rate as the label, weightCol.'
        )
    if table.types[name] != NUMBER:
        raise DataError(
            f'exposureCol needs a number, but "{name}" is {table.types[name]}. {cast_advice(table.types[name])}'
        )
    logarithm = Call("log", (Name(name),))
    if logarithm in formula.offsets or columns.offset == name:
        raise ParamError(f'"{name}" is both exposureCol and an offset, so it would count twice. Remove the offset.')
    negative = Chain((Name(name), Literal(0.0)), ("<",))
    return Input(OFFSET, name, Call("ifelse", (negative, Literal(math.inf), logarithm)), "number", is_exposure=True)


def _check_smooths(smooths: tuple[SmoothSpec, ...], columns: Columns, inputs: list[Input]) -> None:
    kinds = {column.name: column.kind for column in inputs if column.role == PREDICTOR}
    labels = {column.name for column in inputs if column.role == LABEL}
    for smooth in smooths:
        if columns.smooths is None:
            raise FormulaError(f"{smooth.label} is a smooth term, which GLM does not fit. Use GAM in its place.")
        names = [title(margin.variable) for margin in smooth.margins]
        for name in map(title, smooth.variables):
            if name in labels:
                raise FormulaError(f'{smooth.label}: "{name}" is the label. Remove it from the right of the formula.')
            if kinds[name] == VECTOR:
                raise DataError(f'{smooth.label}: "{name}" is a vector. Smooth one plain column at a time.')
            if kinds[name] == "factor" and name in names and not smooth.is_random:
                raise DataError(
                    f'{smooth.label}: "{name}" is a factor, but a smooth needs a number. If it holds numbers, cast it '
                    f'to double; for a random effect of its levels, use bs="re".'
                )
        if smooth.is_random and all(kinds[name] != "factor" for name in names):
            raise DataError(f'{smooth.label}: a random effect needs a factor. Add "{names[0]}" to categoricalCols.')
    for label, times in Counter(smooth.label for smooth in smooths).items():
        if times > 1:
            raise FormulaError(f"{label} is in the model twice. Keep one of them.")


def _check_factor_settings(
    columns: Columns, inputs: list[Input], types: Mapping[str, str], calls: Mapping[str, TransformCall]
) -> None:
    _require("categoricalCols", columns.categorical, types)
    names = {column.name for column in inputs if column.role in (PREDICTOR, LABEL, STRATUM, GROUPING)}
    for name in columns.categorical:
        if name not in names:
            raise ParamError(f'categoricalCols names "{name}", which is not a term of the model. Add it, or remove it.')
    for name in columns.references:
        if name.replace(" ", "") in (own.replace(" ", "") for own, call in calls.items() if call.transforms):
            raise ParamError(f'referenceLevels names "{name}", a transform. Write relevel() around it in the formula.')
        if find_factor("referenceLevels", name, [column for column in inputs if column.role == PREDICTOR]) not in calls:
            raise ParamError(
                f'referenceLevels names "{name}", which only transforms read. Use relevel() in the formula.'
            )
