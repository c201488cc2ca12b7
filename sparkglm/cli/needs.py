"""Which columns a job uses. Only those are typed and checked, so a bad cell in another column is no error."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from sparkglm.cli.job import Job
from sparkglm.cli.reading.dates import used_as_dates
from sparkglm.errors import ParamError
from sparkglm.expressions.operations import FACTOR_CALLS
from sparkglm.expressions.syntax import Call, Expr, Name, columns_in, show
from sparkglm.families.registry import FamilySpec, build_family
from sparkglm.formula.algebra import columns_read, mentioned_columns, read_formula, with_label
from sparkglm.model.fitted import Fitted
from sparkglm.model.headers import fold
from sparkglm.model.recipe import Notation, Recipe, check_saved, names_in, trace
from sparkglm.terms.transforms.base import OfFactor
from sparkglm.terms.transforms.registry import read_transforms

#: The kind of a column that SQL uses as dates. It stays text, in the form 2024-12-31.
DATE_TEXT = "date text"
_NAMING_PARAMS = ("Col", "Cols", "interactions", "interactionPairs", "absorb")
_NO_LABEL = "sparkglm_label"
_ANY_OTHER_COLUMN = "\0"


@dataclass(frozen=True)
class Needs:
    #: By name, a kind as `type_columns` takes it. A name that the data lacks is no error here.
    kinds: Mapping[str, str | None]
    #: Whether the job uses every other column too, as `y ~ .` does.
    everything: bool = False
    #: Columns that `everything` leaves out.
    ignored: tuple[str, ...] = ()
    #: What --na and --not-na were when the model was fitted.
    na: tuple[str, ...] = ()
    not_na: tuple[str, ...] = ()
    #: Scoring leaves out no row, so that the scores line up with the file.
    on_totals: Literal["drop", "warn"] = "drop"
    #: How the fit's file was written.
    notation: Notation = field(default_factory=Notation)
    #: The folded names of the columns that had only whole numbers in the fit.
    whole: frozenset[str] = frozenset()
    #: By folded name, the typical size of each numeric column in the fit. None where the model does not record it.
    sizes: Mapping[str, float | None] = field(default_factory=dict)


def fitting_needs(params: Mapping[str, Any], job: Job) -> Needs:
    """`params` are those that the user set."""
    for param in (param for param in params if param.endswith(_NAMING_PARAMS)):
        for position in (item for item in _flatten(params[param]) if isinstance(item, int)):
            raise ParamError(f"{param} gives the position {position}, but the command reads columns by name. Name it.")
    ignored, family = list(params.get("ignoredCols", ())), params.get("family", "auto").lower()
    factors = [*params.get("categoricalCols", ()), *params.get("strataCols", ()), *params.get("segmentCols", ())]
    response = build_family(FamilySpec("gaussian" if family == "auto" else family)).response
    has_classes = response.has_classes and not response.has_threshold
    if "formula" in params:
        formula = read_formula(params["formula"], [_ANY_OTHER_COLUMN])
        groups = [factor for effect in formula.effects for factor in effect.factors]
        used = columns_read(*formula.labels, *formula.times, *formula.strata, *formula.variables, *formula.offsets)
        used += columns_read(*groups)
        factors += [group.text for group in groups if isinstance(group, Name)]
        everything = _ANY_OTHER_COLUMN in used
        ignored += [name for name in mentioned_columns(params["formula"]) if name not in used]
        classes = formula.labels if has_classes and len(formula.labels) == 1 else ()
        factors += columns_in(*(column for column in (*formula.strata, *classes) if isinstance(column, Name)))
        factors += _read_as_factors(*formula.variables, *groups)
    else:
        used = [] if "labelCols" in params else [params.get("labelCol", "label")]
        factors += used * has_classes
        everything = "featureCols" not in params and bool(
            params.keys() & {"ignoredCols", "interactions", "interactionPairs"}
        )
    if (zero := params.get("zeroFormula")) is not None:
        formula = read_formula(source := with_label(zero, _NO_LABEL), [_ANY_OTHER_COLUMN])
        used += columns_read(*formula.variables, *formula.offsets)
        factors += _read_as_factors(*formula.variables)
        everything = everything or _ANY_OTHER_COLUMN in used
        ignored = [name for name in ignored if name not in used or name in params.get("ignoredCols", ())]
        ignored += [name for name in mentioned_columns(source) if name not in (*used, _NO_LABEL)]
    for param, value in params.items():
        if param.endswith(_NAMING_PARAMS) and param != "ignoredCols":
            used += _flatten(value)
    # An entry of absorb is a column, or else several with colons between them.
    absorbed = [part.strip() for name in _flatten(params.get("absorb", ())) for part in name.split(":")]
    used, factors = used + absorbed, factors + absorbed
    _, sources = trace(job.derive, [*used, *job.derive, *names_in(job.where)])
    # The model's own names first, because a header takes the first spelling listed.
    sources.sort(key=lambda name: name not in used)
    kinds = {name: "factor" if name in factors else None for name in sources if name != _ANY_OTHER_COLUMN}
    dates = used_as_dates(job.derive, [params.get("formula", ""), params.get("zeroFormula", ""), job.where or ""])
    kinds |= {name: DATE_TEXT for name in kinds if fold(name) in dates}
    return Needs(kinds, everything, tuple(ignored))


def _read_as_factors(*variables: Expr) -> Iterator[str]:
    for variable in variables:
        match read_transforms(variable):
            case Call(function, (Name(name), *_)), _ if function in FACTOR_CALLS:
                yield name
            case Name(name), (OfFactor(), *_):
                yield name


def scoring_needs(
    input_types: Mapping[str, str], recipe: Recipe, job: Job, fitted: Fitted | None = None
) -> tuple[Needs, dict[str, str]]:
    """Also the columns to derive: the job's own, then those of the model's that are used and not replaced."""
    own = set(map(fold, job.derive))
    derive = dict(job.derive) | {name: sql for name, sql in recipe.derive.items() if fold(name) not in own}
    derive, _ = trace(derive, [*input_types, *job.derive, *names_in(job.where), *(job.keep or ())])
    for name in derive.keys() - job.derive.keys():
        check_saved(name, derive[name])
    _, sources = trace(derive, [*input_types, *derive, *names_in(job.where)])
    known = {fold(name): kind for name, kind in [*input_types.items(), *recipe.kinds.items()]}
    kinds = {name: known.get(fold(name)) for name in sources}
    # A column that the user gives a --type or parses in --derive need not have the fit's date layout.
    user_parsed = set(map(fold, [*job.csv.types, *(name for sql in job.derive.values() for name in names_in(sql))]))
    layouts = {name: layout for name, layout in recipe.notation.dates.items() if name not in user_parsed}
    expressions = [show(column.expression) for column in fitted.inputs] if fitted else []
    dates = used_as_dates(derive, [*expressions, job.where or ""])
    dates |= {name for name, layout in layouts.items() if layout == "iso"}
    kinds |= {name: DATE_TEXT for name, kind in kinds.items() if fold(name) in dates and kind in (None, "text")}
    needs = Needs(kinds, na=recipe.na, not_na=recipe.not_na, notation=replace(recipe.notation, dates=layouts))
    whole = frozenset(fold(name) for name, kind in recipe.kinds.items() if kind == "number")
    sizes: dict[str, float | None] = {fold(name): None for name, kind in kinds.items() if kind in ("number", "double")}
    sizes |= {**recipe.sizes, **(predictor_sizes(fitted, recipe.derive) if fitted else {})}
    sizes = {name: size for name, size in sizes.items() if name not in own}
    return replace(needs, on_totals="warn", whole=whole, sizes=sizes), derive


def predictor_sizes(fitted: Fitted, derived: Iterable[str]) -> dict[str, float]:
    """By folded name, the absolute training mean of each numeric predictor that is not derived."""
    skipped = set(map(fold, derived))
    return {
        fold(variable.name): abs(variable.means.item())
        for variable in fitted.design.variables.values()
        if variable.kind in ("number", "spline") and fold(variable.name) not in skipped
        if variable.means is not None and variable.means.size == 1
    }


def _flatten(value: Any) -> Iterator[Any]:
    if isinstance(value, str | int):
        yield value
    else:
        for item in value:
            yield from _flatten(item)
