"""The unpenalised fit with one factor absorbed: the same model as the ordinary fit, at a cost linear in its levels.

The solver gives every level a coefficient and has no intercept, so that a reference level of little weight costs no
accuracy. The result is then put in the ordinary coding.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sparkglm.arrays import Floats, Mask
from sparkglm.data.plans import Plan, ask, in_batches
from sparkglm.errors import DataError
from sparkglm.estimation.level_counts import CountLevels
from sparkglm.estimation.unpenalized import Inference, fit_splits
from sparkglm.likelihood.encoding import Encoder
from sparkglm.linalg.change_of_basis import ChangeOfBasis
from sparkglm.linalg.cholesky import GRAM_BYTES
from sparkglm.linalg.schur import identifiable, partition
from sparkglm.model.covariance import Absorbed, Covariance
from sparkglm.model.fitted import Fitted
from sparkglm.problem.bounds import initial_values
from sparkglm.problem.problem import Problem
from sparkglm.solvers.first_step import FirstStep
from sparkglm.solvers.interior_point import constrained_newton, constraints_of
from sparkglm.solvers.maximum_likelihood import Estimate, constant_model, first_valid_point, geometry_of
from sparkglm.solvers.objective import deviance_of
from sparkglm.terms.design import Design
from sparkglm.terms.terms import Term

#: Levels times other columns. That many numbers take 0.4 GB, and the driver holds a few copies.
MAX_BORDER = 50_000_000


class _Coding:
    """The solver's columns: the factor's levels, and then the others."""

    def __init__(self, design: Design, name: str) -> None:
        index = [term.variables for term in design.terms].index((name,))
        term, span = design.terms[index], design.spans[index]
        term = Term(term.variables, (True,)) if design.intercept else term
        self.design = replace(design, terms=(term, *design.terms[:index], *design.terms[index + 1 :]), intercept=False)
        self.levels = self.design.spans[0].stop
        self._has_reference = design.intercept
        #: The ordinary column of each of the solver's. The reference level's is the intercept.
        self.columns = np.r_[
            : int(design.intercept), span, int(design.intercept) : span.start, span.stop : design.width
        ]

    def to_ordinary(self, values: Floats) -> Floats:
        """From the solver's coefficients to treatment contrasts, along the first axis."""
        values = values.copy()
        if self._has_reference:
            values[1 : self.levels] -= values[0]
        return self.reordered(values)

    def reordered(self, values: Floats) -> Floats:
        """In the order of the ordinary columns."""
        return values[np.argsort(self.columns)]

    def from_ordinary(self, ordinary: Floats) -> Floats:
        """The inverse of `to_ordinary`."""
        values = ordinary[self.columns]
        values[1 : self.levels] += values[0] * self._has_reference
        return values

    def encoder(self, ordinary: Encoder) -> Encoder:
        return replace(
            ordinary, design=self.design, basis=ChangeOfBasis(ordinary.basis.shift[self.columns]), absorbs=True
        )

    def estimate(self, found: Estimate, ordinary: Encoder) -> Estimate:
        solution, kept = found.solution, found.kept
        coefficients, seen = solution.point.coefficients.copy(), kept[: self.levels]
        if self._has_reference:
            # As in the ordinary fit, a level that a fold's rows lack is scored like the reference.
            coefficients[: self.levels][~seen] = coefficients[np.argmax(seen)]
        point = replace(solution.point, coefficients=self.to_ordinary(coefficients))
        return Estimate(
            ordinary, self.reordered(kept), replace(solution, point=point, step=self.to_ordinary(solution.step))
        )

    def inference(self, found: Estimate, basis: ChangeOfBasis) -> Inference:
        """The covariance as a diagonal plus a low-rank term, from the Schur complement of the factor's block."""
        factor = partition(found.solution.point.information, found.kept)  # type: ignore[arg-type]
        others, variances = len(factor.rest.kept), np.r_[factor.variances, np.zeros(len(factor.rest.kept))]
        # The reference level's variance is shared by the intercept and every contrast, so it gets its own loading.
        loadings = np.zeros((len(variances), others + 1))
        loadings[: self.levels, :-1], loadings[self.levels :, :-1] = -factor.means, np.eye(others)
        shared = sparse.block_diag([factor.rest.inverse(), [[variances[0] * self._has_reference]]]).toarray()
        if self._has_reference:
            loadings[0, -1], variances[0] = 1, 0
        absorbed, rank = Absorbed(self.reordered(variances), self.to_ordinary(loadings)), int(found.kept.sum())
        return Inference(rank, rank, factor.smallest_pivot, Covariance(basis, shared, np.nan, absorbed=absorbed))


def check_size(design: Design, name: str, max_others: int) -> None:
    levels = design.variables[name].size
    others = design.width - levels
    if others > max_others or levels * others > MAX_BORDER:
        raise DataError(
            f'absorb="{name}" has {levels:,} levels beside {others:,} other columns. The limits are {max_others:,} '
            f"other columns, and {MAX_BORDER:,} for the product. Drop terms, or use a penalty in place of absorb."
        )


def fit_absorbed(problem: Problem, name: str) -> Plan[Fitted]:
    coding, found = _Coding(problem.encoder.design, name), list[Estimate]()
    given = initial_values(problem) if problem.warm_start is None else problem.warm_start
    start = None if given is None else coding.from_ordinary(problem.encoder.basis.to_working(given))
    splits = [problem.encoder.within(np.flatnonzero(groups)) for groups in problem.splits.trains_on]

    def estimates() -> Plan[list[Estimate]]:
        fits = [_estimate(problem, coding, coding.encoder(encoder), start) for encoder in splits]
        found.extend((yield from in_batches(fits, GRAM_BYTES // coding.encoder(problem.encoder).gram_bytes)))
        return list(map(coding.estimate, found, splits))

    fitted = yield from fit_splits(problem, estimates(), lambda _: coding.inference(found[0], problem.encoder.basis))
    return replace(fitted, absorbed=name)


def _estimate(problem: Problem, coding: _Coding, encoder: Encoder, start: Floats | None) -> Plan[Estimate]:
    evaluate, constant = deviance_of(encoder), coding.from_ordinary(constant_model(problem.encoder, problem.center))
    constraints = constraints_of(encoder, problem.center, constant)
    point = None if start is None else (yield from evaluate(start, [], True))
    point = None if point and constraints and constraints.is_near(point) else point
    kept: Mask | None = identifiable(point.information) if point and point.valid else None  # type: ignore[arg-type]
    if point is None or kept is None or point.coefficients[coding.levels :][~kept[coding.levels :]].any():
        least_squares = yield from ask(FirstStep(encoder, problem.center))
        if not np.isfinite(least_squares.information.diagonal()).all():
            raise DataError("The weighted squares of a column overflow. Rescale the columns, the label or the weights.")
        kept = identifiable(least_squares.information)
        fitted, flat = partition(least_squares.information, kept).solve(least_squares.targets)
        geometry = geometry_of(encoder, kept, problem.source.rows)
        point = yield from first_valid_point(evaluate, encoder, fitted, flat, constant, constraints, geometry)
    geometry = geometry_of(encoder, kept, problem.source.rows)
    geometry = replace(geometry, first_step_scale=geometry.step_scale(point))
    solution = yield from constrained_newton(constraints, evaluate, point, geometry, problem.settings.control, False)
    return Estimate(encoder, kept, solution)


def with_level_counts(fitted: Fitted, encoder: Encoder) -> Plan[Fitted]:
    design = replace(fitted.design, terms=(Term((str(fitted.absorbed),), (True,)),), intercept=False)
    counts = yield from ask(CountLevels(replace(encoder, design=design, basis=ChangeOfBasis(np.zeros(design.width)))))
    return replace(fitted, level_counts=counts)
