"""The kernels that give the deviance, its derivatives and the log-likelihood at given coefficients."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from sparkglm.arrays import Floats
from sparkglm.data.merging import Range
from sparkglm.likelihood.encoding import Batch, Kernel
from sparkglm.linalg.row_hessian import hessian_diagonal

# Of the central differences in an auxiliary parameter's logarithm.
_LOG_STEP = 1e-3


@dataclass(frozen=True)
class Derivatives:
    """The deviance at one point, with the gradient and Hessian of half of it."""

    deviance: float
    gradient: Floats
    hessian: Floats
    #: XᵀWX with R's working weights W. None if it was not asked for, or equals the Hessian.
    information: Floats | None
    pearson: float
    #: Σ W and Σ W η², which give the scale of a step.
    total_weight: float
    weighted_square: float
    weight_range: Range
    #: The deviance at the further points of the pass, such as the shorter steps of a line search.
    probes: Floats
    #: The ranges of η and of the prior weights.
    predictor_range: Range = field(default_factory=Range)
    prior_weights: Range = field(default_factory=Range)

    def pulled_back(self, change: Floats | sparse.spmatrix) -> "Derivatives":
        """With respect to θ, where β = Cθ and C is `change`: the gradient Cᵀg and the Hessian CᵀHC."""
        hessian = change.T @ (change.T @ self.hessian).T
        information = None if self.information is None else change.T @ (change.T @ self.information).T
        return replace(self, gradient=change.T @ self.gradient, hessian=hessian, information=information)


@dataclass(frozen=True)
class Differentiate(Kernel):
    """With D the deviance, r = ∂(D/2)/∂η and H = ∂²(D/2)/∂η²: the gradient Xᵀr and the Hessian XᵀHX."""

    #: (1 + probes, columns). The derivatives are at the first row.
    points: Floats
    with_information: bool

    def __call__(self, batch: Batch) -> Derivatives:
        family, y, weight = self.encoder.family, batch.observed.y, batch.weight
        etas = batch.predictor(self.points)
        deviances, gradients = family.loss(y, etas)
        deviance, eta = deviances @ weight, etas[0]
        working = weight * family.working_weights(y, eta)
        if family.canonical:
            hessian, information = batch.matrix.gram(working), None
        else:
            hessian = batch.matrix.gram(weight * family.curvature(y, eta))
            information = batch.matrix.gram(working) if self.with_information else None
        gradient, working = weight * gradients[0], hessian_diagonal(working)
        predictors = working.size // max(len(weight), 1) or 1
        # (w g)² / W is w (y − μ)² / V(μ), without the cancellation in y − μ.
        pearson = np.sum(np.where(gradient == 0, 0, gradient**2 / working)) if family.estimates_dispersion else 0.0
        return Derivatives(
            deviance[0],
            batch.matrix.transposed_times(gradient[None])[0],
            hessian,
            information,
            float(pearson),
            working.sum() / predictors,
            np.vdot(working, eta**2) / predictors,
            Range.of(working),
            deviance[1:],
            Range.of(eta),
            batch.weight_range,
        )

    @property
    def result_bytes(self) -> int:
        return self.encoder.gram_bytes * (1 + (self.with_information and not self.encoder.family.canonical))


@dataclass(frozen=True)
class ByGroup(Kernel):
    """Another kernel's result for each fold."""

    kernel: Kernel

    def __call__(self, batch: Batch) -> dict[int, Any]:
        return {group: self.kernel(rows) for group, rows in batch.by_group}

    @property
    def result_bytes(self) -> int:
        return (len(self.encoder.folds) + 2) * self.kernel.result_bytes


@dataclass(frozen=True)
class SumDeviance(Kernel):
    """The deviance and Pearson's statistic at given coefficients."""

    coefficients: Floats

    def __call__(self, batch: Batch) -> Floats:
        family = self.encoder.family
        eta = batch.predictor(self.coefficients[None])[0]
        deviance, gradient = family.loss(batch.observed.y, eta)
        if not family.estimates_dispersion:
            return np.array([deviance @ batch.weight, 0.0])
        pearson = np.where(gradient == 0, 0, gradient**2 / hessian_diagonal(family.information(eta)))
        return np.array([deviance @ batch.weight, np.sum(pearson @ batch.weight)])


@dataclass(frozen=True)
class LogLikelihood(Kernel):
    """Σ log f(y | η, dispersion)."""

    coefficients: Floats
    dispersion: float

    def __call__(self, batch: Batch) -> float:
        eta = batch.predictor(self.coefficients[None])[0]
        return float(self.encoder.family.log_density(batch.observed, eta, self.dispersion).sum())


@dataclass(frozen=True)
class TryAuxiliary(Kernel):
    """The log-likelihood at each trial value of the family's own parameters, such as θ or the Tweedie power."""

    coefficients: Floats
    trials: tuple[dict[str, float], ...]

    def __call__(self, batch: Batch) -> Floats:
        eta = batch.predictor(self.coefficients[None])[0]
        return np.array([self.encoder.family.trial_density(batch.observed, eta, t).sum() for t in self.trials])


@dataclass(frozen=True)
class AuxiliaryDerivatives:
    """Minus the log-likelihood, with its derivatives in the logarithm of one auxiliary parameter."""

    value: float
    slope: float
    #: The slope's own derivatives: in each coefficient, and then in that logarithm.
    hessian_row: Floats


@dataclass(frozen=True)
class DifferentiateAuxiliary(Kernel):
    """For a family with no dispersion, and its positive parameter `name`."""

    coefficients: Floats
    name: str

    def __call__(self, batch: Batch) -> AuxiliaryDerivatives:
        family, rows = self.encoder.family, batch.observed
        eta = batch.predictor(self.coefficients[None])[0]
        trials = [{self.name: getattr(family, self.name) * np.exp(step)} for step in (-_LOG_STEP, 0, _LOG_STEP)]
        below, value, above = (-family.trial_density(rows, eta, trial).sum() for trial in trials)
        lower, upper = (family.with_fields(**trial).loss(rows.y, eta)[1] for trial in trials[::2])
        across = batch.matrix.transposed_times((batch.weight * (upper - lower))[None])[0] / (2 * _LOG_STEP)
        own = (below - 2 * value + above) / _LOG_STEP**2
        return AuxiliaryDerivatives(value, (above - below) / (2 * _LOG_STEP), np.r_[across, own])
