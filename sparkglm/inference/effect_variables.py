"""What it means to change each column of a model: a slope, differences between levels, or nothing that is defined."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkglm.data.layout import GROUPING, OFFSET, PREDICTOR, Input
from sparkglm.errors import FormulaError, ParamError, listed, suggest
from sparkglm.expressions.derivatives import ONE, derivative
from sparkglm.expressions.operations import FACTOR_CALLS, NUMBER
from sparkglm.expressions.syntax import Call, Expr, Name, columns_in, show_value
from sparkglm.inference.effect_sums import Differences, Elements, MarginalEffect, Part, Path, Slope
from sparkglm.model.fitted import Fitted
from sparkglm.terms.design import Design
from sparkglm.terms.terms import Term
from sparkglm.terms.transforms import chain
from sparkglm.terms.transforms.bands import Bands
from sparkglm.terms.transforms.piecewise import Piecewise
from sparkglm.terms.variables import Variable

_SLOPE, _COLUMN = "slope", "column"


@dataclass(frozen=True)
class _Use:
    """An input, and the variable that reads it: None for an offset."""

    input: Input
    variable: Variable | None

    @property
    def is_factor(self) -> bool:
        return self.variable is not None and self.variable.kind == "factor"

    @property
    def title(self) -> str:
        return self.variable.name if self.variable and self.variable.transforms else self.input.name


def find_effects(fitted: Fitted, wanted: Sequence[str] | None) -> tuple[list[MarginalEffect], list[Input]]:
    """The effects of the `wanted` columns, and the inputs that they need beyond the model's."""
    design, uses = fitted.design, _uses(fitted)
    groups = set(columns_in(*(own.expression for own in fitted.inputs if own.role == GROUPING)))
    if wanted is None:
        shown = {name for term in _terms(design) if term.name != fitted.absorbed for name in term.variables}
        wanted = [name for name, own in uses.items() if any(u.variable and u.variable.name in shown for u in own)]
        wanted = [name for name in wanted if name not in groups]
    effects, inputs = dict[tuple[str, ...], MarginalEffect](), dict[str, Input]()
    for column in wanted:
        if column in groups:
            raise ParamError(
                f'variables names "{column}", whose levels have absorbed or random effects. Read them with effects(), '
                "or compare predictions."
            )
        if column not in uses:
            raise ParamError(f'variables names "{column}", which no term of the model uses. {suggest(column, uses)}')
        try:
            effect = _effect(fitted, column, uses, inputs)
        except FormulaError as reason:
            others = [name for name in uses if name != column]
            raise FormulaError(
                f'"{column}" has no marginal effect: {reason}. Compare predictions at values of your choice instead.'
                + f" For other columns, pass variables=[...] with some of {listed(others)}." * bool(others)
            ) from None
        if effect.names:
            effects[effect.names] = effect
    return list(effects.values()), list(inputs.values())


def _terms(design: Design) -> list[Term]:
    """With those of the random slopes."""
    return [*design.terms, *(term for effect in design.effects for term in effect.terms)]


def _uses(fitted: Fitted) -> dict[str, list[_Use]]:
    """For each column that a term uses, in the order of the formula."""
    design, uses = fitted.design, dict[str, list[_Use]]()
    used = [design.variables[name] for name in dict.fromkeys(n for term in _terms(design) for n in term.variables)]
    for own in (own for own in fitted.inputs if own.role == PREDICTOR):
        for variable in (variable for variable in used if own.name in variable.inputs):
            for column in columns_in(own.expression):
                uses.setdefault(column, []).append(_Use(own, variable))
    for own in (own for own in fitted.inputs if own.role == OFFSET):
        for column in uses.keys() & columns_in(own.expression):
            uses[column].append(_Use(own, None))
    return uses


def _effect(fitted: Fitted, column: str, uses: dict[str, list[_Use]], inputs: dict[str, Input]) -> MarginalEffect:
    own = uses[column]
    if all(use.is_factor for use in own):
        sharing = (use for name in columns_in(own[0].input.expression) for use in uses[name])
        return _differences(fitted.design, column, own, list(sharing))
    if any(use.input.kind == "vector" for use in own):
        return _elements(fitted.design, own)
    if (kind := fitted.column_types.get(column, NUMBER)) != NUMBER:
        raise FormulaError(f"it is {kind}, but enters {next(u.title for u in own if not u.is_factor)} as a number")
    return _slope(fitted.design, column, own, inputs)


def _slope(design: Design, column: str, uses: list[_Use], inputs: dict[str, Input]) -> Slope:
    def added(role: str, name: str, expression: Expr) -> str:
        new = Input(role, name, expression, "number", keeps_missing=True)
        return inputs.setdefault(new.key, new).key

    paths = []
    for use in uses:
        expression = Call("log", (Name(use.input.name),)) if use.input.is_exposure else use.input.expression
        if use.is_factor and expression != Call("is.na", (Name(column),)):
            raise FormulaError(f"it is both a number and, in {use.title}, a factor, which makes a step")
        if (inner := derivative(expression, column)) is None:
            continue
        title = f"d {use.input.name} / d {column}" + ("" if use.variable else f" ({use.input.title})")
        slope_key = None if inner == ONE else added(_SLOPE, title, inner)
        if (variable := use.variable) is None:
            paths.append(Path(use.input.key, slope_key))
            continue
        if not all(isinstance(transform, Piecewise) for transform in variable.transforms or ()):
            raise FormulaError(f"the derivative of {use.title} is not known")
        plain = Variable(variable.name, "number" if variable.size == 1 else "vector", np.zeros(variable.size))
        paths.append(Path(use.input.key, slope_key, variable.name, Part.of(design, [plain])))
    if not paths:
        raise FormulaError("the model reads only whether it is missing")
    key = next((use.input.key for use in uses if use.input.expression == Name(column)), None)
    return Slope((column,), key or added(_COLUMN, column, Name(column)), design, tuple(paths))


def _elements(design: Design, uses: list[_Use]) -> Elements:
    first, *others = uses
    placed = [(term, span) for term, span in design.placed_terms if first.input.name in term.variables]
    others += [first for effect in design.effects for term in effect.terms if first.input.name in term.variables]
    if others or not isinstance(first.input.expression, Name) or not all(design.is_vector(t) for t, _ in placed):
        raise FormulaError("a vector has effects only as a plain column that is a term by itself")
    span = placed[0][1]
    return Elements(tuple(design.names[span]), np.arange(span.start, span.stop))


def _differences(design: Design, column: str, uses: list[_Use], sharing: list[_Use]) -> Differences:
    """Between the levels of the one factor that reads the column; or, if several read one input, of that input."""
    source, variables = uses[0].input, [use.variable for use in uses if use.variable]
    for other in sharing:
        if other.variable is not variables[0] and (other.input != source or source.kind != "factor"):
            raise FormulaError(f"{uses[0].title} cannot change while {other.title} stays the same")
    factor = variables[0] if len(variables) == 1 else design.variables[source.name]
    order = [factor.levels[i] for i in (factor.reference, *factor.columns(full=False))]
    levels: dict[str, Any] = {
        v.name: order if v is factor else [chain.relabel(v.transforms or (), level) for level in order]
        for v in variables
    }
    stem = column if _reads_plainly(column, source, factor) else factor.name
    names = tuple(f"{stem}={show_value(level)}" for level in order[1:])
    return Differences(names, Part.of(design, variables), levels)


def _reads_plainly(column: str, source: Input, factor: Variable) -> bool:
    """Whether the factor's levels are values or bands of the column itself."""
    name, numeric = Name(column), chain.of_number(factor.transforms or ())
    if numeric:
        return isinstance(numeric[0], Bands) and (
            source.expression == name or source.name == f"{column} within {factor.name}"
        )
    return source.expression in (name, *(Call(function, (name,)) for function in FACTOR_CALLS))
