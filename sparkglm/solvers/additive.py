"""Newton's method with smoothing penalties, whose parameters are chosen anew from each pass's working model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparkglm.arrays import Floats, Ints, Mask
from sparkglm.data.plans import Plan, ask
from sparkglm.errors import DataError
from sparkglm.families.barrier import Boundary
from sparkglm.families.base import Family
from sparkglm.families.responses.base import Center
from sparkglm.likelihood.encoding import Encoder
from sparkglm.likelihood.kernels import Derivatives
from sparkglm.likelihood.likelihood import likelihood_of
from sparkglm.linalg.cholesky import factorize_damped, factorize_in_order
from sparkglm.solvers.control import Control
from sparkglm.solvers.first_step import FirstStep
from sparkglm.solvers.interior_point import Constraints, constrained_newton
from sparkglm.solvers.maximum_likelihood import constant_model, first_valid_point
from sparkglm.solvers.newton import Solution
from sparkglm.solvers.objective import Evaluate, Geometry, Point, penalize
from sparkglm.solvers.quadratic import Penalty
from sparkglm.solvers.shortcuts import Shortcuts, SolverShortcuts
from sparkglm.solvers.smoothness import Criterion, CrossValidation, Expansion, Gcv, Reml, Roughness, choose

# Choosing sp and stepping in turn can cycle. After this many rounds sp stays, and Newton's method converges.
_MOST_ROUNDS = 30


@dataclass(frozen=True)
class SmoothStructure:
    """The solver's coordinates θ: the linear coefficients as they are, then each smooth's free parameters."""

    #: Sparse: the working coefficients are Z θ.
    constraint: Any
    roughness: Roughness
    #: How many coordinates are linear coefficients, and how many of those are intercepts.
    linear: int
    intercepts: int
    #: Zero for the rises of a monotone smooth, else −∞.
    lower: Floats
    #: "reml", "gcv" or "cv".
    criterion: str

    def fixed_at(self, sp: Floats) -> SmoothStructure:
        return replace(self, roughness=replace(self.roughness, fixed=sp))

    def pull_back(self, gram: Floats) -> Floats:
        return self.constraint.T @ (self.constraint.T @ gram).T

    def derivatives(self, at: Derivatives) -> Derivatives:
        return at.pulled_back(self.constraint)

    def identifiable(self, gram: Floats) -> Mask:
        """The coordinates that the data and the penalties determine. A linear term yields to a smooth that has it."""
        order: Ints = np.r_[: self.intercepts, self.linear : len(gram), self.intercepts : self.linear]
        balanced = replace(self.roughness, fixed=np.where(self.roughness.fixed == 0, 0, np.nan))
        matrix = gram + balanced.total(balanced.natural(gram)).toarray()
        kept = np.empty(len(gram), bool)
        kept[order] = factorize_in_order(matrix[np.ix_(order, order)], np.full(len(gram), 1e-11))[0].kept
        return kept

    def padded(self, working: Floats) -> Floats:
        """The linear part of these working coefficients, with every smooth at zero."""
        return np.r_[working[: self.linear], np.zeros(self.constraint.shape[1] - self.linear)]


@dataclass(frozen=True)
class AdditiveFit:
    encoder: Encoder
    kept: Mask
    sp: Floats
    #: In θ. Its point has no penalty in it.
    solution: Solution


class _Objective:
    def __init__(self, encoder: Encoder, structure: SmoothStructure, count: float) -> None:
        self._encoder, self._structure, self._count = encoder, structure, count
        self._likelihood = likelihood_of(encoder)
        self._chooses = bool(np.isnan(structure.roughness.fixed).any())
        self._rounds, self._last = 0, np.zeros(0)
        self._penalty: Any = structure.roughness.total(np.nan_to_num(structure.roughness.fixed))
        self.sp = structure.roughness.fixed
        self.kept = np.ones(structure.constraint.shape[1], bool)

    def use(self, sp: Floats) -> None:
        self.sp, self._penalty = sp, self._structure.roughness.total(sp).toarray()

    def bare(self, theta: Floats, probes: Sequence[Floats], with_information: bool = True) -> Plan[Point]:
        structure = self._structure
        points = (structure.constraint @ np.array([theta, *probes]).T).T
        if structure.criterion != "cv" or not self._chooses:
            return Point(theta, structure.derivatives((yield from self._likelihood.differentiate(points, True))))
        total, folds = yield from self._likelihood.differentiate_folds(points)
        return Point(theta, structure.derivatives(total), folds=tuple(map(structure.derivatives, folds)))

    def evaluate(self, theta: Floats, probes: Sequence[Floats], with_information: bool) -> Plan[Point]:
        return penalize((yield from self.bare(theta, probes)), probes, self._penalty)

    def constraints(self, center: Center, constant: Floats) -> Constraints | None:
        def unpenalized(family: Family) -> Evaluate:
            return _Objective(replace(self._encoder, family=family), self._structure, self._count).bare

        def objective(family: Family) -> Evaluate:
            bare = unpenalized(family)

            def evaluate(theta: Floats, probes: Sequence[Floats], with_information: bool) -> Plan[Point]:
                return penalize((yield from bare(theta, probes, with_information)), probes, self._penalty)

            return evaluate

        boundary = Boundary.of(self._encoder.family, center)
        return Constraints(boundary, objective, unpenalized, constant, self._start_afresh) if boundary else None

    def _start_afresh(self) -> None:
        self._rounds = 0

    def retune(self, point: Point) -> Point:
        bare = point.bare or point
        if self._chooses and self._rounds < _MOST_ROUNDS:
            far = not self._rounds or np.abs(bare.coefficients - self._last).max() > 1e-2 * np.abs(self._last).max()
            natural = self._structure.roughness.natural(bare.information)
            self.use(choose(self._criterion(bare), natural, self.sp if self._rounds else None, afresh=far))
            self._rounds, self._last = self._rounds + 1, bare.coefficients
        return penalize(replace(bare, derivatives=replace(bare.derivatives, probes=np.zeros(0))), [], self._penalty)

    def _criterion(self, point: Point) -> Criterion:
        structure, at, unknown = self._structure, point.derivatives, self._encoder.family.estimates_dispersion
        if structure.criterion == "cv":
            folds = [Expansion(f.deviance, f.gradient, Point(point.coefficients, f).information) for f in point.folds]
            scale = max(at.deviance / self._count, 1e-280) if unknown else 1.0
            return CrossValidation(folds, point.coefficients, self.kept, structure.roughness, scale)
        is_reml = structure.criterion == "reml"
        model = Expansion(at.pearson if is_reml and unknown else at.deviance, at.gradient, point.information)
        criterion = (Reml if is_reml else Gcv)(
            model, point.coefficients, self.kept, structure.roughness, self._count if unknown else None
        )
        if criterion.unpenalized >= self._count:
            raise DataError(
                f"The model has {criterion.unpenalized:,} unpenalised coefficients for {self._count:,.0f} rows, which "
                "leaves nothing to choose the smoothness from. Give each smooth its sp, or drop terms."
            )
        return criterion


def fit_additive(
    encoder: Encoder,
    structure: SmoothStructure,
    center: Center,
    rows: int,
    count: float,
    control: Control,
    start: Floats | None,
    shortcuts: Shortcuts | None = None,
) -> Plan[AdditiveFit]:
    """`count` is the number of observations. `start` is in θ; one that does worse than a constant is set aside."""
    objective, roughness = _Objective(encoder, structure, count * encoder.family.response.size), structure.roughness
    constant, point = structure.padded(constant_model(encoder, center)), None
    family, constraints = encoder.family, objective.constraints(center, constant)
    indicators = np.r_[encoder.indicators[: structure.linear], np.ones(len(constant) - structure.linear, bool)]
    geometry = Geometry(objective.kept, indicators, family.link.has_units, family.canonical, family.quadratic, rows)
    geometry = replace(
        geometry, penalty=Penalty.bounds(structure.lower) if np.isfinite(structure.lower).any() else None
    )
    if start is not None:
        point = yield from objective.bare(start, [constant])
        is_inside = point.valid and not (constraints and constraints.is_near(point))
        if is_inside and not (point.deviance > 1.05 * point.derivatives.probes).any():
            kept = objective.kept = structure.identifiable(point.information)
            objective.use(roughness.natural(point.information))
            point = point if not start[~kept].any() else None
        else:
            point = None
    trusted = point is not None
    if point is None and not encoder.family.starts_from_labels:
        point = yield from first_valid_point(objective.bare, encoder, constant, constant, constant)
        objective.kept = structure.identifiable(point.information)
        objective.use(roughness.natural(point.information))
    elif point is None:
        squares = yield from ask(FirstStep(encoder, center))
        gram = structure.pull_back(squares.information)
        objective.kept = structure.identifiable(gram)
        objective.use(roughness.natural(gram))
        factor = factorize_damped(gram + roughness.total(objective.sp).toarray(), objective.kept)
        fitted, flat = np.maximum(factor.solve((structure.constraint.T @ squares.targets.T).T), structure.lower)
        geometry = replace(geometry, free=objective.kept)
        point = yield from first_valid_point(objective.evaluate, encoder, fitted, flat, constant, constraints, geometry)
    geometry = replace(geometry, free=objective.kept)

    def to_user(theta: Floats) -> Floats:
        return encoder.basis.to_user(structure.constraint @ theta)

    own_shortcuts = SolverShortcuts(shortcuts, objective.bare, to_user) if shortcuts else None
    solution = yield from constrained_newton(
        constraints,
        objective.evaluate,
        point,
        geometry,
        control,
        trusted,
        retune=objective.retune,
        shortcuts=own_shortcuts,
    )

    # The last step was not evaluated, but the deviance follows it to second order.
    theta, bare = solution.point.coefficients, solution.point.bare
    assert bare is not None
    deviance = Expansion(bare.deviance, bare.derivatives.gradient, bare.derivatives.hessian).at(
        theta - bare.coefficients
    )
    at = replace(
        bare.derivatives, deviance=deviance, pearson=deviance if family.quadratic else bare.derivatives.pearson
    )
    return AdditiveFit(encoder, objective.kept, objective.sp, replace(solution, point=Point(theta, at)))
