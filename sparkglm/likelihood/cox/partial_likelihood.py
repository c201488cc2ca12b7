"""Cox's partial likelihood in two passes. The driver holds a few sums for each bucket, and never the times."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sparkglm.arrays import Floats, Ints, Mask
from sparkglm.data.plans import Plan, ask
from sparkglm.errors import DataError
from sparkglm.families.cox import Cox
from sparkglm.likelihood.cox.risk_sets import BucketSums, CarriedSums, DifferentiateRisk, Scalar, SumRisk, mean_products
from sparkglm.likelihood.encoding import ALL_UNSEEN, Encoder

# A Gram matrix computed with a worse guess at the hazard than this is computed again.
_USABLE, _EXACT = 0.02, 1e-7
# Offsets centred farther from zero than this are moved there, so that exp η does not overflow.
_LARGE_OFFSET = 50.0


@dataclass(frozen=True)
class Evaluation:
    """One entry for each model. The deviance is twice the distance from a perfect model's log-likelihood."""

    log_likelihood: Floats
    deviance: Floats
    gradient: Floats
    curvature: dict[int, Floats]
    #: Whether the curvature is good to seven digits, and not just good enough for a Newton step.
    is_exact: bool
    event_weight: float
    event_count: float
    #: (3, points): stratum, time and cumulative hazard of the first model.
    baseline: Floats
    #: With the baseline: the η that it is for, the strata that have rows, and the mean ratio of the risk that was
    #: added and subtracted to the risk that remained. Rounding errors grow by that ratio.
    level: float
    strata: Ints
    cancellation: float


class PartialLikelihood:
    """A row's share of the Gram matrix needs the hazard of all earlier buckets, which only the second pass gives.

    So that pass gets a guess, from the first pass's totals and the error of the previous guess. The gradient is
    corrected exactly. The Gram matrix is exact by the time that a fit converges.
    """

    def __init__(self, encoder: Encoder) -> None:
        assert isinstance(encoder.family, Cox)
        self._encoder, self._family = encoder, encoder.family
        self._ratios: Floats | float = 1.0
        #: Subtracted from every η.
        self.level = 0.0

    def sum_risk(self, points: Floats, members: Mask | None) -> Plan[dict[int, BucketSums]]:
        found = yield from ask(SumRisk(self._encoder, points, members, self.level, self._encoder.buckets))
        if not found:
            raise DataError(ALL_UNSEEN)
        middle = (min(s.offsets.low for s in found.values()) + max(s.offsets.high for s in found.values())) / 2
        if abs(middle - self.level) > _LARGE_OFFSET:
            self.level = middle
            return (yield from self.sum_risk(points, members))
        return found

    def evaluate(
        self,
        points: Floats,
        members: Mask | None = None,
        with_hessian: tuple[int, ...] = (),
        columns: Ints | None = None,
        reported: int = 0,
    ) -> Plan[Evaluation]:
        """`reported` is about the most points that the baseline hazard may have."""
        found = yield from self.sum_risk(points, members)
        order = sorted(found)
        sums = [found[bucket] for bucket in order]
        with np.errstate(all="ignore"):
            ordered = OrderedBuckets(self._family, sums)
            approximate = ordered.approximate_hazards()
            guess = ordered.accumulate(
                np.where(ordered.is_single_time[:, None], ordered.tied[1], approximate * self._ratios)
            )
        events = sum(bucket.scalars[0, Scalar.EVENT_COUNT] for bucket in sums)
        gram_models = () if columns is None else with_hessian
        for _ in range(2):
            carried_sums = {
                bucket: CarriedSums(
                    ordered.risk[b],
                    {m: ordered.moments[b, m, columns] for m in gram_models},
                    guess[b],
                    ordered.tied[1:3, b] if ordered.is_single_time[b] else None,
                )
                for b, bucket in enumerate(order)
            }
            share = reported / max(events, 1)
            evaluated = yield from ask(
                DifferentiateRisk(
                    self._encoder, points, members, self.level, carried_sums, with_hessian, columns, share
                )
            )
            with np.errstate(all="ignore"):
                own = np.array([evaluated.hazards.get(bucket, ordered.tied[1, b]) for b, bucket in enumerate(order)])
                hazard, used = ordered.accumulate(own), guess
                error = np.nan_to_num(np.abs(hazard - used) / hazard)[:, list(with_hessian)].max(initial=0)
            if error <= _USABLE:
                break
            guess = hazard
        with np.errstate(all="ignore"):
            ratios = (own / approximate)[:, :1]
            self._ratios = np.where(np.isfinite(ratios), ratios, 1)
            gradient = evaluated.gradient + np.einsum("bm,bmp->mp", hazard - used, np.array([s.moments for s in sums]))
            logs = evaluated.logs + ordered.tied[[0, 6]].sum(axis=1)
            log_likelihood = sum(bucket.scalars[:, Scalar.EVENT_ETA] for bucket in sums) - logs[0]
            gross_risk = evaluated.gross_risk[0] + hazard[:, 0] @ [
                bucket.scalars[0, Scalar.FIRST_GROSS_RISK] for bucket in sums
            ]
            for m in gram_models:
                correction = ordered.hazard_correction(m, columns, (hazard - used)[:, m])
                evaluated.curvature[m] = evaluated.curvature[m] + correction - ordered.single_time_products(m, columns)
        steps = self._baseline(order, sums, evaluated.steps, hazard[:, 0], own[:, 0]) if reported else np.zeros((3, 0))
        weight = float(sum(bucket.scalars[0, Scalar.EVENT_WEIGHT] for bucket in sums))
        deviance = -2 * (logs[1] + log_likelihood)
        return Evaluation(
            log_likelihood,
            deviance,
            gradient,
            evaluated.curvature,
            error <= _EXACT,
            weight,
            float(events),
            steps,
            self.level,
            np.array(sorted(evaluated.strata), np.int64),
            float(gross_risk) / (weight or 1),
        )

    def _baseline(
        self, order: list[int], sums: list[BucketSums], steps: dict[int, Floats], before: Floats, own: Floats
    ) -> Floats:
        parts = [np.zeros((3, 0))]
        for b, bucket in enumerate(order):
            if bucket % 2 and own[b] > 0:
                parts.append(np.array([[sums[b].strata.low], [sums[b].times.low], [before[b] + own[b]]]))
            elif bucket in steps:
                stratum, time, hazard = steps[bucket]
                parts.append(np.array([stratum, time, hazard + before[b] * (stratum == sums[b].strata.low)]))
        return np.hstack(parts)


class OrderedBuckets:
    """The buckets in order. Arrays are (buckets, models, …)."""

    def __init__(self, family: Cox, sums: list[BucketSums]) -> None:
        self._sums = sums
        self.is_single_time = np.array([bucket.event_moments is not None for bucket in sums])
        self._shares_stratum_with_next = [a.strata.high == b.strata.low for a, b in pairwise(sums)] + [False]
        self._has_one_stratum = [bucket.strata.low == bucket.strata.high for bucket in sums]
        self._scalars = np.array([bucket.scalars for bucket in sums]).transpose(2, 0, 1)
        #: What later buckets carry into each one's last stratum.
        self.risk, self.moments = np.zeros(self._scalars.shape[1:]), np.zeros((len(sums), *sums[0].moments.shape))
        for b in reversed(np.flatnonzero(self._shares_stratum_with_next)):
            for carried, own in (
                (self.risk, self._scalars[Scalar.FIRST_RISK, b + 1]),
                (self.moments, sums[b + 1].moments),
            ):
                carried[b] = own + carried[b + 1] if self._has_one_stratum[b + 1] else own
        _, last, dying, count, weight = self._scalars[:5]
        at = self.is_single_time[:, None] & (weight > 0)
        #: `Cox.tied_sums` of the single-time buckets; zero elsewhere.
        self.tied = np.zeros((8, *at.shape))
        self.tied[:, at] = family.tied_sums((self.risk + last)[at], dying[at], count[at], weight[at])

    def approximate_hazards(self) -> Floats:
        """As if the events were spread evenly over the risk that each bucket adds."""
        last, weight = self._scalars[Scalar.LAST_RISK], self._scalars[Scalar.LAST_EVENT_WEIGHT]
        hazards = weight * np.log1p(last / self.risk) / last
        return np.where(np.isfinite(hazards) & (hazards > 0), hazards, 0)

    def accumulate(self, own: Floats) -> Floats:
        """The cumulative hazard of each bucket's first stratum, before that bucket."""
        before = np.zeros_like(own)
        for b in np.flatnonzero(self._shares_stratum_with_next):
            before[b + 1] = own[b] + before[b] if self._has_one_stratum[b] else own[b]
        return before

    def hazard_correction(self, model: int, columns: Ints | None, correction: Floats) -> Floats:
        """The part of the Gram matrix that a hazard too low by `correction` left out, with rows at their bucket's mean.

        That part would otherwise swamp a column that varies much more between strata than within them. A bucket in
        which rows leave the risk set has no such mean.
        """
        risk, gross = self._scalars[[Scalar.FIRST_RISK, Scalar.FIRST_GROSS_RISK], :, model]
        at = np.flatnonzero((risk > 0.999 * gross) & (correction != 0))
        means = np.array([bucket.moments[model, columns] for bucket in self._sums])[at] / risk[at, None]
        return means.T * (correction * risk)[at] @ means

    def single_time_products(self, model: int, columns: Ints | None) -> Floats | float:
        """`mean_products` over the single-time buckets."""
        single_times = np.flatnonzero(self.is_single_time)
        if not len(single_times):
            return 0.0
        at_risk = np.array([(self.moments[b] + self._sums[b].moments)[model, columns] for b in single_times]).T
        dying = np.array([np.asarray(self._sums[b].event_moments)[model, columns] for b in single_times]).T
        return mean_products(at_risk, dying, np.arange(len(single_times)), self.tied[:, single_times, model])
