"""Penalised IRLS for additive models. Each iteration chooses the smoothing parameters sp from its working model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sparkglm.arrays import Floats, Ints, Mask
from sparkglm.data.plans import Plan, ask
from sparkglm.errors import DataError
from sparkglm.families.barrier import Boundary
from sparkglm.families.base import Family
from sparkglm.families.responses.base import MeanLabel
from sparkglm.likelihood.base import Likelihood
from sparkglm.likelihood.encoding import Encoder
from sparkglm.likelihood.likelihood import likelihood_of
from sparkglm.linalg.cholesky import factorize, factorize_damped, factorize_in_order
from sparkglm.solvers.control import Control
from sparkglm.solvers.first_step import FirstStep
from sparkglm.solvers.interior_point import Constraints, constrained_newton
from sparkglm.solvers.maximum_likelihood import constant_model, first_valid_point
from sparkglm.solvers.newton import Solution
from sparkglm.solvers.objective import Evaluate, Geometry, Point, penalize
from sparkglm.solvers.quadratic import Penalty
from sparkglm.solvers.shortcuts import Shortcuts, SolverShortcuts
from sparkglm.solvers.smoothness import (
    Criterion,
    CrossValidation,
    Gcv,
    QuadraticModel,
    Reml,
    Roughness,
    choose,
    on_flat_edge,
)

# Alternating between choosing sp and a Newton step can cycle. After this many updates sp is held fixed.
_MAX_SP_UPDATES = 30
# If the last of them still changed some log sp by more than this, the fit warns.
_UNSETTLED = 0.1
# A sum of squares that is this share of its terms is rounding.
_SAME = 1e-12


@dataclass(frozen=True)
class SmoothStructure:
    """The solver's coordinates θ: the linear coefficients as they are, then each smooth's free parameters."""

    #: Z, (working coefficients, θ): the working coefficients are Z θ.
    constraint: sparse.csc_matrix
    roughness: Roughness
    #: How many coordinates are linear coefficients, and how many of those are intercepts.
    linear: int
    intercepts: int
    #: Lower bounds on θ: zero for the increments of a monotone smooth, else −∞.
    lower: Floats
    #: "reml", "gcv" or "cv".
    criterion: str

    def fixed_at(self, sp: Floats) -> SmoothStructure:
        return replace(self, roughness=replace(self.roughness, fixed=sp))

    def pull_back(self, gram: Floats) -> Floats:
        """ZᵀGZ, for a Gram matrix G of the working columns."""
        return self.constraint.T @ (self.constraint.T @ gram).T

    def identifiable(self, gram: Floats) -> Mask:
        """The coordinates not aliased in G + S. A linear term that is aliased with a smooth is the one dropped."""
        order: Ints = np.r_[: self.intercepts, self.linear : len(gram), self.intercepts : self.linear]
        balanced = replace(self.roughness, fixed=np.where(self.roughness.fixed == 0, 0, np.nan))
        matrix = self.roughness.added_to(gram, balanced.balanced_sp(gram))
        kept = np.empty(len(gram), bool)
        kept[order] = factorize_in_order(matrix[np.ix_(order, order)], np.full(len(gram), 1e-11))[0].kept
        return kept

    def differentiate(self, likelihood: Likelihood, theta: Floats, probes: Sequence[Floats]) -> Plan[Point]:
        """The point Zθ, with its derivatives in the working coefficients; by fold too, if folds choose the sp."""
        points = (self.constraint @ np.array([theta, *probes]).T).T
        if self.criterion != "cv" or not np.isnan(self.roughness.fixed).any():
            return Point(points[0], (yield from likelihood.differentiate(points, True)))
        total, folds = yield from likelihood.differentiate_folds(points)
        return Point(points[0], total, folds=tuple(folds))

    def at(self, theta: Floats, working: Point) -> Point:
        """θ with its derivatives, from a point in the working coefficients that has the same linear predictor."""
        folds = tuple(fold.pulled_back(self.constraint) for fold in working.folds)
        return Point(theta, working.derivatives.pulled_back(self.constraint), folds=folds)

    def recentered(self, theta: Floats, working: Point) -> tuple[Floats, bool]:
        """The θ nearest to `working` in its linear predictor, and whether the two predictors are the same.

        `theta` gave that point under other basis sums. Those only move each curve by a constant, which leaves the
        penalised coordinates as they are. The others can make up for it if they span it, as an intercept does.
        """
        information = working.information
        kept = self.identifiable(gram := self.pull_back(information))
        factor = factorize_damped(gram, kept & ~self.roughness.penalized & np.isinf(self.lower))
        gap = working.coefficients - self.constraint @ (theta * kept)
        change = factor.solve(self.constraint.T @ (information @ gap))
        left = gap - self.constraint @ change
        return theta * kept + change, bool(left @ information @ left <= _SAME * gap**2 @ information.diagonal())

    def padded(self, working: Floats) -> Floats:
        """The linear part of these working coefficients, with every smooth at zero."""
        return np.r_[working[: self.linear], np.zeros(self.constraint.shape[1] - self.linear)]


@dataclass(frozen=True)
class AdditiveFit:
    encoder: Encoder
    kept: Mask
    sp: Floats
    #: In θ. The deviance and derivatives of its point exclude the penalty.
    solution: Solution
    geometry: Geometry
    #: False if the coefficients converged for sp that were not found to be the criterion's optimum.
    has_optimal_sp: bool = True


class AtDispersion(Criterion):
    """A criterion of D / φ for a known φ. The penalty θᵀSθ is added to D itself, so it is divided by φ too."""

    def __init__(self, scaled: Criterion, dispersion: float) -> None:
        self.roughness, self._scaled, self._dispersion = scaled.roughness, scaled, dispersion

    def __call__(self, sp: Floats) -> tuple[float, Floats, Floats | None]:
        return self._scaled(sp / self._dispersion)


class AdditiveObjective:
    """The penalised deviance D(Zθ) + Σ spⱼ θᵀSⱼθ, at the current sp."""

    def __init__(self, encoder: Encoder, structure: SmoothStructure, count: float) -> None:
        self._encoder, self._structure, self._count = encoder, structure, count
        self._likelihood = likelihood_of(encoder)
        self._chooses_sp = bool(np.isnan(structure.roughness.fixed).any())
        self._updates, self._last_theta = 0, np.zeros(0)
        self._penalty: Floats = structure.roughness.total(np.nan_to_num(structure.roughness.fixed))
        self.sp = structure.roughness.fixed
        self.kept = np.ones(structure.constraint.shape[1], bool)
        #: Whether the search for sp has stopped short of its optimum.
        self.gave_up = False

    def set_sp(self, sp: Floats) -> None:
        self.sp, self._penalty = sp, self._structure.roughness.total(sp).toarray()

    def deviance(self, theta: Floats, probes: Sequence[Floats], with_information: bool = True) -> Plan[Point]:
        return self._structure.at(theta, (yield from self._structure.differentiate(self._likelihood, theta, probes)))

    def evaluate(self, theta: Floats, probes: Sequence[Floats], with_information: bool) -> Plan[Point]:
        return penalize((yield from self.deviance(theta, probes)), probes, self._penalty)

    def constraints(self, center: MeanLabel, constant: Floats) -> Constraints | None:
        def unpenalized(family: Family) -> Evaluate:
            return AdditiveObjective(replace(self._encoder, family=family), self._structure, self._count).deviance

        def objective(family: Family) -> Evaluate:
            deviance = unpenalized(family)

            def evaluate(theta: Floats, probes: Sequence[Floats], with_information: bool) -> Plan[Point]:
                return penalize((yield from deviance(theta, probes, with_information)), probes, self._penalty)

            return evaluate

        boundary = Boundary.of(self._encoder.family, center)
        return Constraints(boundary, objective, unpenalized, constant, self._reset) if boundary else None

    def _reset(self) -> None:
        self._updates = 0

    def update_penalty(self, point: Point) -> Point:
        """Choose sp from the working model at `point`, and return the point with the new penalty."""
        unpenalized = point.unpenalized or point
        if self._chooses_sp and self._updates < _MAX_SP_UPDATES:
            has_moved = (
                not self._updates
                or np.abs(unpenalized.coefficients - self._last_theta).max() > 1e-2 * np.abs(self._last_theta).max()
            )
            balanced_sp = self._structure.roughness.balanced_sp(unpenalized.information)
            earlier = self.sp if self._updates else None
            sp = choose(self._criterion(unpenalized), balanced_sp, earlier, scan_grid=has_moved)
            self._updates, self._last_theta = self._updates + 1, unpenalized.coefficients
            self.gave_up = self._updates == _MAX_SP_UPDATES and self._is_far(sp, balanced_sp)
            self.set_sp(sp)
        return penalize(unpenalized.without_probes(), [], self._penalty)

    def _is_far(self, sp: Floats, balanced_sp: Floats) -> bool:
        """From the current sp. A move along a flat edge changes nothing."""
        roughness = self._structure.roughness
        matters = np.isnan(roughness.fixed) & ~on_flat_edge(roughness, balanced_sp, np.minimum(sp, self.sp))
        return bool((np.abs(np.log(sp[matters] / self.sp[matters])) > _UNSETTLED).any())

    def _criterion(self, point: Point) -> Criterion:
        structure, at, family = self._structure, point.derivatives, self._encoder.family
        is_estimated, known = family.estimates_dispersion, family.known_dispersion or 1.0
        if structure.criterion == "cv":
            folds = [
                QuadraticModel(f.deviance, f.gradient, Point(point.coefficients, f).information) for f in point.folds
            ]
            scale = max(at.deviance / self._count, 1e-280) if is_estimated else known
            return CrossValidation(folds, point.coefficients, self.kept, structure.roughness, scale)
        is_reml = structure.criterion == "reml"
        value = at.pearson if is_reml and is_estimated else at.deviance
        model = QuadraticModel(value / known, at.gradient / known, point.information / known)
        criterion = (Reml if is_reml else Gcv)(
            model, point.coefficients, self.kept, structure.roughness, self._count if is_estimated else None
        )
        if criterion.unpenalized >= self._count:
            raise DataError(
                f"The model has {criterion.unpenalized:,} unpenalised coefficients for {self._count:,.0f} rows, which "
                "leaves nothing to choose the smoothness from. Give each smooth its sp, or drop terms."
            )
        return AtDispersion(criterion, known)


@dataclass(frozen=True)
class _AdditiveShortcuts(SolverShortcuts):
    objective: AdditiveObjective

    def may_end_after(self, size: float, tol: float) -> bool:
        """A smooth's coordinate is spread over its basis functions, so it moves η by less than its own change."""
        return super().may_end_after(size / 2, tol)

    def extrapolated(
        self, point: Point, step: Floats, decrement: float, geometry: Geometry, tol: float
    ) -> Point | None:
        """The sp depend on the Hessian, so they are chosen again after the step. The next must then be within `tol`."""
        assert point.unpenalized is not None
        moved = super().extrapolated(point.unpenalized, step, decrement, geometry, tol)
        if moved is None:
            return None
        at, sp = point.unpenalized.derivatives, self.objective.sp
        deviance = QuadraticModel(at.deviance, at.gradient, at.hessian).at(step)
        moved = self.objective.update_penalty(replace(moved, derivatives=replace(moved.derivatives, deviance=deviance)))
        if factor := factorize(moved.derivatives.hessian, geometry.free):
            last = -factor.solve(moved.derivatives.gradient)
            if np.max(np.abs(last) * geometry.step_scale(point)) <= tol:
                return replace(moved, coefficients=moved.coefficients + last)
        self.objective.set_sp(sp)
        return None


def fit_additive(
    encoder: Encoder,
    structure: SmoothStructure,
    center: MeanLabel,
    rows: int,
    count: float,
    control: Control,
    start: Floats | None,
    shortcuts: Shortcuts | None = None,
    evaluated: Point | None = None,
) -> Plan[AdditiveFit]:
    """Minimise D(Zθ) + Σ spⱼ θᵀSⱼθ over θ, and choose the sp that are not fixed.

    `count` is the number of observations. `start` is in θ, and is ignored if the constant model fits better.
    `evaluated` saves its pass: it is what `SmoothStructure.differentiate` gave there, with that model as the probe.
    """
    objective, roughness = (
        AdditiveObjective(encoder, structure, count * encoder.family.response.size),
        structure.roughness,
    )
    constant, point = structure.padded(constant_model(encoder, center)), None
    family, constraints = encoder.family, objective.constraints(center, constant)
    indicators = np.r_[encoder.indicators[: structure.linear], np.ones(len(constant) - structure.linear, bool)]
    geometry = Geometry(objective.kept, indicators, family.link.has_units, family.canonical, family.quadratic, rows)
    geometry = replace(
        geometry, penalty=Penalty.bounds(structure.lower) if np.isfinite(structure.lower).any() else None
    )
    if start is None and family.approximation:
        rough = replace(encoder, family=family.approximation), structure, center, rows, count, Control(10, 1e-2)
        start = (yield from fit_additive(*rough, None)).solution.point.coefficients
    if start is not None:
        point = structure.at(start, evaluated) if evaluated else (yield from objective.deviance(start, [constant]))
        is_inside = point.valid and not (constraints and constraints.is_near(point))
        if is_inside and not point.is_worse_than_probes:
            kept = objective.kept = structure.identifiable(point.information)
            objective.set_sp(roughness.balanced_sp(point.information))
            point = point if not start[~kept].any() else None
        else:
            point = None
    trusted = point is not None
    if point is None and not encoder.family.starts_from_labels:
        point = yield from first_valid_point(objective.deviance, encoder, constant, constant, constant)
        objective.kept = structure.identifiable(point.information)
        objective.set_sp(roughness.balanced_sp(point.information))
    elif point is None:
        least_squares = yield from ask(FirstStep(encoder, center))
        gram = structure.pull_back(least_squares.information)
        objective.kept = structure.identifiable(gram)
        objective.set_sp(roughness.balanced_sp(gram))
        factor = factorize_damped(roughness.added_to(gram, objective.sp), objective.kept)
        fitted, flat = np.maximum(factor.solve((structure.constraint.T @ least_squares.targets.T).T), structure.lower)
        geometry = replace(geometry, free=objective.kept)
        point = yield from first_valid_point(objective.evaluate, encoder, fitted, flat, constant, constraints, geometry)
    geometry = replace(geometry, free=objective.kept)

    def to_user(theta: Floats) -> Floats:
        return encoder.basis.to_user(structure.constraint @ theta)

    solver_shortcuts = _AdditiveShortcuts(shortcuts, objective.deviance, to_user, objective) if shortcuts else None
    solution = yield from constrained_newton(
        constraints,
        objective.evaluate,
        point,
        geometry,
        control,
        trusted,
        update_penalty=objective.update_penalty,
        shortcuts=solver_shortcuts,
    )
    return finished(encoder, objective, geometry, solution)


def finished(encoder: Encoder, objective: AdditiveObjective, geometry: Geometry, solution: Solution) -> AdditiveFit:
    # The last step was not evaluated, so its deviance comes from the quadratic model.
    theta, unpenalized = solution.point.coefficients, solution.point.unpenalized
    assert unpenalized is not None
    deviance = QuadraticModel(
        unpenalized.deviance, unpenalized.derivatives.gradient, unpenalized.derivatives.hessian
    ).at(theta - unpenalized.coefficients)
    at = replace(
        unpenalized.derivatives,
        deviance=deviance,
        pearson=deviance if encoder.family.quadratic else unpenalized.derivatives.pearson,
    )
    solution = replace(solution, point=Point(theta, at))
    return AdditiveFit(encoder, objective.kept, objective.sp, solution, geometry, not objective.gave_up)
