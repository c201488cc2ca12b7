"""The fit of a model with smooths and no other penalty."""

from dataclasses import replace

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.plans import Plan, in_batches, together
from sparkglm.errors import DataError
from sparkglm.estimation.unpenalized import Inference, fit_splits
from sparkglm.inference.posterior import Posterior
from sparkglm.likelihood.likelihood import likelihood_of
from sparkglm.linalg.cholesky import GRAM_BYTES
from sparkglm.model.covariance import Covariance
from sparkglm.model.fitted import Fitted
from sparkglm.problem.bounds import initial_values
from sparkglm.problem.problem import Problem
from sparkglm.problem.smooths import SmoothBlock, find_structure
from sparkglm.solvers import laplace
from sparkglm.solvers.additive import AdditiveFit, SmoothStructure, fit_additive
from sparkglm.solvers.control import Control
from sparkglm.solvers.maximum_likelihood import Estimate, constant_model
from sparkglm.solvers.objective import Point

_SAMPLE_CONTROL = Control(max_iter=8, tol=1e-2)
_START_TOLERANCE = 0.1
_SP_NOT_OPTIMAL = (
    "The search for the smoothing parameters did not converge, so a smooth may be too stiff or too wiggly. The "
    "coefficients are the best for the sp in smoothTable(). Lower k, drop a smooth, or give each smooth its sp."
)


def choose_smoothness(problem: Problem, structure: SmoothStructure, control: Control) -> Plan[AdditiveFit]:
    """Fit the main split and choose its smoothing parameters, warm-started from the sample if there is one."""
    given = initial_values(problem)
    if given is None:
        return _fit_from(_fit_sample(problem, structure), problem, structure, control)
    return _fit_from(structure.padded(problem.training.basis.to_working(given)), problem, structure, control)


def _fit_from(
    start: Floats | None, problem: Problem, structure: SmoothStructure, control: Control, evaluated: Point | None = None
) -> Plan[AdditiveFit]:
    encoder, rows, count = problem.training, problem.source.rows, problem.training_count

    def by_working_model(control: Control, start: Floats | None, evaluated: Point | None) -> Plan[AdditiveFit]:
        return fit_additive(
            encoder, structure, problem.center, rows, count, control, start, problem.shortcuts, evaluated
        )

    if not laplace.applies(encoder, structure):
        return (yield from by_working_model(control, start, evaluated))
    is_only_a_start = count < laplace.MANY_ROWS or encoder.family.estimates_dispersion
    rough = replace(control, tol=max(control.tol, _START_TOLERANCE)) if is_only_a_start else control
    fit = yield from by_working_model(rough, start, evaluated)
    refined = yield from laplace.refine(fit, structure, count, control)
    if refined is not None and refined is not fit:
        return refined
    if is_only_a_start and fit.solution.converged:
        fit = yield from by_working_model(control, fit.solution.point.coefficients, None)
    return fit if refined else replace(fit, has_optimal_sp=False)


def with_smoothing_note(fitted: Fitted, fit: AdditiveFit) -> Fitted:
    """A fit that is separated or did not converge has a warning already."""
    if fit.has_optimal_sp or not fit.solution.converged:
        return fitted
    return replace(fitted, run=replace(fitted.run, notes=(*fitted.run.notes, _SP_NOT_OPTIMAL)))


def _fit_sample(problem: Problem, structure: SmoothStructure) -> Floats | None:
    """A start in θ, or None if there is no sample or it gives none."""
    if (sample := problem.sample) is None:
        return None
    share = sample.rows / problem.source.rows
    rough = replace(structure.fixed_at(structure.roughness.fixed * share), criterion="reml")
    count = problem.training_count * share
    try:
        plan = fit_additive(problem.training, rough, problem.center, sample.rows, count, _SAMPLE_CONTROL, None)
        return sample.run(plan).solution.point.coefficients
    except DataError:
        return None


def _provisional_start(problem: Problem) -> tuple[SmoothStructure, Floats] | None:
    """The structure that the sample's own basis sums give, and the sample's fit in it."""
    if problem.shortcuts is None or initial_values(problem) is not None:
        return None
    try:
        structure, _ = problem.shortcuts.sample.run(find_structure(problem))
    except DataError:
        return None
    start = _fit_sample(problem, structure)
    return None if start is None else (structure, start)


def _fit_main(problem: Problem) -> Plan[tuple[SmoothStructure, list[SmoothBlock], AdditiveFit]]:
    """The sample's basis sums stand in for the true ones until the first Newton pass, which finds those too."""
    control, encoder = problem.settings.control, problem.training
    if (found := _provisional_start(problem)) is None:
        structure, blocks = yield from find_structure(problem)
        return structure, blocks, (yield from choose_smoothness(problem, structure, control))
    provisional, rough = found
    constant = provisional.padded(constant_model(encoder, problem.center))
    first_pass = provisional.differentiate(likelihood_of(encoder), rough, [constant])
    (structure, blocks), point = yield from together(find_structure(problem), first_pass)
    start, is_same = structure.recentered(rough, point) if point.valid else (None, False)
    return structure, blocks, (yield from _fit_from(start, problem, structure, control, point if is_same else None))


def fit_smooth(problem: Problem) -> Plan[Fitted]:
    encoder, control = problem.encoder, problem.settings.control
    found: list[tuple[SmoothStructure, list[SmoothBlock], AdditiveFit]] = []

    def estimates() -> Plan[list[Estimate]]:
        found.append((yield from _fit_main(problem)))
        structure, _, main = found[0]
        fixed, start, rows = structure.fixed_at(main.sp), main.solution.point.coefficients, problem.source.rows
        folds = [
            fit_additive(trained, fixed, problem.center, rows, rows, control, start)
            for trained in problem.trainings[1:]
        ]
        fits = [main, *(yield from in_batches(folds, GRAM_BYTES // (8 * encoder.width**2)))]
        return [_in_working_columns(fit, structure) for fit in fits]

    def infer(estimate: Estimate) -> Inference:
        structure, blocks, main = found[0]
        point = main.solution.point
        posterior = Posterior(structure, main.sp, point.coefficients, point.information, main.kept)
        return Inference(
            rank=int(main.kept.sum()),
            edf=posterior.edf,
            smallest_pivot=posterior.factor.smallest_pivot,
            unscaled=Covariance(encoder.basis, posterior.working_inverse(), np.nan),
            smooths=lambda dispersion, df: posterior.summaries(blocks, dispersion, df),
        )

    fitted = yield from fit_splits(problem, estimates(), infer)
    return with_smoothing_note(fitted, found[0][2])


def _in_working_columns(fit: AdditiveFit, structure: SmoothStructure) -> Estimate:
    constraint, solution = structure.constraint, fit.solution
    kept = np.ones(constraint.shape[0], bool)
    kept[: structure.linear] = fit.kept[: structure.linear]
    point = replace(solution.point, coefficients=constraint @ solution.point.coefficients)
    return Estimate(fit.encoder, kept, replace(solution, point=point, step=constraint @ solution.step))
