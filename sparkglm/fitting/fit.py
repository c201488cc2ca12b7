"""A fit from end to end: resolve the columns, scan once, check, solve."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from sparkglm.design.basis import Basis
from sparkglm.design.syntax import columns_in
from sparkglm.errors import ConvergenceWarning, ParamError, SeparationWarning
from sparkglm.families.registry import build_family
from sparkglm.fitting.checks import check_offsets, check_profile, warn
from sparkglm.fitting.complaints import SEPARATION
from sparkglm.fitting.derived import with_prior
from sparkglm.fitting.fitted import Fitted
from sparkglm.fitting.folds import find_folds
from sparkglm.fitting.inputs import Request, resolve, with_folds
from sparkglm.fitting.labels import find_classes, mean_label, settle_family
from sparkglm.fitting.limits import check_names
from sparkglm.fitting.metrics import measure
from sparkglm.fitting.problem import Problem
from sparkglm.fitting.responses import with_error_covariance
from sparkglm.fitting.routes import MAX_GRAM_WIDTH
from sparkglm.fitting.settings import Settings
from sparkglm.fitting.shapes import solve_with_shape
from sparkglm.fitting.survival import find_strata, in_time_order, with_baseline
from sparkglm.fitting.table import Table
from sparkglm.fitting.variables import build_design
from sparkglm.passes.encoding import Encoder
from sparkglm.passes.layout import LABEL
from sparkglm.passes.profile import Profile
from sparkglm.passes.source import Plan, in_turns
from sparkglm.solvers.batch import GRAM_BYTES, GRAM_FREE

MAX_LEVELS = 1_000_000
MAX_WIDTH = 20_000_000
# A sample with fewer rows for each column gives a worse start than none.
_SAMPLE_ROWS_A_COLUMN = 10

Report = Callable[[str], None]


def fit(settings: Settings, table: Table, report: Report = lambda text: None) -> Fitted:
    return fit_many([settings], table, report)[0]


def fit_many(many: Sequence[Settings], table: Table, report: Report = lambda text: None) -> list[Fitted]:
    """Fits that read the same columns share their scan and their passes."""
    by_scan: dict[object, list[tuple[int, Settings, Request]]] = defaultdict(list)
    for number, settings in enumerate(many):
        needs_gram = not settings.penalty.is_penalized and settings.solver not in GRAM_FREE
        family = build_family(settings.family)
        # Strata cost no columns, and there may be one for each matched set.
        needs_gram &= family.response != "survival"
        request = resolve(settings, family, table, MAX_GRAM_WIDTH if needs_gram else MAX_LEVELS)
        check_names(settings, request)
        if settings.prior is not None and not request.intercept:
            raise ParamError("prior moves the intercept, but the model has none. Add one, or leave prior out.")
        key = (replace(request.layout, max_levels=0), settings.holdout, settings.driver_rows)
        by_scan[key].append((number, settings, request))
    fitted: dict[int, Fitted] = {}
    for members in by_scan.values():
        results = _fit_together([member[1:] for member in members], table, report)
        fitted.update(zip((member[0] for member in members), results, strict=True))
    return [fitted[number] for number in range(len(many))]


def _fit_together(members: list[tuple[Settings, Request]], table: Table, report: Report) -> list[Fitted]:
    first = members[0][0]
    layout = min((request.layout for _, request in members), key=lambda layout: layout.max_levels)
    report("reading the rows")
    with ExitStack() as stack:
        scan = stack.enter_context(with_folds(table, layout, first.holdout).scan(layout, first.driver_rows))
        settled = [_encoder(settings, request, scan.profile, table) for settings, request in members]
        encoders = [encoder for _, encoder in settled]
        (source, buckets), (sample, _) = (stack.enter_context(in_time_order(rows, encoders)) for rows in scan.open())
        assert source is not None
        width = max(encoder.width for encoder in encoders)
        step = "on the driver, step" if source.in_memory else "pass"
        source.on_pass = lambda: report(f"{source.rows:,} rows, {width:,} columns, {step} {source.passes + 1}")
        source.on_pass()
        plans, used = [], columns_in(*(column.expression for column in layout.inputs))
        for (_, request), (settings, encoder) in zip(members, settled, strict=True):
            has_class = encoder.classes and not layout.labels_are_counts
            problem = Problem(
                settings,
                replace(encoder, buckets=buckets),
                scan.profile,
                source,
                sample if sample and sample.rows >= _SAMPLE_ROWS_A_COLUMN * encoder.width else None,
                mean_label(scan.profile, encoder),
                request.types,
                {name: table.types[name] for name in used if name in table.types},
                table.sql_type(layout.having(LABEL)[0].expression) if has_class else "string",
            )
            plans.append(_solve_and_finish(problem, source.passes))
        has_paths = any(settings.penalty.search or settings.holdout.has_folds for settings, _ in members)
        return source.run(in_turns(plans, min(GRAM_BYTES // (8 * width**2 + 1), 2 if has_paths else 32)))


def _encoder(settings: Settings, request: Request, profile: Profile, table: Table) -> tuple[Settings, Encoder]:
    """Also the settings, with what the data settles about the family."""
    family, columns, layout = build_family(settings.family), settings.columns, request.layout
    check_profile(profile, layout, family, columns.handle_missing)
    classes = find_classes(profile, layout, family, columns.label_order)
    folds = find_folds(profile, layout, settings.holdout)
    penalized = settings.penalty.is_penalized
    # With no penalty, only a Gram matrix can find the empty cells and aliased levels that wide factors bring.
    has_vector = any(column.kind == "vector" for column in layout.inputs)
    insists_on_gram = not (penalized or settings.solver in GRAM_FREE or (settings.solver == "auto" and has_vector))
    insists_on_gram |= any(None in smooth.sp for smooth in request.smooths)
    spec = settle_family(settings.family, profile, layout, classes, penalized)
    family = build_family(spec)
    check_offsets(profile, layout, family)
    most = MAX_GRAM_WIDTH if insists_on_gram else MAX_WIDTH // family.spread.copies
    design = build_design(request, profile, columns, table, penalized, most)
    basis = Basis(design.centers if design.intercept else np.zeros(design.width), spread=family.spread)
    encoder = Encoder(layout, design, basis, family, classes, folds=folds, strata=find_strata(profile, layout))
    if not encoder.width and family.response == "survival" and (penalized or folds):
        raise ParamError("The model has no predictors to penalise or to cross-validate. Add some.")
    return replace(settings, family=spec), encoder


def _solve_and_finish(problem: Problem, setup_passes: int) -> Plan[Fitted]:
    source, family, before = problem.source, problem.encoder.family, problem.source.passes
    fitted = yield from solve_with_shape(problem)
    if family.response == "survival":
        fitted = yield from with_baseline(fitted, problem.training)
    if family.responses > 1 and fitted.shrinkage is None:
        fitted = yield from with_error_covariance(fitted, problem.training)
    if problem.settings.measures:
        fitted = replace(fitted, metrics=(yield from measure(fitted, problem)))
    for note in fitted.run.notes:
        warn(note, SeparationWarning if note.startswith(SEPARATION) else ConvergenceWarning)
    if problem.settings.prior is not None:
        fitted = with_prior(fitted, problem.settings.prior, float(fitted.mean_label))
    passes = source.passes - before + setup_passes
    return replace(fitted, run=replace(fitted.run, passes=passes, on_driver=source.in_memory))
