"""From the working model's REML to the Laplace approximation of REML itself, which is what mgcv's `gam` optimises.

The criterion is (D + θᵀSθ) / φ − 2 lₛ(φ) + log |H + S| − log |S|₊, less a term in log φ for the unpenalised
coefficients. H is the observed Hessian, and lₛ the saturated log-likelihood. The working model holds H fixed as sp
changes. Here each pass also measures how H changes along each dθ/dρⱼ, and how lₛ changes with φ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.plans import Plan, ask, in_batches
from sparkglm.likelihood.encoding import Batch, Encoder, Kernel
from sparkglm.linalg.cholesky import GRAM_BYTES, factorize, factorize_damped
from sparkglm.solvers.additive import AdditiveFit, AdditiveObjective, AtDispersion, SmoothStructure, finished
from sparkglm.solvers.control import Control
from sparkglm.solvers.newton import Outcome, newton
from sparkglm.solvers.objective import Point, penalize
from sparkglm.solvers.smoothness import Criterion, QuadraticModel, Reml, choose, line_from_edge, on_flat_edge

#: With fewer observations, the working model is never taken for the criterion.
MANY_ROWS = 100_000
# The working model does if its slope in each ρ can be off by no more than about this.
_NEGLIGIBLE = 0.1
# The root mean square change in η, for a finite difference.
_STEP = 1e-5
# An optimum away from a flat edge is sought from where the working model is this much higher than at the edge.
_RIVAL = 1.0
# Once no ρ changes by more than the first, the updates are extrapolated; and after the second, they stop.
_NEARLY_SETTLED, _SETTLED = 0.5, 1e-5
_MAX_UPDATES = 40
# After this many updates, long ones are halved: they can swing from one side of the optimum to the other for ever.
_FULL_UPDATES = 10


@dataclass(frozen=True)
class _SaturatedSlope(Kernel):
    dispersion: float

    def __call__(self, batch: Batch) -> float:
        return self.encoder.family.saturated_slope(batch.observed, self.dispersion)


def applies(encoder: Encoder, structure: SmoothStructure) -> bool:
    """Cox's Hessian comes a pass late, and under bounds the approximation does not hold."""
    family, is_chosen = encoder.family, np.isnan(structure.roughness.fixed).any()
    is_smooth = not (family.response.has_times or np.isfinite(structure.lower).any())
    return bool(structure.criterion == "reml" and is_chosen and is_smooth and not family.quadratic)


class _Laplace(AdditiveObjective):
    def __init__(self, encoder: Encoder, structure: SmoothStructure, count: float, fit: AdditiveFit) -> None:
        super().__init__(encoder, structure, count)
        self.kept, self.saturated, self._geometry = fit.kept, count, fit.geometry
        self._slope, self._earlier = np.zeros(len(fit.kept)), list[tuple[Floats, Floats]]()
        self.prepare(fit.solution.point, fit.sp)

    def prepare(self, point: Point, sp: Floats) -> None:
        """Take these sp, and from the unpenalised `point` the directions and the dispersion for the next pass."""
        self.set_sp(sp)
        at, roughness, theta = point.derivatives, self._structure.roughness, point.coefficients
        factor = factorize_damped(at.hessian + self._penalty, self.kept)
        self.solution = theta - factor.solve(at.gradient + self._penalty @ theta)
        moves = -factor.solve(sp[:, None] * roughness.times(self.solution))[np.isnan(roughness.fixed)]
        unit = at.weighted_square if self._geometry.has_units else at.total_weight
        sizes = np.sqrt(np.abs(np.einsum("ij,ij->i", moves @ point.information, moves)) / unit)
        self._moves, self._inverse = moves[sizes > 0] * (_STEP / sizes[sizes > 0, None]), factor.inverse()
        #: The determinant's slope in ρ is a sum over rows of leverage times dη/dρ, and so is no more than about this.
        self.largest_slope = np.vdot(self._inverse, point.information) * sizes.max()
        df = self.saturated - self.kept.sum() + roughness.log_determinant(sp)[3]
        self._dispersion = (at.deviance + theta @ self._penalty @ theta) / max(df, 1)

    def evaluate(self, theta: Floats, probes: Sequence[Floats], with_information: bool) -> Plan[Point]:
        encoder, constraint, inverse = self._encoder, self._structure.constraint, self._inverse
        in_working = constraint @ (constraint @ inverse).T

        def trace(move: Floats) -> Plan[float]:
            found = yield from self._likelihood.differentiate((constraint @ (theta + move))[None], False)
            return float(np.vdot(in_working, found.hessian))

        plans: list[Plan] = [self.deviance(theta, probes), *map(trace, self._moves)]
        if encoder.family.estimates_dispersion and 0 < self._dispersion < np.inf:
            plans.append(ask(_SaturatedSlope(encoder, self._dispersion)))
        point, *found = yield from in_batches(plans, GRAM_BYTES // encoder.gram_bytes)
        if point.valid and np.isfinite(found).all():
            changes = np.array(found[: len(self._moves)]) - np.vdot(inverse, point.derivatives.hessian)
            images = self._moves @ point.information
            self._slope = np.linalg.lstsq(images @ self._moves.T, changes, rcond=1e-9)[0] @ images
            (self.saturated,) = found[len(self._moves) :] or [self.saturated]
        return penalize(point, probes, self._penalty)

    def criterion(self, point: Point) -> Criterion:
        at, family, roughness = point.derivatives, self._encoder.family, self._structure.roughness
        known, smooth = family.known_dispersion or 1.0, self.kept & roughness.penalized
        model = QuadraticModel(at.deviance / known, at.gradient / known, at.hessian / known)
        reml = Reml(
            model, point.coefficients, self.kept, roughness, self.saturated if family.estimates_dispersion else None
        )
        reml.slope = replace(model, gradient=self._slope).profile(self.kept & ~smooth, smooth).gradient
        return AtDispersion(reml, known)

    def value(self, point: Point, saturated: float) -> float:
        """The criterion at the mode `point`, such that the values at two modes can be compared."""
        theta, roughness, family = point.coefficients, self._structure.roughness, self._encoder.family
        total, (log_penalty, _, _, rank) = (
            point.deviance + theta @ self._penalty @ theta,
            roughness.log_determinant(self.sp),
        )
        fit = (
            total / family.known_dispersion
            if family.known_dispersion
            else (saturated - self.kept.sum() + rank) * np.log(total)
        )
        return float(
            fit + factorize_damped(point.derivatives.hessian + self._penalty, self.kept).log_determinant() - log_penalty
        )

    def update_penalty(self, point: Point) -> Point:
        unpenalized, roughness = point.unpenalized or point, self._structure.roughness
        if self._updates < _MAX_UPDATES and not factorize(point.derivatives.hessian, self.kept):
            self.gave_up = True
        elif self._updates < _MAX_UPDATES:
            balanced = roughness.balanced_sp(unpenalized.information)
            sp = choose(self.criterion(unpenalized), balanced, self.sp, scan_grid=False)
            self.gave_up = self._updates == _MAX_UPDATES - 1 and self._is_far(sp, balanced)
            inside = np.isnan(roughness.fixed) & ~on_flat_edge(roughness, balanced, sp)
            change = np.log(sp[inside] / self.sp[inside])
            self._updates = _MAX_UPDATES if np.abs(change).max(initial=0) < _SETTLED else self._updates + 1
            sp[inside] = np.exp(self._extrapolated(np.log(sp[inside]), change))
            self.prepare(unpenalized, sp)
        return penalize(unpenalized.without_probes(), [], self._penalty)

    def _extrapolated(self, rho: Floats, change: Floats) -> Floats:
        """Anderson's acceleration. The plain updates converge only linearly, since each takes its slopes as fixed."""
        is_near = len(rho) and np.abs(change).max() < _NEARLY_SETTLED
        earlier = [own for own in self._earlier[-2:] if len(own[0]) == len(rho)] if is_near else []
        self._earlier = [*earlier, (rho, change)] * bool(is_near)
        if not earlier:
            return rho - change / 2 if self._updates > _FULL_UPDATES and not is_near else rho
        steps, changes = np.diff(self._earlier, axis=0).transpose(1, 2, 0)
        jump = -steps @ np.linalg.lstsq(changes, change, rcond=1e-3)[0]
        return rho + jump if np.abs(jump).max() < 5 * np.abs(change).max() else rho

    def first_point(self) -> Plan[Point | None]:
        """At the working model's solution."""
        point, self._updates, self._earlier = (yield from self.evaluate(self.solution, [], True)), 0, []
        return point if point.valid else None

    def solve(self, point: Point, control: Control, earlier: AdditiveFit) -> Plan[AdditiveFit | None]:
        """None if it finds no mode. A fit that the user's limits cut short is returned, so that it warns."""
        history, geometry = earlier.solution.history, self._geometry
        solution = yield from newton(
            self.evaluate, point, geometry, control, True, history, update_penalty=self.update_penalty
        )
        is_cut_short = solution.outcome in (Outcome.OUT_OF_ITERATIONS, Outcome.OUT_OF_TIME)
        return finished(self._encoder, self, geometry, solution) if solution.converged or is_cut_short else None


def refine(fit: AdditiveFit, structure: SmoothStructure, count: float, control: Control) -> Plan[AdditiveFit | None]:
    """From a fit whose sp are the working model's: that fit where it should stand, and None if the search fails."""
    if not fit.solution.converged or fit.solution.on_boundary:
        return fit
    objective, roughness = _Laplace(fit.encoder, structure, count, fit), structure.roughness
    if count >= MANY_ROWS and not fit.encoder.family.estimates_dispersion and objective.largest_slope < _NEGLIGIBLE:
        return fit
    start = yield from objective.first_point()
    best = None if start is None else (yield from objective.solve(start, control, fit))
    if best is None or not best.solution.converged or count >= MANY_ROWS:
        return best
    # From a flat edge, the working model can miss a better optimum inside.
    saturated, balanced = objective.saturated, roughness.balanced_sp(best.solution.point.information)
    least, criterion = objective.value(best.solution.point, saturated), objective.criterion(best.solution.point)
    for j in np.flatnonzero(on_flat_edge(roughness, balanced, best.sp)).tolist():
        level, line = criterion(best.sp)[0], line_from_edge(roughness, balanced, best.sp, j)
        if (sp := next((own for own in line if criterion(own)[0] < level + _RIVAL), None)) is None:
            continue
        objective.prepare(best.solution.point, sp)
        if (start := (yield from objective.first_point())) is None:
            continue
        if on_flat_edge(
            roughness, balanced, choose(objective.criterion(start.unpenalized or start), balanced, sp, False)
        )[j]:
            continue
        other = yield from objective.solve(start, control, fit)
        if other and not other.solution.converged:
            cut = other.solution
            return replace(best, solution=replace(best.solution, outcome=cut.outcome, history=cut.history))
        if other and (value := objective.value(other.solution.point, saturated)) < least - 1e-4:
            best, least, criterion = other, value, objective.criterion(other.solution.point)
    return best
