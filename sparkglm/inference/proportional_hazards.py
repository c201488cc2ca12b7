"""The test of proportional hazards (Grambsch and Therneau, 1994): the score test for adding columns x g(t).

With V(t) the information that the events at t give, the old and the new columns have the information Σ gᵏ V for
k = 0, 1 and 2, and the scores Σ gᵏ w (x − a) for k = 0 and 1.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from sparkglm.arrays import Floats
from sparkglm.data.layout import STOP
from sparkglm.data.merging import Range
from sparkglm.data.plans import Plan, ask
from sparkglm.errors import DataError, SparkGLMError
from sparkglm.inference.requirements import require_no_active_bounds
from sparkglm.inference.wald import chi_square_or_f
from sparkglm.likelihood.cox.event_times import RiskSetEncoder, RiskSets, RunningSum, event_times
from sparkglm.likelihood.cox.time_scales import TimeScale, time_scale
from sparkglm.model.fitted import Fitted
from sparkglm.problem.problem import Problem

GLOBAL = "GLOBAL"
# New columns with a smaller share of information of their own are combinations of the old ones.
_LEAST_SHARE = 1e-10


@dataclass(frozen=True)
class _DescribeScale:
    """Over the events: their number, the sum of g, and the range of their times."""

    encoder: RiskSetEncoder
    scale: TimeScale
    result_bytes = 32

    def __call__(self, batch: RiskSets | None) -> tuple[int, float, Range] | None:
        if batch is None:
            return None
        at = batch.events > 0
        return int(at.sum()), float(self.scale(batch.chunk)[at].sum()), Range.of(batch.times[batch.share > 0])


@dataclass(frozen=True)
class _ScaledHazard:
    """The increments of Σ gᵏ × the hazard. Centring g changes no test, and keeps the digits of times such as dates."""

    scale: TimeScale
    center: float

    def powers(self, sets: RiskSets) -> Floats:
        """(3, times)."""
        g = np.where(sets.hazard > 0, self.scale(sets.chunk)[sets.starts] - self.center, 0)
        return np.array([np.ones(len(g)), g, g**2])

    def __call__(self, sets: RiskSets) -> Floats:
        return self.powers(sets) * sets.share * sets.hazard


@dataclass(frozen=True)
class _ScoreAndInformation:
    encoder: RiskSetEncoder
    scaled: _ScaledHazard
    hazard: RunningSum

    def __call__(self, batch: RiskSets | None) -> tuple[Floats, Floats] | None:
        if batch is None:
            return None
        powers, at, x = self.scaled.powers(batch), batch.index, batch.columns
        expected = batch.risk * self.hazard(batch)[:, at] - batch.dying * (powers * batch.escaped)[:, at]
        information = [
            (x * weights) @ x.T
            - (batch.mean_hazard * g) @ batch.moments.T
            + (batch.mean_escaped * g) @ batch.event_moments.T
            for weights, g in zip(expected, powers * batch.share, strict=True)
        ]
        return (powers[:2, at] * batch.events) @ (x - batch.means[:, at]).T, np.array(information)

    @property
    def result_bytes(self) -> int:
        return 24 * self.encoder.width**2


def check_testable(fitted: Fitted) -> None:
    if fitted.covariance is None:
        raise SparkGLMError(f"The test of proportional hazards needs a maximum likelihood. {fitted.why_no_errors()}")
    if fitted.smooths:
        raise SparkGLMError(
            "The test of proportional hazards does not allow for a smooth's penalty. Test a GLM with a polynomial in "
            "its place, or plot the scaledSchoenfeldResidual of survivalResiduals."
        )
    if fitted.aliased.all():
        raise SparkGLMError("The model has no coefficients whose hazards could be tested. Add a predictor.")
    require_no_active_bounds(fitted, "The model")


def proportional_hazards(fitted: Fitted, problem: Problem, transform: str) -> list[tuple[str, float, float, float]]:
    """For each term and then for all of them: the name, the degrees of freedom, χ² and its p-value."""
    basis, kept = fitted.require_covariance().basis, ~fitted.aliased
    encoder = replace(problem.training, basis=basis)

    def sums(scale: TimeScale) -> Plan[tuple[Floats, Floats]]:
        times = yield from event_times(encoder, basis.to_working(fitted.coefficients))
        count, total, span = yield from ask(_DescribeScale(times.encoder, scale))
        _check_times(span, encoder.layout.having(STOP)[0].name, transform)
        scaled = _ScaledHazard(scale, total / count)
        return (yield from ask(_ScoreAndInformation(times.encoder, scaled, (yield from times.running_sum(scaled)))))

    with time_scale(problem.source, encoder, transform) as (source, scale):
        scores, information = source.run(sums(scale))
    old, cross, new = information[:, kept][:, :, kept]
    unit = 1 / np.sqrt(np.diag(old))
    slopes = np.linalg.solve(old * np.outer(unit, unit), cross * unit[:, None]) * unit[:, None]
    score, variance = scores[1, kept] - scores[0, kept] @ slopes, new - cross @ slopes

    def test(name: str, columns: Floats) -> tuple[str, float, float, float]:
        value = _score_test(score @ columns, columns.T @ variance @ columns, columns.T @ new @ columns)
        return name, columns.shape[1], *chi_square_or_f(value, columns.shape[1], None)

    # The user's columns, as combinations of the working ones.
    users = basis.to_working(np.eye(len(kept))).reshape(len(kept), -1)[kept]
    terms = [(term.name, fitted.family.coef_layout.positions(span)) for term, span in fitted.design.placed_terms]
    return [*(test(name, users[:, own][:, kept[own]]) for name, own in terms), test(GLOBAL, np.eye(len(score)))]


def _check_times(span: Range, name: str, transform: str) -> None:
    if span.low == span.high:
        raise DataError(f'Every event is at the time {span.low:g}, so no effect can vary with time. Check "{name}".')
    if transform == "log" and span.low <= 0:
        raise DataError(f'transform="log" needs positive times, but "{name}" has an event at {span.low:g}. Use "km".')


def _score_test(score: Floats, variance: Floats, whole: Floats) -> float:
    """Uᵀ V⁻¹ U. NaN if V is singular beside `whole`, the information before the old columns took their part."""
    if not len(score):
        return np.nan
    try:
        shares, directions = linalg.eigh(variance, whole)
    except linalg.LinAlgError:
        return np.nan
    return float(np.sum((score @ directions) ** 2 / shares)) if shares[0] > _LEAST_SHARE else np.nan
