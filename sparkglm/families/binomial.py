"""The binomial and quasibinomial families. The label is a proportion, and its weight the number of trials."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sparkglm.arrays import Floats
from sparkglm.data.domain import Domain
from sparkglm.families.base import Family, Observed
from sparkglm.families.links import Link, Logit
from sparkglm.families.responses.binary import Binary

_LARGEST_LOG_ODDS = 700.0
_FACTORS, _SMALL_DEVIANCE = 16, 1e-3


@dataclass(frozen=True)
class Binomial(Family):
    link: Link
    known_dispersion: float | None = 1.0
    name = "binomial"
    domain = Domain(0.0, 1.0)

    @property
    def response(self) -> Binary:
        return Binary(self)

    @property
    def canonical(self) -> bool:
        return isinstance(self.link, Logit)

    def loss(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """2 (y log(y / μ) + (1 − y) log((1 − y) / (1 − μ))), and the derivative of half of it in η."""
        if self.canonical:
            return _logistic_loss(y, eta)
        log_mean, mean_slope = self.link.log_mean(eta)
        log_complement, complement_slope = self.link.log_complement(eta)
        deviance = 2 * (_saturated(y) - y * log_mean - (1 - y) * log_complement)
        return deviance, -y * mean_slope - (1 - y) * complement_slope

    def summed_loss(self, y: Floats, eta: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """For the logit of unweighted 0s and 1s, Σ log(1 + eᶻ) is taken as logarithms of products: half the cost."""
        if self.canonical and (weight == 1).all() and ((y == 0) | (y == 1)).all():
            sign = 1 - 2 * y
            odds = np.exp(eta * sign)
            total = odds + 1
            whole = len(y) // _FACTORS * _FACTORS
            products = total[:, :whole].reshape(len(eta), _FACTORS, whole // _FACTORS).prod(axis=1)
            deviance = 2 * (np.log(products).sum(axis=1) + np.log(total[:, whole:].prod(axis=1)))
            # A product may overflow; and rounding 1 + eᶻ costs a row 1e-16, which a very small deviance would feel.
            if (np.isfinite(deviance) & (deviance > _SMALL_DEVIANCE * len(y))).all():
                odds /= total
                odds *= sign
                return deviance, odds
        return super().summed_loss(y, eta, weight)

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        return -y * self.link.log_mean_curvature(eta) - (1 - y) * self.link.log_complement_curvature(eta)

    def information(self, eta: Floats) -> Floats:
        if self.canonical:
            return self.link.slope(eta)
        return -self.link.log_mean(eta)[1] * self.link.log_complement(eta)[1]

    def variance(self, mu: Floats) -> Floats:
        return mu * (1 - mu)

    def likelihood_sums(self, rows: Observed) -> Floats:
        """The saturated log-likelihood, and the number of rows whose counts are not whole."""
        size, repeats = _sizes(rows)
        events = size * rows.y
        whole = (np.abs(size - np.round(size)) < 1e-9) & (np.abs(events - np.round(events)) < 1e-9)
        mixed = (rows.y > 0) & (rows.y < 1)
        saturated = _log_choose(size[mixed], events[mixed]) + size[mixed] * _saturated(rows.y[mixed])
        return np.array([repeats[mixed] @ saturated, np.count_nonzero(~whole)])

    def log_likelihood(self, deviance: float, sums: Floats) -> float | None:
        saturated, fractional = sums
        return None if fractional else float(saturated - deviance / 2)

    def log_density(self, rows: Observed, eta: Floats, dispersion: float) -> Floats:
        # R rounds counts that are not whole, and its AIC is the one that users compare with.
        size, repeats = _sizes(rows)
        size, events = np.round(size), np.round(size * rows.y)
        log_mean, log_complement = self.link.log_mean(eta)[0], self.link.log_complement(eta)[0]
        return repeats * (_log_choose(size, events) + events * log_mean + (size - events) * log_complement)


@dataclass(frozen=True)
class QuasiBinomial(Binomial):
    known_dispersion: float | None = None
    name = "quasibinomial"
    has_likelihood = False


def _logistic_loss(y: Floats, eta: Floats) -> tuple[Floats, Floats]:
    """The logit case with one exp and one log a row, in place: on a path this is most of a pass.

    With z the log odds of the row's rarer outcome, and r that outcome's share, the loss is log(1 + eᶻ) − r z.
    """
    sign, rarer = np.copysign(1.0, 0.5 - y), np.minimum(y, 1 - y)
    z = eta * sign
    # Past this, 1 + eᶻ is eᶻ, which would soon overflow.
    capped = z if z.max(initial=0) <= _LARGEST_LOG_ODDS else np.minimum(z, _LARGEST_LOG_ODDS)
    odds = np.exp(capped)
    total = odds + 1
    # This is log1p(odds), at half its cost: the logarithm of the sum, plus what rounding took from the sum.
    deviance = 1 - total
    deviance += odds
    deviance /= total
    slope = np.divide(odds, total, out=odds)
    deviance += np.log(total, out=total)
    if capped is not z:
        deviance += np.maximum(z - _LARGEST_LOG_ODDS, 0)
    if rarer.any():
        deviance += _saturated(y) - rarer * z
        slope -= rarer
    deviance *= 2
    slope *= sign
    return deviance, slope


def _saturated(y: Floats) -> Floats:
    mixed = (y > 0) & (y < 1)
    return special.xlogy(y, y) + special.xlog1py(1 - y, -y) if mixed.any() else np.zeros(1)


def _sizes(rows: Observed) -> tuple[Floats, Floats]:
    """The trials of each row, and how many times the row counts."""
    if rows.trials is None:
        return rows.prior, rows.frequency
    return rows.trials, rows.prior * rows.frequency


def _log_choose(size: Floats, events: Floats) -> Floats:
    return -np.log1p(size) - special.betaln(events + 1, size - events + 1)
