"""The unpenalised fit, with its standard errors and its folds."""

from dataclasses import replace

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.fitting.complaints import complain, complain_of_folds
from sparkglm.fitting.fitted import Fitted, Run, Uncertainty
from sparkglm.fitting.folds import track_totals
from sparkglm.fitting.goodness import judge, null_deviance
from sparkglm.fitting.limits import by_column
from sparkglm.fitting.path import Folding
from sparkglm.fitting.problem import Problem
from sparkglm.inference.statistics import condition_number
from sparkglm.passes.kernels import Deviate, Totals
from sparkglm.passes.source import Plan, ask, in_turns, together
from sparkglm.passes.sweep import TotalByGroup
from sparkglm.solvers.batch import GRAM_BYTES
from sparkglm.solvers.cholesky import Factor, factorize_damped
from sparkglm.solvers.unpenalized import Estimate, Start, maximum_likelihood, start_from_sample


def fit_likelihood(problem: Problem, near: Floats | None = None) -> Plan[Fitted]:
    """`near` holds coefficients to start from, on the original scale."""
    source, sample, encoder, center = problem.source, problem.sample, problem.encoder, problem.center
    settings, tracks = problem.settings, problem.tracks
    if near is None and settings.initial_values:
        near = by_column("initialValues", settings.initial_values, encoder, 0.0)
    if near is not None:
        start: Start | None = Start(encoder, encoder.basis.to_working(near), insisted=True)
    else:
        start = sample.run(start_from_sample(encoder, center, sample.rows)) if sample else None
    fits = []
    for groups in tracks.trains_on:
        trained = (start.encoder if start else encoder).within(np.flatnonzero(groups))
        fits.append(
            maximum_likelihood(
                trained, center, source.rows, settings.control, start and replace(start, encoder=trained)
            )
        )
    estimates, (by_group, totals), null = yield from together(
        in_turns(fits, GRAM_BYTES // (8 * encoder.width**2 + 1)),
        _totals(problem),
        null_deviance(problem.training, center, source.rows, sample),
    )
    estimate = estimates[0]
    solution, basis = estimate.solution, estimate.encoder.basis
    point, rank = solution.point, int(estimate.kept.sum())
    deviances = (point.at.deviance, null, point.at.pearson)
    goodness, held_out = yield from together(
        judge(estimate.encoder, point.coefficients, problem.profile, totals[0], deviances, rank, rank),
        _held_out(estimates, problem, by_group),
    )
    factor = factorize_damped(point.information, estimate.kept)
    notes = complain(estimate, factor, totals[0], settings.control) or complain_of_folds(estimates[1:], encoder.folds)
    run = Run("irlsm", solution.converged, solution.history, notes=notes)
    uncertainty = model_uncertainty(estimate, factor, goodness.dispersion)
    fitted = problem.fitted(basis.to_user(point.coefficients), ~estimate.kept, totals[0], goodness, run, uncertainty)
    folding = None
    if encoder.folds:
        groups = [by_group[group] for group in range(len(encoder.folds))]
        folding = Folding(
            encoder.folds,
            np.array([group.count for group in groups]),
            np.array([group.weight for group in groups]),
            np.array([e.solution.point.at.deviance / t.weight for e, t in zip(estimates, totals, strict=True)])[1:],
            held_out[1:],
            np.array([e.encoder.basis.to_user(e.solution.point.coefficients) for e in estimates[1:]]),
        )
    return replace(fitted, folding=folding, validation=float(held_out[0]) if tracks.tested_on[0] >= 0 else None)


def _totals(problem: Problem) -> Plan[tuple[dict[int, Totals], list[Totals]]]:
    by_group = yield from ask(TotalByGroup(problem.centered, problem.tracks.trains_on.shape[1]))
    return by_group, track_totals(by_group, problem.tracks, problem.encoder)


def _held_out(estimates: list[Estimate], problem: Problem, by_group: dict[int, Totals]) -> Plan[Floats]:
    """Each track's mean deviance on its test rows."""
    tested = {track: int(group) for track, group in enumerate(problem.tracks.tested_on) if group >= 0}
    kernels = [
        Deviate(replace(estimates[track].encoder, only=(group,)), estimates[track].solution.point.coefficients)
        for track, group in tested.items()
    ]
    means = np.full(len(estimates), np.nan)
    for (track, group), sums in zip(tested.items(), (yield from together(*map(ask, kernels))), strict=True):
        means[track] = sums[0] / by_group[group].weight
    return means


def model_uncertainty(estimate: Estimate, factor: Factor, dispersion: float) -> Uncertainty:
    basis, inverse = estimate.encoder.basis, factor.inverse()
    kept = slice(None) if estimate.kept.all() else np.ix_(estimate.kept, estimate.kept)
    condition = condition_number(
        basis.user_gram(estimate.solution.point.information)[kept], basis.user_covariance(inverse)[kept]
    )
    inverse *= dispersion
    return Uncertainty(basis, inverse, condition)
