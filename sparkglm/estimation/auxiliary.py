"""Fitting a family whose own parameters are unknown: the coefficients and those parameters, in turn."""

from dataclasses import replace

import numpy as np

from sparkglm.data.layout import LABEL
from sparkglm.data.plans import Plan
from sparkglm.errors import DataError
from sparkglm.estimation.solve import solve
from sparkglm.families.base import AuxiliaryParameter
from sparkglm.families.registry import build_family
from sparkglm.model.fitted import Fitted
from sparkglm.problem.problem import Problem
from sparkglm.problem.survival import with_baseline
from sparkglm.solvers.auxiliary import estimate_auxiliary

_MOST_ROUNDS = 30
# A path is fitted anew in each round, and its choice of λ can flip between two neighbours for ever.
_MOST_PENALIZED_ROUNDS = 5
# Moves below this that no longer shrink are the rounding of the likelihood.
_NOISE = 1e-4


def estimate(problem: Problem) -> Plan[Fitted]:
    """The coefficients, and whatever else the family has to estimate."""
    fitted = yield from _solve_with_shape(problem)
    if fitted.family.response.has_times:
        fitted = yield from with_baseline(fitted, problem.training)
    return fitted


def _solve_with_shape(problem: Problem) -> Plan[Fitted]:
    """The mean and these parameters are orthogonal, so a few rounds settle both."""
    label = problem.profile.columns[problem.encoder.layout.having(LABEL)[0].key]
    auxiliaries = problem.encoder.family.auxiliaries(has_zeros=label.range.low == 0)
    if not auxiliaries:
        return (yield from solve(problem))
    # No round knows that it is the last.
    problem = replace(problem, on_last_pass=None)
    settings, sample = problem.settings, problem.sample
    is_penalized = settings.penalty.is_penalized
    if sample is not None and not is_penalized:
        try:
            rough = replace(problem, source=sample, sample=None)
            _, auxiliaries = sample.run(_alternate(rough, auxiliaries, 1e-2, 3))
        except DataError:
            pass
    limits = (1e-3, _MOST_PENALIZED_ROUNDS) if is_penalized else (10 * settings.control.tol, _MOST_ROUNDS)
    return (yield from _alternate(problem, auxiliaries, *limits))[0]


def _alternate(
    problem: Problem, auxiliaries: list[AuxiliaryParameter], tolerance: float, rounds: int
) -> Plan[tuple[Fitted, list[AuxiliaryParameter]]]:
    last_move = np.inf
    for number in range(rounds):
        values = {unknown.name: unknown.start for unknown in auxiliaries if unknown.name != "dispersion"}
        spec = replace(problem.settings.family, shape={**problem.settings.family.shape, **values})
        encoder = replace(problem.encoder, family=build_family(spec))
        problem = replace(problem, settings=replace(problem.settings, family=spec), encoder=encoder)
        fitted = yield from solve(problem)
        if not number and np.isfinite(pearson := fitted.goodness.dispersion):
            auxiliaries = [replace(u, start=pearson or 1.0) if u.name == "dispersion" else u for u in auxiliaries]
        shape = yield from estimate_auxiliary(
            problem.training, encoder.basis.to_working(fitted.coefficients), auxiliaries
        )
        if not np.isfinite(shape.log_likelihood):
            raise DataError(
                f"The likelihood of {encoder.family.title} is not finite on these rows, so "
                f"{' and '.join(shape.values)} cannot be estimated by it. Give variancePower or theta a value, "
                "and leave dispersionMethod out."
            )
        auxiliaries = [replace(unknown, start=shape.values[unknown.name]) for unknown in auxiliaries]
        if settled := not values or shape.moved <= tolerance or last_move <= shape.moved < _NOISE:
            break
        problem, last_move = replace(problem, warm=fitted.coefficients), shape.moved
    notes = [
        f"The estimate of {name} ran to its limit of {shape.values[name]:g}, so the data may not suit "
        f"{encoder.family.title}. {encoder.family.at_limit}"
        for name in shape.at_limit
    ]
    if not settled and shape.moved > 1e-2 * (rounds < _MOST_ROUNDS):
        notes.append(f"The estimate of {' and '.join(values)} did not settle in {rounds} rounds. Give it a value.")
    run = replace(
        fitted.run, notes=(*fitted.run.notes, *notes), converged=fitted.run.converged and (settled or not notes)
    )
    fitted = fitted.with_dispersion(shape.values["dispersion"]) if "dispersion" in shape.values else fitted
    goodness = replace(fitted.goodness, log_likelihood=shape.log_likelihood)
    return replace(fitted, goodness=goodness, run=run, auxiliary_errors=shape.errors), auxiliaries
