"""A fit from end to end: set the problems up, solve them, and add what the user asked to know."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from sparkglm.errors import ConvergenceWarning, SeparationWarning
from sparkglm.fitting.absorb import with_level_counts
from sparkglm.fitting.checks import warn
from sparkglm.fitting.complaints import SEPARATION
from sparkglm.fitting.derived import with_prior
from sparkglm.fitting.fitted import Fitted
from sparkglm.fitting.inputs import Request
from sparkglm.fitting.metrics import EarlyTally, measure
from sparkglm.fitting.problem import Problem
from sparkglm.fitting.responses import with_error_covariance
from sparkglm.fitting.robust import with_sandwich
from sparkglm.fitting.settings import Settings
from sparkglm.fitting.setup import Report, request_of, scanned
from sparkglm.fitting.shapes import estimate
from sparkglm.fitting.stepwise import pruned, select_terms
from sparkglm.fitting.structure import basis_moments
from sparkglm.fitting.table import Table
from sparkglm.passes.source import Plan, in_turns, together
from sparkglm.solvers.batch import GRAM_BYTES


def fit(settings: Settings, table: Table, report: Report = lambda text: None) -> Fitted:
    return fit_many([settings], table, report)[0]


def fit_many(many: Sequence[Settings], table: Table, report: Report = lambda text: None) -> list[Fitted]:
    """Fits that read the same columns share their scan and their passes."""
    by_scan: dict[object, list[tuple[int, Settings, Request]]] = defaultdict(list)
    for number, settings in enumerate(many):
        request = request_of(settings, table)
        key = (replace(request.layout, max_levels=0), settings.holdout, settings.driver_rows)
        by_scan[key].append((number, settings, request))
    fitted: dict[int, Fitted] = {}
    for members in by_scan.values():
        results = _fit_together([member[1:] for member in members], table, report)
        context = table.context(members[0][2].layout.inputs)
        for (number, _, _), result in zip(members, results, strict=True):
            fitted[number] = replace(result, context=context)
    return [fitted[number] for number in range(len(many))]


def _fit_together(members: list[tuple[Settings, Request]], table: Table, report: Report) -> list[Fitted]:
    with scanned(members, table, report) as problems:
        source, width = problems[0].source, max(problem.encoder.width for problem in problems)
        plans = [_solve_and_finish(problem, source.passes) for problem in problems]
        has_paths = any(settings.penalty.search or settings.holdout.has_folds for settings, _ in members)
        return source.run(in_turns(plans, min(GRAM_BYTES // (8 * width**2 + 1), 2 if has_paths else 32)))


def _solve_and_finish(problem: Problem, setup_passes: int) -> Plan[Fitted]:
    source, family, before = problem.source, problem.encoder.family, problem.source.passes
    early = EarlyTally(problem)
    if problem.settings.stepwise is None:
        fitted, moments = yield from together(estimate(early.riding()), basis_moments(problem.training))
    else:
        selection = select_terms(problem, problem.settings.stepwise)
        (problem, fitted), moments = yield from together(selection, basis_moments(problem.training))
    fitted = replace(fitted, basis_moments=moments)
    problem = problem.with_family_of(fitted)
    if problem.settings.covariance != "model":
        fitted = yield from with_sandwich(fitted, problem)
    if fitted.absorbed is not None:
        fitted = yield from with_level_counts(fitted, problem.training)
    if family.responses > 1 and fitted.shrinkage is None:
        fitted = yield from with_error_covariance(fitted, problem.training)
    if problem.settings.measures:
        fitted = replace(fitted, metrics=(yield from measure(fitted, problem, early.of(fitted))))
    for note in fitted.run.notes:
        warn(note, SeparationWarning if note.startswith(SEPARATION) else ConvergenceWarning)
    if problem.settings.prior is not None:
        fitted = with_prior(fitted, problem.settings.prior, float(fitted.mean_label))
    fitted = pruned(fitted) if fitted.steps else fitted
    passes = source.passes - before + setup_passes
    return replace(fitted, run=replace(fitted.run, passes=passes, on_driver=source.in_memory))
