"""The binomial and quasibinomial families. The label is a proportion, and its weight the number of trials."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sparkglm.arrays import Floats
from sparkglm.data.domain import Domain
from sparkglm.families.base import Family, Observed
from sparkglm.families.links import Link, Logit
from sparkglm.families.responses.binary import Binary


@dataclass(frozen=True)
class Binomial(Family):
    link: Link
    name = "binomial"
    domain = Domain(0.0, 1.0)
    estimates_dispersion = False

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
        return 2 * (_saturated(y) - y * log_mean - (1 - y) * log_complement), -y * mean_slope - (
            1 - y
        ) * complement_slope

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
    name = "quasibinomial"
    estimates_dispersion = True
    has_likelihood = False


def _logistic_loss(y: Floats, eta: Floats) -> tuple[Floats, Floats]:
    """The logit case with one exp and one log a row, in place: on a path this is most of a pass."""
    tail = np.abs(eta)
    np.exp(np.negative(tail, out=tail), out=tail)
    # side = 1[η > 0] − y. The loss is side·η + log(1 + tail); the gradient is side ∓ tail / (1 + tail).
    side = np.copysign(0.5, eta)
    total = tail + 1
    # This is log1p(tail), at half its cost: the logarithm of the sum, plus what rounding took from the sum.
    deviance, scratch = np.log(total), 1 - total
    scratch += tail
    deviance += scratch
    tail /= total
    tail *= side
    side += 0.5 - y
    deviance += np.multiply(side, eta, out=scratch)
    if (saturated := _saturated(y)).any():
        deviance += saturated
    deviance *= 2
    tail *= 2
    side -= tail
    return deviance, side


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
