"""The unpenalised fit, with its standard errors."""

import numpy as np

from sparkglm.errors import ConvergenceWarning, SeparationWarning, counted, listed
from sparkglm.fitting.checks import warn
from sparkglm.fitting.fitted import Fitted, Run, Uncertainty
from sparkglm.fitting.goodness import judge, null_deviance
from sparkglm.fitting.problem import Problem
from sparkglm.inference.statistics import condition_number
from sparkglm.passes.kernels import Total
from sparkglm.passes.source import ask, together
from sparkglm.solvers.cholesky import factorize_damped
from sparkglm.solvers.control import Control
from sparkglm.solvers.unpenalized import Estimate, maximum_likelihood, start_from_sample


def fit_likelihood(problem: Problem) -> Fitted:
    source, sample, encoder, center = problem.source, problem.sample, problem.encoder, problem.center
    control, passes_before = problem.settings.control, source.passes
    start = sample.run(start_from_sample(encoder, center, sample.rows)) if sample else None
    estimate, totals, null = source.run(
        together(
            maximum_likelihood(encoder, center, source.rows, control, start),
            ask(Total(encoder)),
            null_deviance(encoder, center, source.rows, sample),
        )
    )
    solution, basis = estimate.solution, estimate.encoder.basis
    point, rank = solution.point, int(estimate.kept.sum())
    deviances = (point.at.deviance, null, point.at.pearson)
    goodness = source.run(judge(estimate.encoder, point.coefficients, problem.profile, totals, deviances, rank, rank))
    notes = complain(estimate, control)
    run = Run("irlsm", solution.converged, solution.history, source.passes - passes_before, source.in_memory, notes)
    uncertainty = model_uncertainty(estimate, goodness.dispersion)
    return problem.fitted(basis.to_user(point.coefficients), ~estimate.kept, totals, goodness, run, uncertainty)


def model_uncertainty(estimate: Estimate, dispersion: float) -> Uncertainty:
    basis, information = estimate.encoder.basis, estimate.solution.point.information
    inverse = factorize_damped(information, estimate.kept).inverse()
    kept = np.ix_(estimate.kept, estimate.kept)
    condition = condition_number(basis.user_gram(information)[kept], basis.user_covariance(inverse)[kept])
    return Uncertainty(basis, inverse * dispersion, condition)


def complain(estimate: Estimate, control: Control) -> tuple[str, ...]:
    """Warn if the solution is not the optimum, and return what was said."""
    solution, design = estimate.solution, estimate.encoder.design
    iterations = len(solution.history) - 1
    if solution.converged:
        return ()
    if solution.diverging.any():
        names = [name for name, lost in zip(design.names, solution.diverging, strict=True) if lost]
        culprits = names[1:] if design.intercept and solution.diverging[0] and len(names) > 1 else names
        message = (
            f"Separation: the labels of some rows are predicted perfectly by {listed(culprits, 8)}, so no finite "
            "estimate exists. Those coefficients and their standard errors mean nothing; the predictions are usable. "
            "Merge such levels, drop the column, or add a small ridge with regParam."
        )
        warn(message, SeparationWarning)
        return (message,)
    if iterations >= control.max_iter:
        cause = f"it reached maxIter={control.max_iter}. Raise maxIter"
    else:
        cause = "no step lowers the deviance. The optimum may lie at the edge of the link's range: try another link"
    message = (
        f"The fit did not converge in {counted(iterations, 'iteration')} (next step {solution.history[-1].step:.2g}, "
        f"tol={control.tol:g}): {cause}. The results are those of the last iteration."
    )
    warn(message, ConvergenceWarning)
    return (message,)
