"""From settings and a table to problems that a solver can take: resolve the columns, scan once, check."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from sparkglm.design.basis import Basis
from sparkglm.design.syntax import columns_in
from sparkglm.errors import ParamError
from sparkglm.families.registry import build_family
from sparkglm.fitting.absorb import check_size
from sparkglm.fitting.checkpoint import Checkpoint
from sparkglm.fitting.checks import check_offsets, check_profile
from sparkglm.fitting.folds import find_folds
from sparkglm.fitting.inputs import Request, resolve, with_added_columns
from sparkglm.fitting.labels import find_classes, mean_label, settle_family
from sparkglm.fitting.limits import check_names
from sparkglm.fitting.problem import Problem
from sparkglm.fitting.routes import MAX_GRAM_WIDTH
from sparkglm.fitting.settings import Settings
from sparkglm.fitting.survival import find_strata, in_time_order
from sparkglm.fitting.table import Table
from sparkglm.fitting.variables import build_design
from sparkglm.passes.encoding import Encoder
from sparkglm.passes.layout import LABEL
from sparkglm.passes.profile import Profile
from sparkglm.passes.source import Source
from sparkglm.solvers.batch import GRAM_FREE

MAX_LEVELS = 1_000_000
MAX_WIDTH = 20_000_000
# A sample with fewer rows for each column gives a worse start than none.
_SAMPLE_ROWS_A_COLUMN = 10

Report = Callable[[str], None]


def request_of(settings: Settings, table: Table) -> Request:
    """Everything that can be checked before a row is read."""
    needs_gram = not settings.penalty.is_penalized and settings.solver not in GRAM_FREE and settings.absorb is None
    family = build_family(settings.family)
    # Strata cost no columns, and there may be one for each matched set.
    needs_gram &= family.response != "survival"
    request = resolve(settings, family, table, MAX_GRAM_WIDTH if needs_gram else MAX_LEVELS)
    check_names(settings, request)
    if settings.prior is not None and not request.intercept:
        raise ParamError("prior moves the intercept, but the model has none. Add one, or leave prior out.")
    return request


@contextmanager
def scanned(members: Sequence[tuple[Settings, Request]], table: Table, report: Report) -> Iterator[list[Problem]]:
    """The members must read the same columns. Their rows are released when the context ends."""
    first = members[0][0]
    layout = min((request.layout for _, request in members), key=lambda layout: layout.max_levels)
    report("reading the rows")
    with ExitStack() as stack:
        scan = stack.enter_context(with_added_columns(table, layout, first.holdout).scan(layout, first.driver_rows))
        settled = [_encoder(settings, request, scan.profile, table) for settings, request in members]
        encoders = [encoder for _, encoder in settled]
        (source, buckets), (sample, _) = (stack.enter_context(in_time_order(rows, encoders)) for rows in scan.open())
        assert source is not None
        if first.checkpoint is not None and not source.in_memory:
            source.recall = Checkpoint(table.folder, first.checkpoint, scan.mark)
        width = max(encoder.width for encoder in encoders)
        step = "on the driver, step" if source.in_memory else "pass"
        source.on_pass = lambda: report(f"{source.rows:,} rows, {width:,} columns, {step} {source.passes + 1}")
        source.on_pass()
        used = columns_in(*(column.expression for column in layout.inputs))
        has_class = encoders[0].classes and not layout.labels_are_counts
        yield [
            Problem(
                settings,
                replace(encoder, buckets=buckets),
                scan.profile,
                source,
                sample if sample and _may_start_from(sample, encoder) else None,
                mean_label(scan.profile, encoder),
                request.types,
                {name: table.types[name] for name in used if name in table.types},
                table.sql_type(layout.having(LABEL)[0].expression) if has_class else "string",
                absorbed=request.absorbed,
            )
            for (_, request), (settings, encoder) in zip(members, settled, strict=True)
        ]


def _may_start_from(sample: Source, encoder: Encoder) -> bool:
    """Where the loss has several local optima, the sample could decide which is reached."""
    return sample.rows >= _SAMPLE_ROWS_A_COLUMN * encoder.width and encoder.family.convex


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
    most = MAX_GRAM_WIDTH if insists_on_gram and request.absorbed is None else MAX_WIDTH // family.spread.copies
    design = build_design(request, profile, columns, table, penalized, most)
    if request.absorbed is not None:
        check_size(design, request.absorbed, MAX_GRAM_WIDTH)
    basis = Basis.centering(design, family.spread)
    encoder = Encoder(layout, design, basis, family, classes, folds=folds, strata=find_strata(profile, layout))
    if not encoder.width and family.response == "survival" and (penalized or folds):
        raise ParamError("The model has no predictors to penalise or to cross-validate. Add some.")
    return replace(settings, family=spec), encoder
