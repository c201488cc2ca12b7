"""Each row's residuals, its influence on the fit, and the confidence interval of its prediction."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.columns import Chunk, rows_where
from sparkglm.data.layout import PREDICTOR, VALIDATION
from sparkglm.data.profile import read_chunk
from sparkglm.families.base import Family, Observed, scalar_weights
from sparkglm.likelihood.encoding import Batch, Encoder, Kernel
from sparkglm.linalg.matrix import Matrix
from sparkglm.model.covariance import Covariance
from sparkglm.model.scoring import Scoring

RESIDUALS = ("devianceResidual", "pearsonResidual", "workingResidual", "responseResidual")
INFLUENCE = ("leverage", "cooksDistance", "looPrediction")
#: These need no label.
INTERVALS = ("linkStdError", "predictionLower", "predictionUpper")
# R takes a leverage this near 1 as 1: such a row alone decides a coefficient.
_FULL_LEVERAGE = 1 - 1e-10


@dataclass(frozen=True)
class Influence:
    """Residuals and leverage, each (rows,). A row with a frequency gets the values of one of its repeats."""

    family: Family
    observed: Observed
    eta: Floats
    #: The variance of each η under the model, for a dispersion of 1.
    variances: Floats | float = np.nan

    @cached_property
    def _loss(self) -> tuple[Floats, Floats]:
        return self.family.loss(self.observed.y, self.eta)

    @cached_property
    def _information(self) -> Floats:
        return scalar_weights(self.family.information(self.eta))

    @cached_property
    def working(self) -> Floats:
        """(y − μ) dη/dμ."""
        return -self._loss[1] / self._information

    @cached_property
    def pearson(self) -> Floats:
        """(y − μ) √(w / V(μ))."""
        return self._signed(np.abs(self.working) * np.sqrt(self.observed.row_weight * self._information))

    @property
    def deviance(self) -> Floats:
        """sign(y − μ) √(w d(y, μ))."""
        return self._signed(np.sqrt(self.observed.row_weight * np.maximum(self._loss[0], 0)))

    def _signed(self, sizes: Floats) -> Floats:
        return np.sign(self.working * self.family.link.slope(self.eta)) * sizes

    @cached_property
    def leverage(self) -> Floats:
        """h = W xᵀ(XᵀWX)⁻¹x, with W the row's working weight."""
        return self.observed.row_weight * self._information * self.variances

    @cached_property
    def one_minus_leverage(self) -> Floats:
        """NaN where leaving the row out would leave a coefficient unknown."""
        return np.where(self.leverage < _FULL_LEVERAGE, 1 - self.leverage, np.nan)

    @property
    def leave_one_out_eta(self) -> Floats:
        """η − h / (1 − h) × the working residual: one scoring step from the fit, with the row left out."""
        return self.eta - self.leverage / self.one_minus_leverage * self.working


@dataclass(frozen=True)
class Diagnose:
    """(rows, 1 + columns): η and then the named columns."""

    columns: tuple[str, ...]
    scoring: Scoring
    encoder: Encoder
    covariance: Covariance | None
    dispersion: float
    edf: float
    #: The multiple of the standard error that the bounds lie at.
    quantile: float
    #: What `prior` added to the intercept after the fit.
    shift: float

    @np.errstate(all="ignore")
    def __call__(self, arrays: Sequence[Any], size: int) -> Floats:
        chunk, wanted = read_chunk(self.encoder.layout, arrays, size), set(self.columns)
        eta, found = self.scoring.predictor(chunk), dict[str, Floats]()
        matrix = None
        if self.covariance is not None:
            basis = self.covariance.basis
            matrix = basis.refine(self.encoder.design.matrix(chunk, basis.shift, self.scoring.handle_unseen == "mode"))
            if wanted.intersection(INTERVALS):
                found |= self._intervals(eta, np.sqrt(self.covariance.row_variances(matrix)))
        if wanted.difference(INTERVALS):
            found |= self._labelled(chunk, eta - self.shift, matrix if wanted.intersection(INFLUENCE) else None)
        return np.stack([eta, *(found[name] for name in self.columns)], axis=1)

    def _labelled(self, chunk: Chunk, eta: Floats, matrix: Matrix | None) -> dict[str, Floats]:
        family, observed = self.encoder.family, self.encoder.observed(chunk)
        variances = np.full(chunk.size, np.nan)
        if self.covariance is not None and matrix is not None:
            # A row that the fit did not count has no influence on it.
            counted = (observed.frequency != 0) * np.where(np.isnan(observed.y), np.nan, 1)
            for column in self.encoder.layout.having(VALIDATION):
                counted *= chunk.columns[column.key] == 0
            for column in self.encoder.layout.having(PREDICTOR):
                if column not in self.scoring.layout.inputs:
                    counted *= ~rows_where(chunk.columns[column.key], np.isnan)
            variances = counted * self.covariance.model_based.row_variances(matrix) / self.dispersion
        rows = Influence(family, observed, eta, variances)
        residuals = (rows.deviance, rows.pearson, rows.working, observed.y - family.mean(eta))
        cooks = (rows.pearson / rows.one_minus_leverage) ** 2 * rows.leverage / (self.dispersion * self.edf)
        influence = (rows.leverage, cooks, family.mean(rows.leave_one_out_eta + self.shift))
        return dict(zip(RESIDUALS + INFLUENCE, residuals + influence, strict=True))

    def _intervals(self, eta: Floats, error: Floats) -> dict[str, Floats]:
        family, bounds = self.encoder.family, []
        mean, rising = family.mean(eta), np.sign(family.link.slope(eta))
        for side, edge in ((-1, family.domain.low), (1, family.domain.high)):
            far = eta + side * np.where(rising < 0, -1, 1) * self.quantile * error
            bound = family.mean(far)
            # An interval in η may pass the point where the link's inverse changes direction or is infinite.
            passed = ~(side * (bound - mean) >= 0) | (family.link.slope(far) * rising < 0)
            bounds.append(np.where(passed & ~np.isnan(far), edge, bound.clip(family.domain.low, family.domain.high)))
        return dict(zip(INTERVALS, (error, *bounds), strict=True))


@dataclass(frozen=True)
class LeaveOneOut(Kernel):
    """The leave-one-out deviance, the total weight, and the number of rows for which it is undefined."""

    coefficients: Floats
    #: For a dispersion of 1, in the encoder's basis.
    covariance: Covariance

    def __call__(self, batch: Batch) -> Floats:
        family, y, weight = self.encoder.family, batch.observed.y, batch.weight
        eta = batch.predictor(self.coefficients[None])[0]
        rows = Influence(family, batch.observed, eta, self.covariance.row_variances(batch.matrix.plain))
        without = family.loss(y, rows.leave_one_out_eta)[0]
        return np.array([without @ weight, weight.sum(), np.count_nonzero(~np.isfinite(without))])
