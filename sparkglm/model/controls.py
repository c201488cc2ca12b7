"""Control terms: fitted, but held at one value when scoring."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product

import numpy as np

from sparkglm.arrays import Floats, Mask
from sparkglm.data.layout import PREDICTOR
from sparkglm.errors import ParamError
from sparkglm.expressions.syntax import columns_in
from sparkglm.model.contributions import column_centers
from sparkglm.model.fitted import Fitted
from sparkglm.terms.terms import Term
from sparkglm.terms.variables import Variable


@dataclass(frozen=True)
class TermColumns:
    """A term, with the table's columns that it is made from."""

    name: str
    columns: set[str]
    is_interaction: bool = False
    #: The columns of each factor whose base level makes the term zero.
    zeroed_by: Sequence[set[str]] = ()


def check_holdable(
    held: Sequence[TermColumns], kept: Sequence[TermColumns], effects: Mapping[str, Sequence[set[str]]]
) -> None:
    """`effects` has, by the name of each effect, the columns of its groups, alone and with each of its slopes."""
    for term, other in product(held, kept):
        # What the lower term measures depends on the coding of the higher.
        if term.columns < other.columns:
            raise ParamError(
                f'controlTerms holds "{term.name}", but it would still act through "{other.name}". Name both.'
            )
        vanishes = any(columns.isdisjoint(other.columns) for columns in term.zeroed_by)
        if term.is_interaction and term.columns & other.columns and not vanishes:
            raise ParamError(
                f'controlTerms holds "{term.name}", which carries part of the effect of "{other.name}". Hold that '
                "too, or score rows in which the control columns are set to the values that you want."
            )
    for term, name in product(held, effects):
        if any(term.columns <= columns for columns in effects[name]):
            raise ParamError(
                f'controlTerms holds "{term.name}", but it would still act through the effects of "{name}", '
                "which cannot be held. Score rows in which its columns are set to the values that you want."
            )


@dataclass(frozen=True)
class Controls:
    """Held at the columns h, terms with the coefficients b add hᵀb to every row, and so to the intercept."""

    fitted: Fitted
    terms: tuple[Term, ...]

    def __post_init__(self) -> None:
        if not self.terms:
            return
        design, effects = self.fitted.design, {}
        for effect in design.effects:
            keys = {factor.key for factor in effect.factors}
            groups = set(columns_in(*(c.expression for c in self.fitted.inputs if c.key in keys)))
            effects[effect.name] = [groups, *(groups | self._read_by(*own.variables) for own in effect.terms)]
        kept = [TermColumns(own.name, self._read_by(*own.variables)) for own in design.terms if own not in self.terms]
        check_holdable([self._held(term) for term in self.terms], kept, effects)

    def _held(self, term: Term) -> TermColumns:
        columns = self._read_by(*term.variables)
        if term.smooth or len(term.variables) == 1:
            return TermColumns(term.name, columns)
        parts = self.fitted.design.parts(term)
        zeroing = [own.name for own, full in parts if own.kind == "factor" and not _base(own, full).any()]
        return TermColumns(term.name, columns, True, list(map(self._read_by, zeroing)))

    def _read_by(self, *variables: str) -> set[str]:
        """The table's columns that these variables are made from."""
        names = {own for name in variables for own in self.fitted.design.variables[name].inputs}
        inputs = (column for column in self.fitted.inputs if column.role == PREDICTOR and column.name in names)
        return set(columns_in(*(column.expression for column in inputs)))

    @cached_property
    def columns(self) -> tuple[Mask, Floats]:
        """Which of the design's columns are held, and h, which is zero in the others."""
        design = self.fitted.design
        is_held, values = np.zeros(design.width, bool), np.zeros(design.width)
        for term, span in design.placed_terms:
            if term not in self.terms:
                continue
            is_held[span], parts = True, design.parts(term)
            if term.smooth or all(variable.kind != "factor" for variable, _ in parts):
                values[span] = self.fitted.means[span]
            else:
                values[span] = reduce(lambda fast, slow: np.kron(slow, fast), (_base(*part) for part in parts))
        return is_held, values

    def coefficients(self, values: Floats) -> Floats:
        """From coefficients of the fit, along the last axis, to those of `model`."""
        if not self.terms:
            return values
        (is_held, row), coef_layout = self.columns, self.fitted.family.coef_layout
        slopes, count = values[..., self.fitted.intercepts :], coef_layout.intercepts
        by_column = slopes.reshape(*values.shape[:-1], -1, coef_layout.copies)
        first = int(self.fitted.design.intercept)
        intercepts = row[first:] @ by_column + (values[..., :count] if first else 0.0)
        return np.concatenate([intercepts, slopes[..., np.repeat(~is_held[first:], coef_layout.copies)]], axis=-1)

    @cached_property
    def model(self) -> Fitted:
        """For scoring alone: it has an intercept, and neither the terms nor the inputs that only they read."""
        fitted, design = self.fitted, self.fitted.design
        if not self.terms:
            return fitted
        terms = tuple(term for term in design.terms if term not in self.terms)
        read = (*terms, *(term for effect in design.effects for term in effect.terms))
        used = {name for term in read for name in (*term.variables, *design.inputs(term))}
        direct = {name for term in read for name in term.variables}
        variables = {
            name: replace(own, only_source=True) if own.kind == "factor" and name not in direct else own
            for name, own in design.variables.items()
            if name in used
        }
        first, folds = int(design.intercept), fitted.fold_fits
        kept = first + np.flatnonzero(~self.columns[0][first:])
        is_aliased = fitted.aliased[fitted.intercepts :].reshape(-1, fitted.family.coef_layout.copies)[kept - first]
        return replace(
            fitted,
            inputs=tuple(column for column in fitted.inputs if column.role != PREDICTOR or column.name in used),
            design=replace(design, variables=variables, terms=terms, intercept=True),
            coefficients=self.coefficients(fitted.coefficients),
            aliased=np.r_[np.zeros(fitted.family.coef_layout.intercepts, bool), is_aliased.ravel()],
            means=np.r_[1.0, fitted.means[kept]],
            deviations=np.r_[0.0, fitted.deviations[kept]],
            # Without an intercept the other terms' contributions are not centred, and they must stay as they are.
            unweighted_means=np.r_[1.0, column_centers(fitted)[kept]],
            fold_fits=folds and replace(folds, coefficients=self.coefficients(folds.coefficients)),
            covariance=None,
            shrinkage=None,
        )

    def base_error(self) -> float:
        """For one predictor, the standard error of the intercept of `model`. An aliased coefficient has none to add."""
        fitted, row = self.fitted, self.columns[1].copy()
        if fitted.covariance is None:
            return np.nan
        row[: fitted.intercepts] = 1
        at = np.flatnonzero((row != 0) & ~fitted.aliased)
        return float(np.sqrt(fitted.non_negative(row[at] @ fitted.covariance_of(at) @ row[at]))) if len(at) else 0.0


def _base(variable: Variable, full: bool) -> Floats:
    """A factor's columns at its base level, or a number's at its mean."""
    if variable.means is not None:
        return variable.means
    coding = variable.coding(full)
    return coding.matrix[variable.reference] if coding else 1.0 * (variable.columns(full) == variable.reference)
