"""The coefficients of a problem, by the strategy chosen for it."""

from dataclasses import replace

import numpy as np

from sparkglm.data.plans import Plan
from sparkglm.estimation.absorb import fit_absorbed
from sparkglm.estimation.active_set import describe_solution
from sparkglm.estimation.additive import choose_smoothness, fit_smooth, with_smoothing_note
from sparkglm.estimation.choose_lambda import model_from_paths
from sparkglm.estimation.effects import fit_effects
from sparkglm.estimation.ordinal_squared_error import refit_squared_error
from sparkglm.estimation.penalized import solve_regularized
from sparkglm.estimation.strategy import FROM_GRADIENTS, Method, choose_strategy
from sparkglm.estimation.unpenalized import fit_likelihood
from sparkglm.estimation.wide_factor import fit_wide, wide_factor
from sparkglm.model.fitted import Fitted
from sparkglm.problem.problem import Problem
from sparkglm.problem.smooths import SmoothBlock, find_structure
from sparkglm.solvers.additive import SmoothStructure
from sparkglm.solvers.control import Control

_ROUGH = Control(tol=1e-5)


def solve(problem: Problem) -> Plan[Fitted]:
    fitted = yield from _solve(problem)
    if fitted.fold_fits is None:
        return fitted
    return replace(fitted, fold_fits=replace(fitted.fold_fits, fills=problem.fold_fills, shapes=problem.fold_shapes))


def _solve(problem: Problem) -> Plan[Fitted]:
    strategy, asked, design = choose_strategy(problem), problem.settings.solver, problem.encoder.design
    method, problem = strategy.method, replace(problem, settings=replace(problem.settings, solver=strategy.solver))
    if method is Method.EFFECTS:
        return (yield from fit_effects(problem))
    if method is Method.ABSORBED:
        return (yield from fit_absorbed(problem, str(problem.absorbed)))
    has_smooths = design.linear_width < design.width
    if method is Method.NEWTON and not has_smooths and (name := wide_factor(problem)):
        return (yield from fit_wide(problem, name))
    if method is Method.NEWTON:
        return (yield from fit_smooth(problem) if has_smooths else fit_likelihood(problem))

    structure, blocks = (yield from find_structure(problem)) if has_smooths else (None, [])
    if not (structure and np.isnan(structure.roughness.fixed).any()):
        return (yield from _solve_proximal(problem, method, asked, structure, blocks))
    # The smoothing parameters are chosen with the linear terms unpenalised, and then fixed along the path.
    chosen = yield from choose_smoothness(problem, structure, _ROUGH)
    fitted = yield from _solve_proximal(problem, method, asked, structure.fixed_at(chosen.sp), blocks)
    return with_smoothing_note(fitted, chosen)


def _solve_proximal(
    problem: Problem, method: Method, asked: str, structure: SmoothStructure | None, blocks: list[SmoothBlock]
) -> Plan[Fitted]:
    paths = yield from solve_regularized(problem, structure)
    fitted, point = yield from model_from_paths(problem, paths, quiet=method is Method.PROXIMAL_THEN_NEWTON)
    if method is Method.SQUARED_ERROR:
        return (yield from refit_squared_error(problem, paths, fitted, point))
    fitted = replace(fitted, run=replace(fitted.run, solver=asked)) if asked in FROM_GRADIENTS else fitted
    if method is Method.PROXIMAL_THEN_NEWTON:
        final = yield from fit_likelihood(problem, fitted.coefficients)
        history = fitted.run.history + final.run.history[1:]
        return replace(final, run=replace(final.run, solver=fitted.run.solver, history=history))
    if method is Method.PROXIMAL_THEN_GRAM:
        return (yield from describe_solution(problem, paths.penalized, fitted, point, blocks))
    return fitted
