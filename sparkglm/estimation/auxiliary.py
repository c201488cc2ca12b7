"""Fitting a family with unknown auxiliary parameters, by alternating between them and the coefficients."""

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
from sparkglm.solvers.auxiliary import estimate_auxiliary

_MAX_ROUNDS = 30
# A path is fitted again in each round, and its choice of λ can cycle between two adjacent values.
_MAX_PENALIZED_ROUNDS = 5
# Changes below this that no longer shrink are due to rounding in the likelihood.
_NOISE = 1e-4


def solve_with_auxiliaries(problem: Problem) -> Plan[Fitted]:
    """The mean and the auxiliary parameters are orthogonal, so the alternation converges in a few rounds."""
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
    limits = (1e-3, _MAX_PENALIZED_ROUNDS) if is_penalized else (10 * settings.control.tol, _MAX_ROUNDS)
    return (yield from _alternate(problem, auxiliaries, *limits))[0]


def _alternate(
    problem: Problem, auxiliaries: list[AuxiliaryParameter], tolerance: float, rounds: int
) -> Plan[tuple[Fitted, list[AuxiliaryParameter]]]:
    last_change = np.inf
    for number in range(rounds):
        values = {parameter.name: parameter.start for parameter in auxiliaries if parameter.name != "dispersion"}
        spec = replace(problem.settings.family, shape={**problem.settings.family.shape, **values})
        encoder = replace(problem.encoder, family=build_family(spec))
        problem = replace(problem, settings=replace(problem.settings, family=spec), encoder=encoder)
        fitted = yield from solve(problem)
        if not number and np.isfinite(pearson := fitted.goodness.dispersion):
            auxiliaries = [replace(p, start=pearson or 1.0) if p.name == "dispersion" else p for p in auxiliaries]
        found = yield from estimate_auxiliary(
            problem.training, encoder.basis.to_working(fitted.coefficients), auxiliaries
        )
        if not np.isfinite(found.log_likelihood):
            raise DataError(
                f"The likelihood of {encoder.family.title} is not finite on these rows, so "
                f"{' and '.join(found.values)} cannot be estimated by it. Give variancePower or theta a value, "
                "and leave dispersionMethod out."
            )
        auxiliaries = [replace(parameter, start=found.values[parameter.name]) for parameter in auxiliaries]
        if has_converged := not values or found.change <= tolerance or last_change <= found.change < _NOISE:
            break
        problem, last_change = replace(problem, warm_start=fitted.coefficients), found.change
    notes = [
        f"The estimate of {name} ran to its limit of {found.values[name]:g}, so the data may not suit "
        f"{encoder.family.title}. {encoder.family.limit_advice}"
        for name in found.at_limit
    ]
    if not has_converged and found.change > 1e-2 * (rounds < _MAX_ROUNDS):
        notes.append(f"The estimate of {' and '.join(values)} did not converge in {rounds} rounds. Give it a value.")
    run = replace(
        fitted.run, notes=(*fitted.run.notes, *notes), converged=fitted.run.converged and (has_converged or not notes)
    )
    fitted = fitted.with_dispersion(found.values["dispersion"]) if "dispersion" in found.values else fitted
    goodness = replace(fitted.goodness, log_likelihood=found.log_likelihood)
    return replace(fitted, goodness=goodness, run=run, auxiliary_errors=found.errors), auxiliaries
