"""From solved paths to a model: choose λ, and describe the fit there."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sparkglm.arrays import Floats
from sparkglm.data.plans import Plan
from sparkglm.errors import listed
from sparkglm.estimation.convergence import on_boundary
from sparkglm.estimation.penalized import Paths
from sparkglm.inference.goodness_of_fit import goodness_of_fit
from sparkglm.likelihood.likelihood import likelihood_of
from sparkglm.model.fitted import Fitted, SolverRecord
from sparkglm.model.path import BY_CONTENT, FoldFits, Path, Shrinkage, cross_validate
from sparkglm.problem.problem import Problem
from sparkglm.solvers.path import PathSolution


def model_from_paths(problem: Problem, paths: Paths, quiet: bool) -> Plan[tuple[Fitted, Floats]]:
    """The model at the chosen λ, and its coefficients in the solver's coordinates."""
    penalty, encoder, totals = problem.settings.penalty, problem.training, paths.totals[0]
    solutions = [solution for alpha_path in paths.alpha_paths for solution in alpha_path.solutions]
    path = _path(problem, paths, solutions)
    chosen = path.within_one_error if penalty.rule == "1se" else path.best
    assert chosen is not None
    solution = solutions[chosen]
    working = paths.penalized.coordinates.to_working(solution.points[0].toarray())[0]
    deviance = pearson = solution.deviance[0, 0]
    if encoder.family.estimates_dispersion and not encoder.family.quadratic:
        deviance, pearson = yield from likelihood_of(encoder).deviance_and_pearson(working)
    rank = int(np.count_nonzero((solution.points[0].toarray()[0] != 0) | paths.penalized.in_null))
    goodness = yield from goodness_of_fit(
        encoder, working, problem.profile, totals, (deviance, paths.null_deviance, pearson), rank, rank
    )
    reason = "given" if not isinstance(penalty.strength, str) else "from the data, by H2O's rule"
    if len(solutions) > 1:
        rule = "one standard error above " if penalty.rule == "1se" else ""
        reason = f"{rule}the best of {len(solutions)} by {path.criterion[0]}"
    coefficients = path.rows(encoder.width)[chosen].toarray()[0]
    notes = _convergence_warnings(path, chosen) + _score_warnings(path)
    notes += (on_boundary(encoder.family, not penalty.is_penalized),) if solution.on_boundary else ()
    run = SolverRecord(paths.solver, solution.converged, solution.history, notes=() if quiet else notes)
    fitted = problem.fitted(coefficients, np.zeros(encoder.width, bool), totals, goodness, run, None)
    shrinkage = Shrinkage(float(path.lambdas[chosen]), float(path.alphas[chosen]), reason, path)
    fitted = replace(
        fitted,
        shrinkage=shrinkage if penalty.is_penalized else None,
        fold_fits=_fold_fits(problem, paths, solution) if encoder.folds else None,
        validation=None if path.validation is None else float(path.validation[chosen]),
    )
    return fitted, solution.points[0].toarray()[0]


def _test_weights(problem: Problem, paths: Paths) -> Floats:
    return np.array([paths.by_group[group].weight if group >= 0 else np.nan for group in problem.splits.tested_on])


def _path(problem: Problem, paths: Paths, solutions: list[PathSolution]) -> Path:
    rows = sparse.vstack(
        [sparse.csr_matrix(paths.penalized.to_user(s.points[0].toarray())) for s in solutions], format="csr"
    )
    deviance = np.array([solution.deviance for solution in solutions])
    weights = _test_weights(problem, paths)
    held_out = deviance[:, :, 1] / weights
    cv_mean, cv_error = cross_validate(held_out[:, 1:], weights[1:]) if problem.encoder.folds else (None, None)
    return Path(
        alphas=np.array([alpha_path.alpha for alpha_path in paths.alpha_paths for _ in alpha_path.solutions]),
        lambdas=np.concatenate([alpha_path.lambdas[: len(alpha_path.solutions)] for alpha_path in paths.alpha_paths]),
        values=rows.data,
        indices=rows.indices,
        starts=rows.indptr,
        nonzero=np.array([len(solution.active) for solution in solutions]),
        deviance=np.maximum(deviance[:, 0, 0], 0),
        converged=np.array([solution.converged for solution in solutions]),
        cv_mean=cv_mean,
        cv_error=cv_error,
        validation=held_out[:, 0] if problem.splits.tested_on[0] >= 0 else None,
        likelihood_sums=paths.totals[0].likelihood_sums,
    )


def _fold_fits(problem: Problem, paths: Paths, solution: PathSolution) -> FoldFits:
    folds, weights = problem.encoder.folds, _test_weights(problem, paths)[1:]
    return FoldFits(
        folds,
        np.array([paths.by_group[group].count for group in range(len(folds))]),
        weights,
        solution.deviance[1:, 0] / [total.weight for total in paths.totals[1:]],
        solution.deviance[1:, 1] / weights,
        paths.penalized.to_user(solution.points[1:].toarray()),
        BY_CONTENT,
    )


def _score_warnings(path: Path) -> tuple[str, ...]:
    criterion, scores = path.criterion
    if not (unscored := [float(f"{value:.4g}") for value in path.lambdas[~np.isfinite(scores)]]):
        return ()
    message = (
        f"The score on {criterion} is not finite at lambda {listed(unscored, 4)}, because some held-out rows get a "
        "mean outside the family's range. Those cannot be chosen. A link that keeps the mean in range avoids this."
    )
    return (message,)


def _convergence_warnings(path: Path, chosen: int) -> tuple[str, ...]:
    if path.converged.all():
        return ()
    failed = [float(f"{value:.4g}") for value in path.lambdas[~path.converged]]
    which = "the chosen one is not among them" if path.converged[chosen] else "the results are the last iteration's"
    message = (
        f"The fit, or that of a fold, did not converge at lambda {listed(failed, 4)}; {which}. "
        "Raise maxIter, or use a stronger penalty."
    )
    return (message,)
