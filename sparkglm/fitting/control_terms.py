"""From the names in controlTerms to a model's terms."""

from collections.abc import Sequence
from contextlib import suppress

from sparkglm.data.layout import PREDICTOR
from sparkglm.data.table import Table
from sparkglm.errors import ParamError, collected_warnings
from sparkglm.expressions.syntax import columns_in, title
from sparkglm.families.base import Family
from sparkglm.families.registry import build_family
from sparkglm.fitting.stages import resolve_model
from sparkglm.inference.requirements import require_one_part
from sparkglm.model.controls import Controls, TermColumns, check_holdable
from sparkglm.model.fitted import Fitted
from sparkglm.problem.bounds import find_term
from sparkglm.problem.resolve import ModelSpec
from sparkglm.problem.settings import Settings


def controls_of(fitted: Fitted, names: Sequence[str] | None) -> Controls:
    terms = fitted.design.terms
    found = {_find(name, [term.name for term in terms], fitted.family) for name in names or ()}
    return Controls(fitted, tuple(terms[at] for at in sorted(found)))


def check_before_fit(names: Sequence[str] | None, settings: Settings, table: Table) -> None:
    """Refuse what the formula alone decides. `controls_of` checks the rest, which depends on the factors' coding."""
    if not names:
        return
    # The fit resolves the model again, and warns then.
    with collected_warnings():
        spec = resolve_model(settings, table)
    found = {_find(name, spec.term_names, build_family(settings.family)) for name in names}
    if settings.stepwise:
        # Selection may drop either of two terms that conflict.
        return
    terms, effects = _term_columns(spec), {}
    for effect in spec.effects:
        effects[effect.name] = [set(columns_in(*effect.factors, *slope)) for slope in ((), *effect.terms)]
    check_holdable(
        [terms[at] for at in sorted(found)], [own for at, own in enumerate(terms) if at not in found], effects
    )


def _term_columns(spec: ModelSpec) -> list[TermColumns]:
    """In the order of `term_names`. Any factor or transform is taken to be zero at its base level, as it may be."""
    inputs = {column.name: column for column in spec.layout.having(PREDICTOR)}

    def read_by(*variables: str) -> set[str]:
        return set(columns_in(*((spec.calls.get(name) or inputs[name]).expression for name in variables)))

    terms = []
    for term in spec.terms:
        factors = [name for name in term if name in spec.calls or inputs[name].kind == "factor"]
        terms.append(TermColumns(":".join(term), read_by(*term), len(term) > 1, list(map(read_by, factors))))
    return terms + [TermColumns(smooth.label, read_by(*map(title, smooth.variables))) for smooth in spec.smooths]


def selected(names: Sequence[str], fitted: Fitted) -> list[str]:
    """Of names that passed `check_before_fit`, those of the terms that selection kept."""
    kept = []
    for name in names:
        with suppress(ParamError):
            find_term("controlTerms", name, [term.name for term in fitted.design.terms])
            kept.append(name)
    return kept


def _find(name: str, known: list[str], family: Family) -> int:
    if family.response.has_times:
        raise ParamError('controlTerms needs an intercept to hold the terms, and family "cox" has none. Leave it out.')
    require_one_part(family, "controlTerms", "Set those columns in the rows to score.")
    return find_term("controlTerms", name, known)
