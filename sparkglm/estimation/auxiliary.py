"""Fitting a family with unknown auxiliary parameters, by alternating between them and the coefficients."""

import itertools
from dataclasses import replace

import numpy as np

from sparkglm.data.layout import LABEL
from sparkglm.data.plans import Plan, together
from sparkglm.errors import DataError
from sparkglm.estimation.convergence import SEPARATION
from sparkglm.estimation.solve import solve
from sparkglm.estimation.strategy import Method, choose_strategy
from sparkglm.families.base import AuxiliaryParameter
from sparkglm.families.registry import build_family
from sparkglm.model.fitted import Fitted
from sparkglm.problem.problem import Problem
from sparkglm.solvers.auxiliary import estimate_auxiliary
from sparkglm.solvers.joint import joint_estimate

_MAX_ROUNDS = 30
# A path is fitted again in each round, and its choice of λ can cycle between two adjacent values.
_MAX_PENALIZED_ROUNDS = 5
# Changes below this that no longer shrink are due to rounding in the likelihood.
_NOISE = 1e-4
# Of the secant method, on a parameter's unconstrained scale.
_LONGEST_STEP = 1.0


def solve_with_auxiliaries(problem: Problem) -> Plan[Fitted]:
    """Where the mean and the auxiliary parameters are orthogonal, the alternation converges in a few rounds."""
    label = problem.profile.columns[problem.encoder.layout.having(LABEL)[0].key]
    auxiliaries = problem.encoder.family.auxiliaries(has_zeros=label.range.low == 0)
    if not auxiliaries:
        return (yield from solve(problem))
    # It is not known in advance which round is the last.
    problem = replace(problem, on_last_pass=None)
    settings, sample = problem.settings, problem.sample
    is_penalized = settings.penalty.is_penalized
    if sample is not None and not is_penalized:
        try:
            rough = replace(problem, source=sample, sample=None)
            _, auxiliaries = sample.run(_alternate(rough, auxiliaries, 1e-2, 3))
        except DataError:
            pass
    if _suits_joint_estimate(problem):
        rows, deadline = problem.source.rows, settings.control.deadline
        if found := (yield from joint_estimate(problem.training, auxiliaries[0], problem.center, rows, deadline)):
            problem, auxiliaries = replace(problem, warm_start=found[0]), [found[1]]
    rounds = _MAX_PENALIZED_ROUNDS * (1 if problem.encoder.family.has_orthogonal_auxiliaries else 3)
    limits = (1e-3, rounds) if is_penalized else (10 * settings.control.tol, _MAX_ROUNDS)
    return (yield from _alternate(problem, auxiliaries, *limits))[0]


def _suits_joint_estimate(problem: Problem) -> bool:
    """Whether the rounds would be many, the likelihood alone decides the estimates, and no start is given."""
    encoder, settings = problem.encoder, problem.settings
    is_plain = choose_strategy(problem).method is Method.NEWTON and encoder.design.linear_width == encoder.design.width
    has_start = settings.initial_values is not None or problem.warm_start is not None
    return is_plain and not (encoder.family.has_orthogonal_auxiliaries or has_start)


class _Secant:
    """Speeds up the rounds for one parameter that is correlated with the coefficients, and so would only creep."""

    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None

    def after(self, old: AuxiliaryParameter, new: AuxiliaryParameter) -> AuxiliaryParameter:
        """A round took `old` to `new`. The next starts where the last two say that a round would change nothing."""
        at = old.to_unconstrained(old.start)
        change = old.to_unconstrained(new.start) - at
        last, self._last = self._last, (at, change)
        if last is None or at == last[0] or abs(change) > _LONGEST_STEP:
            return new
        slope = (change - last[1]) / (at - last[0])
        step = float(np.clip(-change / slope if slope < 0 else 4 * change, -_LONGEST_STEP, _LONGEST_STEP))
        return replace(new, start=float(np.clip(new.from_unconstrained(at + step), *new.limits)))


def _still_separated(earlier: Fitted, later: Fitted) -> Fitted:
    """From coefficients that have run off, the solver finds only that the likelihood is flat."""
    notes = tuple(note for note in earlier.run.notes if note.startswith(SEPARATION))
    if not (notes and later.run.notes) or any(note.startswith(SEPARATION) for note in later.run.notes):
        return later
    return replace(later, run=replace(later.run, notes=notes, converged=False))


def _alternate(
    problem: Problem, auxiliaries: list[AuxiliaryParameter], tolerance: float, rounds: int
) -> Plan[tuple[Fitted, list[AuxiliaryParameter]]]:
    """Each fold estimates its own parameters, from its own rows and coefficients."""
    last_change, by_split = np.inf, [auxiliaries] * len(problem.trainings)
    fitted: Fitted | None = None
    secants = [_Secant() for _ in by_split]
    for number in range(rounds):
        values, *shapes = ({p.name: p.start for p in own if p.name != "dispersion"} for own in by_split)
        spec = replace(problem.settings.family, shape={**problem.settings.family.shape, **values})
        encoder, settings = replace(problem.encoder, family=build_family(spec)), replace(problem.settings, family=spec)
        problem = replace(problem, settings=settings, encoder=encoder, fold_shapes=tuple(filter(None, shapes)))
        latest = yield from solve(problem)
        if number and settings.control.is_out_of_time:
            # This round was cut short, so the last whole one stands.
            break
        if fitted is not None and problem.warm_start is not None and latest.family.approximation:
            latest = _still_separated(fitted, latest)
        fitted, problem = latest, problem.with_effects(latest.design.effects)
        if not number and np.isfinite(pearson := fitted.goodness.dispersion):
            first = [replace(p, start=pearson or 1.0) if p.name == "dispersion" else p for p in auxiliaries]
            by_split = [first] * len(by_split)
        models = [fitted.coefficients, *(fitted.fold_fits.coefficients if fitted.fold_fits and values else ())]
        splits = zip(problem.trainings, map(encoder.basis.to_working, models), by_split, strict=False)
        estimates = yield from together(*itertools.starmap(estimate_auxiliary, splits))
        found, change = estimates[0], max(estimate.change for estimate in estimates)
        if not np.isfinite(found.log_likelihood):
            raise DataError(
                f"The likelihood of {encoder.family.title} is not finite on these rows, so "
                f"{' and '.join(found.values)} cannot be estimated by it. Give variancePower or theta a value, "
                "and leave dispersionMethod out."
            )
        earlier = by_split
        by_split = [[replace(p, start=estimate.values[p.name]) for p in auxiliaries] for estimate in estimates]
        if not encoder.family.has_orthogonal_auxiliaries:
            by_split = [[own.after(*old, *new)] for own, old, new in zip(secants, earlier, by_split, strict=False)]
        has_converged = not values or change <= tolerance or last_change <= change < _NOISE
        if has_converged or settings.control.is_out_of_time:
            break
        # A larger θ explains fewer zeros, but a zero part that has run off would not come back by itself.
        has_grown = any(p.start > 1.02 * values.get(p.name, np.inf) for p in by_split[0])
        starts_afresh = has_grown and not fitted.run.converged and encoder.family.approximation is not None
        problem, last_change = replace(problem, warm_start=None if starts_afresh else fitted.coefficients), change
    assert fitted is not None
    notes = [
        f"The estimate of {name} ran to its limit of {found.values[name]:g}, so the data may not suit "
        f"{encoder.family.title}. {encoder.family.limit_advice}"
        for name in found.at_limit
    ]
    if not has_converged and settings.control.is_out_of_time:
        notes.append(f"The estimate of {' and '.join(values)} had not converged at maxRuntimeSecs. Allow more time.")
    elif not has_converged and change > 1e-2 * (rounds < _MAX_ROUNDS):
        notes.append(f"The estimate of {' and '.join(values)} did not converge in {rounds} rounds. Give it a value.")
    run = replace(
        fitted.run, notes=(*fitted.run.notes, *notes), converged=fitted.run.converged and (has_converged or not notes)
    )
    fitted = fitted.with_dispersion(found.values["dispersion"]) if "dispersion" in found.values else fitted
    goodness = replace(fitted.goodness, log_likelihood=found.log_likelihood)
    return replace(fitted, goodness=goodness, run=run, auxiliary_errors=found.errors), by_split[0]
