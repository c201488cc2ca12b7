"""Zero-inflated and hurdle families. η is (…, 2, rows): the log of the count part's mean, then the zero part's logit.

The count part is another family, whose unit deviance at a label of zero is −2 log P(0).
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy import special

from sparkglm.arrays import Floats
from sparkglm.data.domain import NON_NEGATIVE, WHOLE, Domain
from sparkglm.errors import ParamError
from sparkglm.expressions.dialects import Dialect
from sparkglm.families.base import AuxiliaryParameter, Family, Observed, scalar_weights
from sparkglm.families.links import Link, Log
from sparkglm.families.links_sql import truncated_mean
from sparkglm.families.power import Gamma, Poisson
from sparkglm.families.responses.base import MeanLabel
from sparkglm.families.responses.two_parts import TwoParts
from sparkglm.linalg.row_hessian import RowHessian

# At this log mean, a count that is known to be positive is 1 to within rounding.
_LEAST_LOG_MEAN = -40.0
# From a small θ, the count part would explain every zero and the zero part would run off.
_FIRST_THETA = 5.0


def _split(eta: Floats) -> tuple[Floats, Floats]:
    return eta[..., 0, :], eta[..., 1, :]


def _logistic_loss(happened: Floats, logit: Floats) -> tuple[Floats, Floats]:
    """−log P(happened), and its derivative."""
    sign = np.where(happened, -1.0, 1.0)
    return np.logaddexp(0, sign * logit), sign * special.expit(sign * logit)


def _logistic_curvature(logit: Floats) -> Floats:
    return special.expit(logit) * special.expit(-logit)


def _at_zero(count: Family, eta: Floats) -> tuple[Floats, Floats]:
    """−log P(0), and its derivative."""
    deviance, slope = count.loss(np.zeros(eta.shape[-1]), eta)
    return deviance / 2, slope


@dataclass(frozen=True)
class TwoPart(Family):
    link: Link
    count: Family
    domain = NON_NEGATIVE
    known_dispersion = 1.0
    starts_from_labels = False
    constant_is_optimal = False
    has_orthogonal_auxiliaries = False
    limit_advice = 'If the counts are not overdispersed, use family="poisson"; if it is near 0, set theta.'

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.count.name

    @property
    def theta(self) -> float:
        """Only the negative binomial has one."""
        return self.count.theta  # type: ignore[attr-defined]

    @property
    def title(self) -> str:
        return f'{self.count.title} with zeros="{self.zeros}"'

    @property
    def response(self) -> TwoParts:
        return TwoParts(self)

    @property
    def label_domain(self) -> Domain:
        return WHOLE

    @property
    def convex(self) -> bool:
        return False

    @property
    def likelihood_parameters(self) -> int:
        return len(self.auxiliaries(True))

    def with_fields(self, **fields: Any) -> Self:
        return replace(self, count=self.count.with_fields(**fields))

    def auxiliaries(self, has_zeros: bool) -> list[AuxiliaryParameter]:
        return [replace(own, start=_FIRST_THETA) for own in self.count.auxiliaries(has_zeros)]

    def constant(self, center: MeanLabel) -> Floats:
        """Half the rows are zero."""
        return np.r_[np.log(2 * center), 0.0]

    def typical_information(self, center: MeanLabel) -> float:
        return 0.25

    def rows_of_parts(self, y: Floats) -> Floats:
        return np.ones((2, len(y)))

    def descent_curvature(self, y: Floats, eta: Floats) -> RowHessian:
        return self.working_weights(y, eta)

    def working_weights(self, y: Floats, eta: Floats) -> RowHessian:
        return self.information(eta)

    @abstractmethod
    def information(self, eta: Floats) -> RowHessian: ...

    @abstractmethod
    def mean_sql(self, dialect: Dialect, etas: list[str]) -> str: ...

    def remedy(self, lowest: float) -> str:
        return "Filter those rows out." if lowest < 0 else 'For amounts, use family="gamma" with zeros="hurdle".'

    def likelihood_sums(self, rows: Observed) -> Floats:
        return self.count.likelihood_sums(rows)

    def log_likelihood(self, deviance: float, sums: Floats) -> float | None:
        return self.count.log_likelihood(deviance, sums)

    def trial_density(self, rows: Observed, eta: Floats, values: dict[str, float]) -> Floats:
        trial = self.with_fields(**values)
        deviance = float(trial.loss(rows.y, eta)[0] @ rows.weight)
        return np.array([trial.log_likelihood(deviance, trial.likelihood_sums(rows))])


@dataclass(frozen=True)
class ZeroInflated(TwoPart):
    """A row is an extra zero with probability π, and otherwise a count, which may be zero too."""

    zeros = "inflated"

    @property
    def approximation(self) -> Family:
        return _EveryZeroExtra(self.link, self.count)

    def mean(self, eta: Floats) -> Floats:
        count, zero = _split(eta)
        return np.exp(count) * special.expit(-zero)

    def mean_sql(self, dialect: Dialect, etas: list[str]) -> str:
        return f"({dialect.exp(etas[0])} * {dialect.logistic(f'(-{etas[1]})')})"

    def variance_at(self, eta: Floats) -> Floats:
        count, zero = _split(eta)
        mu = np.exp(count)
        return special.expit(-zero) * (self.count.variance_at(count) + special.expit(zero) * mu**2)

    def loss(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        count, zero = _split(eta)
        deviance, slope = self.count.loss(y, count)
        # The log-odds that the row is an extra zero, given its label.
        extra = np.where(y == 0, zero + deviance / 2, -np.inf)
        half = np.logaddexp(0, zero) - np.logaddexp(np.where(y == 0, zero, -np.inf), -deviance / 2)
        return 2 * half, np.stack([special.expit(-extra) * slope, special.expit(zero) - special.expit(extra)], axis=-2)

    def curvature(self, y: Floats, eta: Floats) -> RowHessian:
        count, zero = _split(eta)
        deviance, slope = self.count.loss(y, count)
        extra = np.where(y == 0, zero + deviance / 2, -np.inf)
        extra_variance = _logistic_curvature(extra)
        own = special.expit(-extra) * scalar_weights(self.count.curvature(y, count)) - extra_variance * slope**2
        of_zero = _logistic_curvature(zero) - extra_variance
        return RowHessian(np.array([own, of_zero]), adjacent=(-extra_variance * slope)[None])

    def information(self, eta: Floats) -> RowHessian:
        count, zero = _split(eta)
        zero_loss, slope = _at_zero(self.count, count)
        ordinary, extra = special.expit(-zero), special.expit(zero + zero_loss)
        across = -ordinary * np.exp(-zero_loss) * extra * slope
        own = np.maximum(ordinary * scalar_weights(self.count.information(count)) + across * slope, 0)
        of_zero = _logistic_curvature(zero) * extra * -np.expm1(-zero_loss)
        return RowHessian(np.array([own, of_zero]), adjacent=across[None])


@dataclass(frozen=True)
class _EveryZeroExtra(ZeroInflated):
    """Two ordinary regressions: of all the labels, and of whether each is zero. That overstates π.

    A start from below could stall, because the likelihood is flat where π is near zero.
    """

    approximation = None  # type: ignore[assignment]

    def loss(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        count, zero = _split(eta)
        (deviance, slope), (half, of_zero) = self.count.loss(y, count), _logistic_loss(y == 0, zero)
        return deviance + 2 * half, np.stack([slope, of_zero], axis=-2)

    def curvature(self, y: Floats, eta: Floats) -> RowHessian:
        return RowHessian(np.array([self.count.curvature(y, eta[0]), _logistic_curvature(eta[1])]))

    def information(self, eta: Floats) -> RowHessian:
        return RowHessian(np.array([self.count.information(eta[0]), _logistic_curvature(eta[1])]))


@dataclass(frozen=True)
class Hurdle(TwoPart):
    """A row is positive with probability p. Its label then has the count's distribution without the zero."""

    zeros = "hurdle"

    @property
    def approximation(self) -> Family | None:
        return _Untruncated(self.link, self.count)

    @property
    def convex(self) -> bool:
        return isinstance(self.count, Poisson | Gamma)

    def mean(self, eta: Floats) -> Floats:
        count, zero = _split(eta)
        return special.expit(zero) * self._positive_moments(count)[0]

    def mean_sql(self, dialect: Dialect, etas: list[str]) -> str:
        positive = truncated_mean(dialect, etas[0], _LEAST_LOG_MEAN, getattr(self, "theta", None))
        return f"({dialect.logistic(etas[1])} * {positive})"

    def variance_at(self, eta: Floats) -> Floats:
        count, zero = _split(eta)
        mean, variance = self._positive_moments(count)
        return special.expit(zero) * (variance + special.expit(-zero) * mean**2)

    def loss(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        count, zero = _split(eta)
        deviance, slope = self._positive_loss(np.where(y > 0, y, 1), count)
        half, of_zero = _logistic_loss(y > 0, zero)
        return np.where(y > 0, deviance, 0) + 2 * half, np.stack([np.where(y > 0, slope, 0), of_zero], axis=-2)

    def curvature(self, y: Floats, eta: Floats) -> RowHessian:
        own = self._positive_curvature(np.where(y > 0, y, 1), eta[0])
        return RowHessian(np.array([np.where(y > 0, own, 0), _logistic_curvature(eta[1])]))

    def rows_of_parts(self, y: Floats) -> Floats:
        return np.array([y > 0, np.ones(len(y))])

    def working_weights(self, y: Floats, eta: Floats) -> RowHessian:
        """Given which rows are positive."""
        own = self._positive_information(eta[0])
        return RowHessian(np.array([np.where(y > 0, own, 0), _logistic_curvature(eta[1])]))

    def information(self, eta: Floats) -> RowHessian:
        own = special.expit(eta[1]) * self._positive_information(eta[0])
        return RowHessian(np.array([own, _logistic_curvature(eta[1])]))

    def likelihood_sums(self, rows: Observed) -> Floats:
        positive = rows.take(np.flatnonzero(rows.y > 0))
        saturated = self.count.log_likelihood(0.0, self.count.likelihood_sums(positive))
        return np.array([saturated - positive.weight @ self._least_deviance(positive.y) / 2])

    def log_likelihood(self, deviance: float, sums: Floats) -> float:
        return float(sums[0] - deviance / 2)

    def _positive_moments(self, eta: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance."""
        eta = np.maximum(eta, _LEAST_LOG_MEAN)
        mu, positive = np.exp(eta), -np.expm1(-_at_zero(self.count, eta)[0])
        mean = mu / positive
        return mean, np.maximum(self.count.variance_at(eta) / positive + mean * (mu - mean), 0)

    def _positive_loss(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        deviance, slope = _truncated_loss(self.count, y, eta)
        return deviance - self._least_deviance(y), slope

    def _positive_curvature(self, y: Floats, eta: Floats) -> Floats:
        zero_loss, slope = _at_zero(self.count, eta)
        odds, own, at_zero = 1 / np.expm1(zero_loss), self.count.curvature(y, eta), self.count.curvature(0 * y, eta)
        return scalar_weights(own) + odds * (scalar_weights(at_zero) - slope**2 * (1 + odds))

    def _positive_information(self, eta: Floats) -> Floats:
        zero_loss, slope = _at_zero(self.count, eta)
        odds = 1 / np.expm1(zero_loss)
        return np.maximum((1 + odds) * (scalar_weights(self.count.information(eta)) - odds * slope**2), 0)

    def _least_deviance(self, y: Floats) -> Floats:
        labels, rows = np.unique(np.asarray(y, np.float64), return_inverse=True)
        return _least_truncated_deviance(self.count, labels.tobytes())[rows]


def _truncated_loss(count: Family, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
    (deviance, slope), (zero_loss, at_zero) = count.loss(y, eta), _at_zero(count, eta)
    return deviance + 2 * np.log(-np.expm1(-zero_loss)), slope + at_zero / np.expm1(zero_loss)


@lru_cache(maxsize=64)
@np.errstate(all="ignore")
def _least_truncated_deviance(count: Family, labels: bytes) -> Floats:
    """The saturated model's, whose mean without the zero is the label. That has no closed form, so it is bisected."""
    y = np.frombuffer(labels)
    low, high = np.full(len(y), _LEAST_LOG_MEAN), np.log(y)
    for _ in range(36):
        middle = (low + high) / 2
        rises = _truncated_loss(count, y, middle)[1] > 0
        low, high = np.where(rises, low, middle), np.where(rises, middle, high)
    return _truncated_loss(count, y, np.where(y > 1, high, _LEAST_LOG_MEAN))[0]


@dataclass(frozen=True)
class _Untruncated(Hurdle):
    """The positive labels as they are, with their loss multiplied by `shape`."""

    shape: float = 1.0
    approximation = None

    def _positive_loss(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        deviance, slope = self.count.loss(y, eta)
        return self.shape * deviance, self.shape * slope

    def _positive_curvature(self, y: Floats, eta: Floats) -> Floats:
        return self.shape * scalar_weights(self.count.curvature(y, eta))

    def _positive_information(self, eta: Floats) -> Floats:
        return self.shape * scalar_weights(self.count.information(eta))


@dataclass(frozen=True)
class GammaHurdle(_Untruncated):
    """A gamma has no zero to leave out. Its shape is one over its dispersion."""

    has_orthogonal_auxiliaries = True
    limit_advice = "Check that the positive labels vary, and that no term is made from them."

    @property
    def label_domain(self) -> Domain:
        return NON_NEGATIVE

    def with_fields(self, **fields: Any) -> Self:
        return replace(self, **fields)

    def auxiliaries(self, has_zeros: bool) -> list[AuxiliaryParameter]:
        return [AuxiliaryParameter("shape", self.shape, 0.0, np.inf, (1e-6, 1e10))]

    def mean_sql(self, dialect: Dialect, etas: list[str]) -> str:
        return f"({dialect.logistic(etas[1])} * {dialect.exp(etas[0])})"

    def likelihood_sums(self, rows: Observed) -> Floats:
        positive = rows.take(np.flatnonzero(rows.y > 0))
        at_one = self.shape * np.log(self.shape) - self.shape - special.gammaln(self.shape)
        return np.array([positive.weight @ (at_one - np.log(positive.y))])

    def _positive_moments(self, eta: Floats) -> tuple[Floats, Floats]:
        mu = np.exp(eta)
        return mu, mu**2 / self.shape


def with_zeros(count: Family, zeros: str) -> Family:
    is_gamma = isinstance(count, Gamma)
    if is_gamma and zeros == "inflated":
        raise ParamError('zeros="inflated" adds to a family\'s own zeros, and "gamma" has none. Use zeros="hurdle".')
    if type(count.link) is not Log:
        raise ParamError(f'zeros="{zeros}" needs link="log", not "{count.link.name}". Leave link out.')
    return (GammaHurdle if is_gamma else Hurdle if zeros == "hurdle" else ZeroInflated)(count.link, count)
