"""The kernels of a Newton fit."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.merging import Range
from sparkglm.families.responses.base import Center
from sparkglm.likelihood.encoding import Batch, Kernel
from sparkglm.linalg.blocks import DenseBlock
from sparkglm.linalg.coefficient_layout import own_weights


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
    #: The deviance at each of the other points.
    probes: Floats
    #: The ranges of η and of the rows' own weights.
    predictor_range: Range = field(default_factory=Range)
    prior_weights: Range = field(default_factory=Range)

    def pulled_back(self, change: Any) -> "Derivatives":
        """With respect to θ, where the coefficients are `change` θ."""
        hessian = change.T @ (change.T @ self.hessian).T
        information = None if self.information is None else change.T @ (change.T @ self.information).T
        return replace(self, gradient=change.T @ self.gradient, hessian=hessian, information=information)


@dataclass(frozen=True)
class Differentiate(Kernel):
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
        gradient, working = weight * gradients[0], own_weights(working)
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
            Range.of(weight),
        )

    @property
    def result_bytes(self) -> int:
        return self.encoder.gram_bytes * (1 + (self.with_information and not self.encoder.family.canonical))


@dataclass(frozen=True)
class LeastSquares:
    information: Floats
    #: XᵀWz, (2, columns): for the working response, and for the constant mean.
    targets: Floats
    weight_range: Range


@dataclass(frozen=True)
class FirstStep(Kernel):
    """Weighted least squares about a mean near each row's own label, which needs no coefficients."""

    center: Center

    def __call__(self, batch: Batch) -> LeastSquares:
        family, observed = self.encoder.family, batch.observed
        eta = family.link.link(family.starting_mean(observed.y, observed.row_weight, float(self.center)))
        constant = family.link.link(np.full(1, self.center))
        eta = np.where(np.isfinite(eta), eta, constant)
        working = batch.weight * family.information(eta)
        offset = 0.0 if batch.offset is None else batch.offset
        pull = batch.weight * family.loss(observed.y, eta)[1]
        targets = np.stack([working * (eta - offset) - pull, working * (constant - offset)])
        return LeastSquares(batch.matrix.gram(working), batch.matrix.transposed_times(targets), Range.of(working))

    @property
    def result_bytes(self) -> int:
        return self.encoder.gram_bytes


@dataclass(frozen=True)
class PlainGram(Kernel):
    """XᵀWX of the design's columns under the rows' own weights, and the range of those."""

    def __call__(self, batch: Batch) -> tuple[Floats, Range]:
        return batch.matrix.plain.gram(batch.weight), Range.of(batch.weight[batch.weight > 0])

    @property
    def result_bytes(self) -> int:
        return 8 * self.encoder.design.width**2


@dataclass(frozen=True)
class Totals:
    """What a model's rows sum to, whatever its coefficients."""

    rows: int
    #: Rows, each counted as often as its frequency says.
    count: float
    weight: float
    #: Σ w y.
    label_sum: Floats
    likelihood_sums: Floats
    #: Σ w x and Σ w x² of each working column.
    sums: Floats
    squares: Floats

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and population variance of each working column. A variance within rounding of zero is zero."""
        means, squares = self.sums / self.weight, self.squares / self.weight
        variances = squares - means**2
        return means, np.where(variances > 1e-12 * squares, variances, 0)


@dataclass(frozen=True)
class Total(Kernel):
    def __call__(self, batch: Batch) -> Totals:
        weights = batch.weight[None]
        return Totals(
            int(np.count_nonzero(batch.observed.frequency)),
            batch.observed.frequency.sum(),
            weights.sum(),
            batch.observed.y @ batch.weight,
            self.encoder.family.likelihood_sums(batch.observed),
            batch.matrix.plain.transposed_times(weights)[0],
            batch.matrix.plain.squares(weights)[0],
        )


@dataclass(frozen=True)
class CountLevels(Kernel):
    """For a design of one factor: (3, levels), the count, the weight and the weighted sum of the labels."""

    def __call__(self, batch: Batch) -> Floats:
        rows = batch.observed
        return batch.matrix.transposed_times(np.stack([rows.frequency, batch.weight, batch.weight * rows.y]))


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
class SumBases(Kernel):
    """For each term, all of them dense: its columns' sums, and the range of its rows' absolute sums."""

    def __call__(self, batch: Batch) -> list[tuple[Floats, Range]]:
        block, frequency = batch.matrix.plain.parts[0][0], batch.observed.frequency
        assert isinstance(block, DenseBlock)
        values = block.values
        return [(values[s] @ frequency, Range.of(np.abs(values[s]).sum(axis=0))) for s in self.encoder.design.spans]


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
        pearson = np.where(gradient == 0, 0, gradient**2 / own_weights(family.information(eta)))
        return np.array([deviance @ batch.weight, np.sum(pearson @ batch.weight)])


@dataclass(frozen=True)
class LogLikelihood(Kernel):
    coefficients: Floats
    dispersion: float

    def __call__(self, batch: Batch) -> float:
        eta = batch.predictor(self.coefficients[None])[0]
        return float(self.encoder.family.log_density(batch.observed, eta, self.dispersion).sum())


@dataclass(frozen=True)
class TryAuxiliary(Kernel):
    """The log-likelihood at each of some values of the family's own parameters."""

    coefficients: Floats
    trials: tuple[dict[str, float], ...]

    def __call__(self, batch: Batch) -> Floats:
        eta = batch.predictor(self.coefficients[None])[0]
        return np.array([self.encoder.family.trial_density(batch.observed, eta, t).sum() for t in self.trials])
