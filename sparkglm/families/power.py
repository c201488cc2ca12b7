"""Families with a positive mean and variance μ^p: Poisson (1), gamma (2), inverse Gaussian (3), Tweedie (the rest)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sparkglm.arrays import Floats
from sparkglm.data.domain import NON_NEGATIVE, POSITIVE, REAL, Domain
from sparkglm.families.base import AuxiliaryParameter, Family, Observed
from sparkglm.families.links import Link, Log, power_link


@dataclass(frozen=True)
class Tweedie(Family):
    link: Link
    power: float
    #: Whether the dispersion, and the power too, are estimated by likelihood.
    fits_dispersion: bool = False
    fits_power: bool = False
    known_dispersion: float | None = None
    name = "tweedie"
    limit_advice = 'Near 1, try family="quasipoisson"; near 2, family="gamma".'

    @property
    def domain(self) -> Domain:  # type: ignore[override]
        return REAL if self.power < 1 else NON_NEGATIVE if self.power < 2 else POSITIVE

    @property
    def mean_range(self) -> tuple[float, float]:
        return 0.0, np.inf

    @property
    def title(self) -> str:
        return super().title + (f" with variancePower={self.power:g}" if type(self) is Tweedie else "")

    @property
    def canonical(self) -> bool:
        return self.link == power_link(1 - self.power)

    @property
    def likelihood_parameters(self) -> int:
        return (self.power != 1 and self.estimates_dispersion) + self.fits_power

    def auxiliaries(self, has_zeros: bool) -> list[AuxiliaryParameter]:
        top = 2.0 if has_zeros else 8.0
        power = AuxiliaryParameter("power", self.power, 1.0, top, (1.01, top - 0.001))
        dispersion = AuxiliaryParameter("dispersion", 1.0, 0.0, np.inf, (1e-150, 1e150))
        return [dispersion] * self.fits_dispersion + [power] * self.fits_power

    def trial_density(self, rows: Observed, eta: Floats, values: dict[str, float]) -> Floats:
        """A prior weight divides the dispersion, as it does in Pearson's estimate."""
        trial = replace(self, power=values.get("power", self.power))
        dispersion = self.known_dispersion or values["dispersion"]
        deviance = rows.prior * trial.loss(rows.y, eta)[0]
        return rows.frequency * (trial._saturated(rows.y, dispersion, rows.prior) - deviance / (2 * dispersion))

    def _saturated(self, y: Floats, dispersion: float, weights: Floats | float = 1.0) -> Floats:
        """log f(y; μ = y), with the dispersion over the weights."""
        from sparkglm.families.tweedie_density import saturated_log_density

        return saturated_log_density(y, self.power, dispersion, weights)

    def loss(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """2 ∫ (y − t) / tᵖ dt from μ to y, and (μ − y) μ⁻ᵖ dμ/dη."""
        p = self.power
        log_mean, log_slope = self._log_mean(eta)
        fitted, observed = self._terms(y, log_mean)
        excess = fitted - observed
        if p == 1:
            half = np.log(np.where(y > 0, y, 1)) - log_mean
            half *= y
            half += excess
        elif abs(p - 2) < 1e-9:
            half = log_mean - np.log(y) - excess
        else:
            half = np.maximum(y, 0) ** (2 - p) / ((1 - p) * (2 - p)) - observed / (1 - p) + fitted / (2 - p)
        half *= 2
        return half, excess if isinstance(self.link, Log) else log_slope * excess

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        log_mean, log_slope = self._log_mean(eta)
        fitted, observed = self._terms(y, log_mean)
        convex = (2 - self.power) * fitted - (1 - self.power) * observed
        return self.link.log_mean_curvature(eta) * (fitted - observed) + log_slope**2 * convex

    def information(self, eta: Floats) -> Floats:
        log_mean, log_slope = self._log_mean(eta)
        return log_slope**2 * np.exp((2 - self.power) * log_mean)

    def _terms(self, y: Floats, log_mean: Floats) -> tuple[Floats, Floats]:
        """μ^(2−p) and y μ^(1−p)."""
        p = self.power
        if p == 1:
            return np.exp(log_mean), y
        return np.exp((2 - p) * log_mean), y * np.exp((1 - p) * log_mean)

    def variance(self, mu: Floats) -> Floats:
        return mu**self.power

    def starting_mean(self, y: Floats, weight: Floats, center: float) -> Floats:
        if self.power >= 2:
            return y
        scale = abs(center) or 1.0
        # Small counts are noisy, so they start nearer the overall mean than large ones.
        return (np.maximum(y, 0) + min(scale, 1.0) if self.power == 1 else np.maximum(y, 0) + scale) / 2

    def remedy(self, lowest: float) -> str:
        if lowest == 0:
            return (
                'For zeros, use family="tweedie" with a variancePower between 1 and 2, or family="gamma" with '
                'zeros="hurdle".'
            )
        return 'Filter those rows out, or use family="gaussian".'

    def likelihood_sums(self, rows: Observed) -> Floats:
        y, weight = rows.y, rows.weight
        if self.power == 1:
            # The label over the dispersion is a Poisson count.
            y = y / (self.known_dispersion or 1.0)
            return np.array([weight.sum(), weight @ (special.xlogy(y, y) - y - special.gammaln(y + 1))])
        if self.known_dispersion and self.has_likelihood:
            return np.array([weight.sum(), rows.frequency @ self._saturated(y, self.known_dispersion, rows.prior)])
        return np.array([weight.sum(), weight @ np.log(y) if self.power >= 2 else 0.0])

    def log_likelihood(self, deviance: float, sums: Floats) -> float | None:
        """As in R, an unknown dispersion is the deviance over the total weight here, and weights count as repeats."""
        total, constant = sums
        if self.fits_dispersion:
            # The search for the dispersion gives it.
            return np.nan
        if self.power == 1 or self.known_dispersion:
            return float(constant - deviance / (2 * (self.known_dispersion or 1.0)))
        if deviance <= 0:
            return np.inf
        if self.power == 2:
            shape = total / deviance
            return float(total * (_gamma_at_mean(shape) - 0.5) - constant)
        if self.power == 3:
            return float(-(total * (1 + np.log(2 * np.pi / total * deviance)) + 3 * constant) / 2)
        return None

    def saturated_slope(self, rows: Observed, dispersion: float) -> float:
        if not self.has_likelihood or self.power == 1:
            return super().saturated_slope(rows, dispersion)
        below, above = (self._saturated(rows.y, dispersion * np.exp(step), rows.row_weight) for step in (-1e-4, 1e-4))
        return float(rows.frequency @ (below - above) / 1e-4)

    def log_density(self, rows: Observed, eta: Floats, dispersion: float) -> Floats:
        deviance = self.loss(rows.y, eta)[0]
        return rows.weight * (self._saturated(rows.y, dispersion) - deviance / (2 * dispersion))


def _gamma_at_mean(shape: float) -> float:
    """a log a − a − log Γ(a), by Stirling's series where its terms would cancel."""
    if shape > 1e4:
        return float(np.log(shape / (2 * np.pi)) / 2 - 1 / (12 * shape))
    return float(shape * np.log(shape) - shape - special.gammaln(shape))


@dataclass(frozen=True)
class Poisson(Tweedie):
    power: float = 1.0
    known_dispersion: float | None = 1.0
    name = "poisson"


@dataclass(frozen=True)
class QuasiPoisson(Poisson):
    known_dispersion: float | None = None
    name = "quasipoisson"
    has_likelihood = False


@dataclass(frozen=True)
class Gamma(Tweedie):
    power: float = 2.0
    name = "gamma"


@dataclass(frozen=True)
class InverseGaussian(Tweedie):
    power: float = 3.0
    name = "inversegaussian"
