"""What a survival model needs beyond the others: rows in order of time, and a baseline hazard."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from sparkglm.arrays import Level
from sparkglm.data.layout import STRATUM, Layout
from sparkglm.data.plans import Plan
from sparkglm.data.profile import Profile
from sparkglm.data.source import Source
from sparkglm.errors import DataError
from sparkglm.likelihood.cox.partial_likelihood import PartialLikelihood
from sparkglm.likelihood.cox.time_buckets import plan_time_buckets
from sparkglm.likelihood.encoding import Encoder
from sparkglm.model.fitted import Fitted
from sparkglm.model.survival_curves import Baseline

#: The baseline hazard is kept at every event time up to this many events, and at about this many times beyond.
BASELINE_POINTS = 20_000
# Past this, fewer than seven of a risk set's sixteen digits are left.
_MOST_CANCELLATION = 1e9


def find_strata(profile: Profile, layout: Layout) -> tuple[tuple[Level, ...], ...]:
    found = (profile.columns[column.key].levels for column in layout.having(STRATUM))
    strata = tuple(tuple(sorted(levels.weights)) for levels in found if levels is not None)
    if math.prod(map(len, strata)) > 2**52:
        raise DataError("The columns of strata have too many combinations. Join them into one column with concat_ws.")
    return strata


@contextmanager
def in_time_order(source: Source | None, encoders: Sequence[Encoder]) -> Iterator[tuple[Source | None, int]]:
    """The source as the encoders' family needs it, and its number of buckets."""
    if source is None or not encoders[0].family.response.has_times:
        yield source, 0
        return
    timeline = source.run(plan_time_buckets(encoders[0], max(encoder.width for encoder in encoders)))
    with source.regrouped(timeline) as ordered:
        yield ordered, timeline.groups


def with_baseline(fitted: Fitted, encoder: Encoder) -> Plan[Fitted]:
    """The same pair of passes also gives the log-likelihood."""
    working = encoder.basis.to_working(fitted.coefficients)
    found = yield from PartialLikelihood(encoder).evaluate(working[None], reported=BASELINE_POINTS)
    stratum, time, hazard = found.baseline
    center = float(encoder.basis.shift[1:] @ fitted.coefficients) + found.level
    goodness = replace(fitted.goodness, log_likelihood=float(found.log_likelihood[0]), events=found.event_count)
    baseline, run = Baseline(encoder.strata, stratum.astype(np.int64), time, hazard, center, found.strata), fitted.run
    if found.cancellation > _MOST_CANCELLATION:
        note = (
            f"Rows that start late have about {found.cancellation:.0e} times the risk of earlier ones, so the results "
            "have lost digits. Subtract the trend in time from the predictors and the offset; it changes no estimate."
        )
        run = replace(run, notes=(*run.notes, note))
    return replace(fitted, goodness=goodness, baseline=baseline, run=run)
