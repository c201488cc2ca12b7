"""Which solver a problem goes to."""

from dataclasses import replace

import numpy as np

from sparkglm.fitting.active import describe_solution
from sparkglm.fitting.additive import choose_smoothness, fit_smooth
from sparkglm.fitting.fitted import Fitted
from sparkglm.fitting.likelihood import fit_likelihood
from sparkglm.fitting.problem import Problem
from sparkglm.fitting.regularized import solve_regularized
from sparkglm.fitting.selection import model_from_paths
from sparkglm.fitting.structure import find_structure
from sparkglm.passes.source import Plan
from sparkglm.solvers.control import Control

#: The widest model with a full Gram matrix, which then takes 0.8 GB.
MAX_GRAM_WIDTH = 10_000
_ROUGH = Control(tol=1e-5)


def solve(problem: Problem) -> Plan[Fitted]:
    settings, design = problem.settings, problem.encoder.design
    has_gram = problem.encoder.width <= MAX_GRAM_WIDTH
    is_plain = not settings.penalty.is_penalized and not settings.penalty.is_bounded
    by_newton = is_plain and has_gram and settings.solver in ("auto", "irlsm")
    if design.linear_width < design.width:
        structure, pieces = yield from find_structure(problem)
        if by_newton:
            return (yield from fit_smooth(problem, structure, pieces))
        if np.isnan(structure.roughness.fixed).any():
            # The smoothness is chosen with the linear terms free, and then held along the path.
            structure = structure.fixed_at((yield from choose_smoothness(problem, structure, _ROUGH)).sp)
        paths = yield from solve_regularized(problem, structure)
        fitted, point = yield from model_from_paths(problem, paths, quiet=False)
        return (yield from describe_solution(problem, paths.space, fitted, point, pieces))
    if by_newton:
        return (yield from fit_likelihood(problem))
    paths = yield from solve_regularized(problem, None)
    fitted, point = yield from model_from_paths(problem, paths, quiet=is_plain and has_gram)
    if settings.penalty.is_penalized or not has_gram:
        return fitted
    if not is_plain:
        return (yield from describe_solution(problem, paths.space, fitted, point, []))
    # Standard errors need a Gram matrix anyway. It also finds aliased columns and separation, and confirms the optimum.
    confirmed = yield from fit_likelihood(problem, fitted.coefficients)
    history = fitted.run.history + confirmed.run.history[1:]
    return replace(confirmed, run=replace(confirmed.run, solver=fitted.run.solver, history=history))
