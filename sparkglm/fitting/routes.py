"""Which solver a problem goes to."""

from dataclasses import replace

import numpy as np

from sparkglm.errors import ParamError
from sparkglm.fitting.absorb import fit_absorbed
from sparkglm.fitting.active import describe_solution
from sparkglm.fitting.additive import choose_smoothness, fit_smooth
from sparkglm.fitting.fitted import Fitted
from sparkglm.fitting.likelihood import fit_likelihood
from sparkglm.fitting.problem import Problem
from sparkglm.fitting.regularized import solve_regularized
from sparkglm.fitting.selection import model_from_paths
from sparkglm.fitting.structure import find_structure
from sparkglm.fitting.wrong_side import refit_wrong_side
from sparkglm.passes.source import Plan
from sparkglm.solvers.control import Control

#: The widest model with a full Gram matrix, which then takes 0.8 GB.
MAX_GRAM_WIDTH = 10_000
# Newton's method takes a Gram matrix for each pair of classes. Past this many coefficients, gradients are quicker.
_MOST_FOR_CLASSES = 2_000
FROM_GRADIENTS = ("gradient_descent_lh", "gradient_descent_sqerr")
_ROUGH = Control(tol=1e-5)


def solve(problem: Problem) -> Plan[Fitted]:
    settings, encoder = problem.settings, problem.encoder
    if any(term.variables == (problem.absorbed,) and s.stop > s.start for term, s in encoder.design.placed_terms):
        return (yield from fit_absorbed(problem, str(problem.absorbed)))
    asked = settings.solver
    has_gram = encoder.width <= MAX_GRAM_WIDTH
    is_plain = not settings.penalty.is_penalized and not settings.penalty.is_bounded
    many_classes = (
        encoder.family.spread.copies > 1 and encoder.width > _MOST_FOR_CLASSES and not encoder.family.quadratic
    )
    has_smooths = encoder.design.linear_width < encoder.design.width
    if asked in FROM_GRADIENTS or (asked == "auto" and is_plain and many_classes and not has_smooths):
        problem = replace(problem, settings=replace(settings, solver="l_bfgs"))
    elif asked == "irlsm" and is_plain and not has_gram:
        raise ParamError(
            f'solver="irlsm" needs a Gram matrix of {encoder.width:,} coefficients, {8e-9 * encoder.width**2:,.1f} GB; '
            f'the limit is {MAX_GRAM_WIDTH:,}. Use solver="auto" or "l_bfgs".'
        )
    by_newton = is_plain and has_gram and problem.settings.solver in ("auto", "irlsm")
    structure, pieces = (yield from find_structure(problem)) if has_smooths else (None, [])
    if by_newton:
        return (yield from fit_smooth(problem, structure, pieces) if structure else fit_likelihood(problem))
    if structure and np.isnan(structure.roughness.fixed).any():
        # The smoothness is chosen with the linear terms free, and then held along the path.
        structure = structure.fixed_at((yield from choose_smoothness(problem, structure, _ROUGH)).sp)

    paths = yield from solve_regularized(problem, structure)
    will_confirm = is_plain and has_gram and not structure and asked != "gradient_descent_sqerr"
    fitted, point = yield from model_from_paths(problem, paths, quiet=will_confirm)
    if asked == "gradient_descent_sqerr":
        return (yield from refit_wrong_side(problem, paths, fitted, point))
    fitted = replace(fitted, run=replace(fitted.run, solver=asked)) if asked in FROM_GRADIENTS else fitted
    if will_confirm:
        # Standard errors need a Gram matrix anyway. It also finds aliased columns and separation.
        confirmed = yield from fit_likelihood(problem, fitted.coefficients)
        history = fitted.run.history + confirmed.run.history[1:]
        return replace(confirmed, run=replace(confirmed.run, solver=fitted.run.solver, history=history))
    if has_gram and (structure or not settings.penalty.is_penalized):
        return (yield from describe_solution(problem, paths.space, fitted, point, pieces))
    return fitted
