"""The metrics' sums from Newton's last pass, which saves them a pass of their own.

The coefficients take one more step after that pass. If it is within the tolerance of a fit, the sums stand. If it is a
little longer, as when the sample lets the solver end a pass early, they are brought up to date on the driver.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from sparkglm.arrays import Floats
from sparkglm.data.plans import Plan, ask, together
from sparkglm.data.sampling import row_budget
from sparkglm.likelihood.encoding import Batch, Kernel
from sparkglm.metrics.kernels import TRAINING
from sparkglm.metrics.of_fit import sum_metrics
from sparkglm.metrics.sums import MetricSums
from sparkglm.model.fitted import Fitted
from sparkglm.problem.problem import Problem

# Twice the default tolerance.
_NEAR = 2e-7
# Binned ranks are kept as they are. A step this short is lost in their stated error bounds.
_UPDATABLE = 5e-5
# A row is borderline if its probability is this near the threshold. The step may move one by a fraction of that.
_MARGIN, _LONGEST_MOVE = 2.5e-4, 1 / 4


@dataclass(frozen=True)
class Borderline:
    """The rows that the step could take across the threshold. Each part is (X, η, y, w)."""

    parts: tuple[tuple[sparse.csr_matrix, Floats, Floats, Floats], ...] = ()
    overflowed: bool = False

    def merge(self, other: Borderline) -> Borderline:
        return (
            Borderline(overflowed=True) if self.overflowed or other.overflowed else Borderline(self.parts + other.parts)
        )


@dataclass(frozen=True)
class FindBorderline(Kernel):
    coefficients: Floats
    threshold: float
    #: The most that it may take of a batch's rows.
    share: float

    def __call__(self, batch: Batch) -> Borderline:
        eta, link = batch.predictor(self.coefficients[None])[0], self.encoder.family.link
        low, high = np.sort(link.link(np.clip(self.threshold + np.array([-_MARGIN, _MARGIN]), 0, 1)))
        rows = np.flatnonzero((eta >= low) & (eta <= high))
        if not 0 < len(rows) <= math.ceil(self.share * len(eta)):
            return Borderline(overflowed=len(rows) > 0)
        matrix = batch.matrix.plain.take(rows).sparse()
        return Borderline(((matrix, eta[rows], batch.observed.y[rows], batch.weight[rows]),))


class LastPassMetrics:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._last: tuple[Floats, dict[Any, Any], Borderline | None] | None = None

    def attached(self) -> Problem:
        """The problem, set to sum the metrics in its last pass. With folds, that pass lacks some of the models."""
        problem = self._problem
        applies = problem.settings.computes_metrics and not problem.encoder.folds
        return replace(problem, on_last_pass=self._take) if applies else problem

    def _take(self, coefficients: Floats) -> Plan[None]:
        encoder = self._problem.encoder
        point = encoder.basis.to_working(coefficients)
        sums = sum_metrics(encoder, point[None], self._problem.settings.threshold)
        found, borderline = yield from together(sums, self._borderline(point))
        self._last = point, found, borderline

    def _borderline(self, point: Floats) -> Plan[Borderline | None]:
        """They count against `driverRows`, beside the sample. A checkpoint must hold no rows."""
        problem, settings = self._problem, self._problem.settings
        if not (problem.sample and problem.encoder.family.response.has_threshold) or settings.checkpoint:
            return None
        room = row_budget(settings.driver_rows, problem.profile) - problem.sample.rows
        kernel = FindBorderline(problem.encoder, point, settings.threshold, room / problem.source.rows)
        return (yield from ask(kernel)) if room > 0 else None

    def of(self, fitted: Fitted) -> dict[Any, Any] | None:
        """The sums at the model's coefficients, or None if they take a pass."""
        if self._last is None:
            return None
        (point, found, borderline), encoder = self._last, self._problem.encoder
        scales = np.where(encoder.indicators, 1, encoder.family.coef_layout.expand(fitted.deviations))
        unit = np.max(np.abs(point) * scales) if encoder.family.link.has_units else 1
        step = encoder.basis.to_working(fitted.coefficients) - point
        gap, sums = np.max(np.abs(step) * scales), found.get(TRAINING)
        if gap <= _NEAR * unit:
            return found
        is_binned = isinstance(sums, MetricSums) and sums.by_prediction and sums.by_prediction.shift
        if not (gap <= _UPDATABLE * unit and is_binned and len(found) == 1 and fitted.family == encoder.family):
            return None
        sums = found[TRAINING]
        if sums.confusion is not None:
            if borderline is None or (change := self._change_in_confusion(borderline, step)) is None:
                return None
            sums = replace(sums, confusion=sums.confusion + change)
        return {TRAINING: self._with_errors_after(sums, point, step)}

    def _change_in_confusion(self, borderline: Borderline, step: Floats) -> Floats | None:
        """None if the step could take other rows across the threshold."""
        if not borderline.parts:
            return None if borderline.overflowed else np.zeros((2, 2))
        matrices, *columns = zip(*borderline.parts, strict=True)
        (eta, y, weight), family = map(np.concatenate, columns), self._problem.encoder.family
        before, after = family.mean(eta), family.mean(eta + np.concatenate([matrix @ step for matrix in matrices]))
        if np.abs(after - before).max() > _LONGEST_MOVE * _MARGIN:
            return None
        threshold = self._problem.settings.threshold
        crossed = weight * ((after > threshold).astype(float) - (before > threshold))
        return np.outer([crossed @ (1 - y), crossed @ y], [-1, 1])

    def _with_errors_after(self, sums: MetricSums, point: Floats, step: Floats) -> MetricSums:
        """They change as the sample's do. The deviance is at its least, so the step does not change it."""
        problem = self._problem
        assert problem.sample is not None
        before, after = problem.sample.run(ask(SumErrors(problem.encoder, np.array([point, point + step])))).T
        squared, absolute = np.divide(after, before, out=np.ones(2), where=before > 0)
        return replace(sums, squared_error=sums.squared_error * squared, absolute_error=sums.absolute_error * absolute)


@dataclass(frozen=True)
class SumErrors(Kernel):
    """Σ w (y − μ)² and Σ w |y − μ|, (2, points)."""

    points: Floats

    def __call__(self, batch: Batch) -> Floats:
        errors = np.abs(batch.observed.y - self.encoder.family.mean(batch.predictor(self.points)))
        return np.array([errors**2 @ batch.weight, errors @ batch.weight])
