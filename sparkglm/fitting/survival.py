"""What a survival model needs beyond the others: rows in order of time, and a baseline hazard."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from sparkglm.design.columns import Level
from sparkglm.errors import DataError
from sparkglm.fitting.fitted import Fitted
from sparkglm.passes.encoding import Encoder
from sparkglm.passes.layout import STRATUM, Layout
from sparkglm.passes.partial_likelihood import PartialLikelihood
from sparkglm.passes.profile import Profile
from sparkglm.passes.source import Plan, Source
from sparkglm.passes.survival_curves import Baseline
from sparkglm.passes.timeline import plan_timeline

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
    if source is None or encoders[0].family.response != "survival":
        yield source, 0
        return
    timeline = source.run(plan_timeline(encoders[0], max(encoder.width for encoder in encoders)))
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


def baseline_table(fitted: Fitted, centered: bool) -> pd.DataFrame:
    baseline = fitted.require_baseline()
    at = fitted.means[1:] @ fitted.coefficients if centered else 0.0
    hazard = baseline.hazard * np.exp(at - baseline.center)
    names = [column.name for column in fitted.inputs if column.role == STRATUM]
    codes = np.unravel_index(baseline.stratum, [len(levels) for levels in baseline.strata]) if names else ()
    strata = {n: [levels[c] for c in own] for n, levels, own in zip(names, baseline.strata, codes, strict=True)}
    curves = pd.DataFrame({"time": baseline.time, "cumulativeHazard": hazard, "survival": np.exp(-hazard)})
    return pd.concat([pd.DataFrame(strata), curves], axis=1)
