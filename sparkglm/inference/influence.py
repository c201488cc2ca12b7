"""Each row's residuals, and its influence on the fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.families.base import Family, Observed, scalar_weights
from sparkglm.inference.inverse_hessian import InverseHessian
from sparkglm.likelihood.encoding import Batch, Kernel
from sparkglm.linalg.row_hessian import RowHessian

# R takes a leverage this near 1 as 1: such a row alone decides a coefficient.
_FULL_LEVERAGE = 1 - 1e-10


@dataclass(frozen=True)
class _FittedRows:
    """A row with a frequency gets the values of one of its repeats."""

    family: Family
    observed: Observed
    eta: Floats
    #: A: the variance of each row's η for a dispersion of 1, (rows,) or (predictors, predictors, rows).
    variances: Floats | float = np.nan

    @cached_property
    def _loss(self) -> tuple[Floats, Floats]:
        return self.family.loss(self.observed.y, self.eta)

    @cached_property
    def response(self) -> Floats:
        """y − μ."""
        return self.observed.y - self.family.mean(self.eta)


class Influence(_FittedRows):
    """Residuals and leverage, each (rows,)."""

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
        return np.sign(self.working) * np.where(self.family.link.slope(self.eta) < 0, -1, 1) * sizes

    @cached_property
    def leverage(self) -> Floats:
        """h = W xᵀ(XᵀWX)⁻¹x, with W the row's working weight."""
        return self.observed.row_weight * self._information * self.variances

    @cached_property
    def one_minus_leverage(self) -> Floats:
        """NaN where leaving the row out would leave a coefficient unknown."""
        return np.where(self.leverage < _FULL_LEVERAGE, 1 - self.leverage, np.nan)

    @cached_property
    def step(self) -> Floats:
        """u = g / (1 − h), with g the row's gradient in η. Without the row, one scoring step moves β by C x u."""
        return self.observed.row_weight * self._loss[1] / self.one_minus_leverage

    @property
    def moved(self) -> Floats:
        """How far that step moves the row's own η."""
        return self.variances * self.step


class JointInfluence(_FittedRows):
    """`Influence` for several predictors. y is (outcomes, rows), and η is (predictors, rows)."""

    @property
    def working(self) -> Floats:
        """For several responses, whose link is the identity."""
        return self.response

    @property
    def pearson(self) -> Floats:
        """(y − μ) √w over √μ for each class, or over each response's unit; for one mean, over √V."""
        if self.family.response.has_one_mean:
            scale = np.sqrt(self.family.variance_at(self.eta))
        else:
            has_classes = self.family.response.has_classes
            scale = np.sqrt(self.family.mean(self.eta)) if has_classes else self.family.units[:, None]
        return np.sqrt(self.observed.row_weight) * np.where(self.response == 0, 0, self.response / scale)

    @property
    def deviance(self) -> Floats:
        """√(w d(y, μ)): signed for one mean, and unsigned for classes. Several responses each have their own."""
        if self.family.response.size > 1:
            return self.pearson
        size = np.sqrt(self.observed.row_weight * np.maximum(self._loss[0], 0))
        return np.where(self.response < 0, -size, size) if self.family.response.has_one_mean else size

    @cached_property
    def _hat(self) -> Floats:
        """W A, (rows, predictors, predictors), with W the row's curvature."""
        curvature = self.observed.row_weight * self.family.working_weights(self.observed.y, self.eta)
        assert isinstance(curvature, RowHessian)
        count, rows = self.eta.shape
        weights = np.zeros((rows, count, count))
        for i in range(count):
            for j in range(i + 1):
                if (entry := curvature.entry(i, j)) is not None:
                    weights[:, i, j] = weights[:, j, i] = entry
        return weights @ np.transpose(self.variances)

    @property
    def leverage(self) -> Floats:
        """tr(W A); for several responses, the mean of theirs."""
        return np.einsum("nkk->n", self._hat) / self.family.response.size

    @cached_property
    def step(self) -> Floats:
        """u = (I − W A)⁻¹ g. NaN where leaving the row out would leave a coefficient unknown."""
        hat, gradient = self._hat, self.observed.row_weight * self._loss[1]
        known = np.isfinite(hat.sum(axis=(1, 2)))
        # The eigenvalues lie in [0, 1], so none exceeds the trace.
        in_doubt = known & (np.einsum("nkk->n", hat) >= _FULL_LEVERAGE)
        known[in_doubt] = np.linalg.eigvals(hat[in_doubt]).real.max(axis=1) < _FULL_LEVERAGE
        step = np.full(gradient.shape, np.nan)
        step[:, known] = np.linalg.solve(np.eye(len(gradient)) - hat[known], gradient.T[known, :, None])[..., 0].T
        return step

    @property
    def moved(self) -> Floats:
        """A u."""
        return np.einsum("ijn,jn->in", self.variances, self.step)


def influence_of(
    family: Family, observed: Observed, eta: Floats, variances: Floats | float
) -> Influence | JointInfluence:
    return (JointInfluence if family.coef_layout.has_axis else Influence)(family, observed, eta, variances)


@dataclass(frozen=True)
class LeaveOneOut(Kernel):
    """The leave-one-out deviance, the total weight, and the number of rows for which it is undefined."""

    coefficients: Floats
    #: In the encoder's basis.
    inverse: InverseHessian

    def __call__(self, batch: Batch) -> Floats:
        family, y, weight = self.encoder.family, batch.observed.y, batch.weight
        eta = batch.predictor(self.coefficients[None])[0]
        rows = influence_of(family, batch.observed, eta, self.inverse.variances(batch.matrix.plain))
        without = family.loss(y, eta + rows.moved)[0]
        return np.array([without @ weight, weight.sum(), np.count_nonzero(~np.isfinite(without))])
