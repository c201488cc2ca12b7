"""Which solver a problem goes to."""

from dataclasses import replace

import numpy as np

from sparkglm.fitting.fitted import Fitted, Uncertainty
from sparkglm.fitting.likelihood import fit_likelihood
from sparkglm.fitting.problem import Problem
from sparkglm.fitting.regularized import Paths, solve_regularized
from sparkglm.fitting.selection import model_from_paths
from sparkglm.passes.source import Plan
from sparkglm.solvers.aliasing import find_rank
from sparkglm.solvers.newton import deviance_of

#: The widest model with a full Gram matrix, which then takes 0.8 GB.
MAX_GRAM_WIDTH = 10_000


def solve(problem: Problem) -> Plan[Fitted]:
    settings = problem.settings
    has_gram = problem.encoder.width <= MAX_GRAM_WIDTH
    is_plain = not settings.penalty.is_penalized and not settings.penalty.is_bounded
    if is_plain and has_gram and settings.solver in ("auto", "irlsm"):
        return (yield from fit_likelihood(problem))
    paths = yield from solve_regularized(problem)
    fitted = yield from model_from_paths(problem, paths, quiet=is_plain and has_gram)
    if settings.penalty.is_penalized:
        return fitted
    fitted = replace(fitted, shrinkage=None)
    if not has_gram:
        return fitted
    if not is_plain:
        return (yield from _with_bounded_errors(problem, paths, fitted))
    # Standard errors need a Gram matrix anyway. It also finds aliased columns and separation, and confirms the optimum.
    confirmed = yield from fit_likelihood(problem, fitted.coefficients)
    history = fitted.run.history + confirmed.run.history[1:]
    return replace(confirmed, run=replace(confirmed.run, solver=fitted.run.solver, history=history))


def _with_bounded_errors(problem: Problem, paths: Paths, fitted: Fitted) -> Plan[Fitted]:
    """Standard errors as if the coefficients that lie on a bound had been fixed there."""
    encoder, net = problem.training, paths.space.nets[0]
    free = (fitted.coefficients > net.lower) & (fitted.coefficients < net.upper)
    point = yield from deviance_of(encoder)(encoder.basis.to_working(fitted.coefficients), [], True)
    gram = point.information * np.outer(free, free)
    factor = find_rank(gram, encoder.basis, encoder.design.indicators, may_refine=False).factor
    rank, goodness = int(factor.kept.sum()), fitted.goodness
    dispersion = point.at.pearson / max(goodness.count - rank, 1) if encoder.family.estimates_dispersion else 1.0
    parameters = rank + encoder.family.likelihood_parameters
    goodness = replace(goodness, rank=rank, edf=rank, parameters=parameters, dispersion=dispersion)
    if (factor.kept != free).any():
        # Some free columns are aliased, and within bounds none can simply be dropped.
        return replace(fitted, goodness=goodness)
    return replace(
        fitted, goodness=goodness, uncertainty=Uncertainty(encoder.basis, factor.inverse() * dispersion, np.nan, ~free)
    )
