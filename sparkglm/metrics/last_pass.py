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
# The share of the deviance by which the step may lower it. That is the size of the terms that an update leaves out.
_SECOND_ORDER = 1e-8
# A row is borderline if its η is this near the threshold's. The step may move one by a fraction of that.
_MARGIN, _LONGEST_MOVE = 1e-3, 1 / 4
# Each batch must keep to its share of this, so the whole seldom comes near it.
_BORDERLINE_BYTES = 48 << 20


@dataclass(frozen=True)
class Borderline:
    """The rows that a step could take across the threshold. Each part is (X, η, y, w)."""

    parts: tuple[tuple[sparse.csr_matrix, Floats, Floats, Floats], ...] = ()
    overflowed: bool = False

    def merge(self, other: Borderline) -> Borderline:
        overflowed = self.overflowed or other.overflowed
        return Borderline(() if overflowed else self.parts + other.parts, overflowed)


@dataclass(frozen=True)
class Sensitivity:
    """How the metrics' sums change with the coefficients."""

    #: Of Σ w (y − μ)² and Σ w |y − μ|, (2, columns).
    gradients: Floats
    borderline: Borderline


@dataclass(frozen=True)
class FindSensitivity(Kernel):
    coefficients: Floats
    threshold: float
    #: The most that may be borderline of a batch's rows.
    share: float

    def __call__(self, batch: Batch) -> Sensitivity:
        family, eta = self.encoder.family, batch.predictor(self.coefficients[None])[0]
        errors, slopes = family.mean(eta) - batch.observed.y, batch.weight * family.link.slope(eta)
        gradients = batch.matrix.transposed_times(np.array([2 * errors, np.sign(errors)]) * slopes)
        return Sensitivity(gradients, self._borderline(batch, eta) if family.response.has_threshold else Borderline())

    def _borderline(self, batch: Batch, eta: Floats) -> Borderline:
        rows = np.flatnonzero(np.abs(eta - self.encoder.family.link.link(np.array([self.threshold]))) <= _MARGIN)
        if not 0 < len(rows) <= math.ceil(self.share * len(eta)):
            return Borderline(overflowed=len(rows) > 0)
        matrix = batch.matrix.plain.take(rows).sparse()
        return Borderline(((matrix, eta[rows], batch.observed.y[rows], batch.weight[rows]),))


class LastPassMetrics:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._last: tuple[Floats, dict[Any, Any], Sensitivity | None] | None = None

    def attached(self) -> Problem:
        """The problem, set to sum the metrics in its last pass. With folds, that pass lacks some of the models."""
        problem = self._problem
        applies = problem.settings.computes_metrics and not problem.encoder.folds
        return replace(problem, on_last_pass=self._take) if applies else problem

    def _take(self, coefficients: Floats) -> Plan[None]:
        encoder = self._problem.encoder
        point = encoder.basis.to_working(coefficients)
        sums = sum_metrics(encoder, point[None], self._problem.settings.threshold)
        found, sensitivity = yield from together(sums, self._sensitivity(point))
        self._last = point, found, sensitivity

    def _sensitivity(self, point: Floats) -> Plan[Sensitivity | None]:
        """Borderline rows count against `driverRows`, beside the sample. A checkpoint must hold no rows."""
        problem, settings, encoder = self._problem, self._problem.settings, self._problem.encoder
        if not (problem.sample and encoder.family.starts_from_labels) or settings.holdout.validation:
            return None
        room = 0 if settings.checkpoint else row_budget(settings.driver_rows, problem.profile) - problem.sample.rows
        room = min(max(room, 0), _BORDERLINE_BYTES // (12 * encoder.dense_width))
        return (yield from ask(FindSensitivity(encoder, point, settings.threshold, room / problem.source.rows)))

    def of(self, fitted: Fitted) -> dict[Any, Any] | None:
        """The sums at the model's coefficients, or None if they take a pass."""
        if self._last is None:
            return None
        (point, found, sensitivity), encoder = self._last, self._problem.encoder
        sums, deviance = found[TRAINING], fitted.goodness.deviance
        if not abs(sums.deviance - deviance) <= _SECOND_ORDER * deviance:
            return None
        scales = np.where(encoder.indicators, 1, encoder.family.coef_layout.expand(fitted.deviations))
        unit = np.max(np.abs(point) * scales, initial=0) if encoder.family.link.has_units else 1
        step = encoder.basis.to_working(fitted.coefficients) - point
        gap = np.max(np.abs(step) * scales, initial=0)
        is_near = gap <= _NEAR * unit
        may_update = sensitivity and (is_near or (gap <= _UPDATABLE * unit and sums.by_prediction.shift))
        if may_update and sensitivity and (updated := self._updated(sums, sensitivity, step)):
            return {TRAINING: updated}
        return found if is_near else None

    def _updated(self, sums: MetricSums, sensitivity: Sensitivity, step: Floats) -> MetricSums | None:
        """None if the step could take a row across the threshold that is not among the borderline ones."""
        squared, absolute = sensitivity.gradients @ step
        sums = replace(sums, squared_error=sums.squared_error + squared, absolute_error=sums.absolute_error + absolute)
        if not sensitivity.borderline.parts:
            return None if sensitivity.borderline.overflowed else sums
        matrices, *columns = zip(*sensitivity.borderline.parts, strict=True)
        (eta, y, weight), moves = map(np.concatenate, columns), np.concatenate([matrix @ step for matrix in matrices])
        if np.abs(moves).max() > _LONGEST_MOVE * _MARGIN:
            return None
        family, threshold = self._problem.encoder.family, self._problem.settings.threshold
        crossed = weight * ((family.mean(eta + moves) > threshold).astype(float) - (family.mean(eta) > threshold))
        return replace(sums, confusion=sums.confusion + np.outer([crossed @ (1 - y), crossed @ y], [-1, 1]))
