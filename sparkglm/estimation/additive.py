"""The fit of a model with smooths and no other penalty."""

from dataclasses import replace

import numpy as np

from sparkglm.data.plans import Plan, in_batches
from sparkglm.errors import DataError
from sparkglm.estimation.unpenalized import Inference, fit_splits
from sparkglm.inference.posterior import Posterior
from sparkglm.linalg.cholesky import GRAM_BYTES
from sparkglm.model.covariance import Covariance
from sparkglm.model.fitted import Fitted
from sparkglm.problem.bounds import initial_values
from sparkglm.problem.problem import Problem
from sparkglm.problem.smooths import SmoothBlock
from sparkglm.solvers.additive import AdditiveFit, SmoothStructure, fit_additive
from sparkglm.solvers.control import Control
from sparkglm.solvers.maximum_likelihood import Estimate

_SAMPLE_CONTROL = Control(max_iter=8, tol=1e-2)


def choose_smoothness(problem: Problem, structure: SmoothStructure, control: Control) -> Plan[AdditiveFit]:
    """Fit the main split and choose its smoothing parameters, warm-started from the sample if there is one."""
    encoder, sample, start = problem.training, problem.sample, None
    count = problem.training_count
    if (given := initial_values(problem)) is not None:
        start = structure.padded(encoder.basis.to_working(given))
    elif sample is not None:
        share = sample.rows / problem.source.rows
        rough = replace(structure.fixed_at(structure.roughness.fixed * share), criterion="reml")
        try:
            plan = fit_additive(encoder, rough, problem.center, sample.rows, count * share, _SAMPLE_CONTROL, None)
            start = sample.run(plan).solution.point.coefficients
        except DataError:
            start = None
    rows, shortcuts = problem.source.rows, problem.shortcuts
    return (yield from fit_additive(encoder, structure, problem.center, rows, count, control, start, shortcuts))


def fit_smooth(problem: Problem, structure: SmoothStructure, blocks: list[SmoothBlock]) -> Plan[Fitted]:
    encoder, control = problem.encoder, problem.settings.control
    found: list[AdditiveFit] = []

    def estimates() -> Plan[list[Estimate]]:
        main = yield from choose_smoothness(problem, structure, control)
        fixed, start, rows = structure.fixed_at(main.sp), main.solution.point.coefficients, problem.source.rows
        folds = [
            fit_additive(encoder.within(np.flatnonzero(groups)), fixed, problem.center, rows, rows, control, start)
            for groups in problem.splits.trains_on[1:]
        ]
        found.extend([main, *(yield from in_batches(folds, GRAM_BYTES // (8 * encoder.width**2)))])
        return [_in_working_columns(fit, structure) for fit in found]

    def infer(estimate: Estimate) -> Inference:
        main = found[0]
        point = main.solution.point
        posterior = Posterior(structure, main.sp, point.coefficients, point.information, main.kept)
        return Inference(
            rank=int(main.kept.sum()),
            edf=posterior.edf,
            smallest_pivot=posterior.factor.smallest_pivot,
            unscaled=Covariance(encoder.basis, posterior.working_inverse(), np.nan),
            smooths=lambda dispersion, df: posterior.summaries(blocks, dispersion, df),
        )

    return (yield from fit_splits(problem, estimates(), infer))


def _in_working_columns(fit: AdditiveFit, structure: SmoothStructure) -> Estimate:
    constraint, solution = structure.constraint, fit.solution
    kept = np.ones(constraint.shape[0], bool)
    kept[: structure.linear] = fit.kept[: structure.linear]
    point = replace(solution.point, coefficients=constraint @ solution.point.coefficients)
    return Estimate(fit.encoder, kept, replace(solution, point=point, step=constraint @ solution.step))
