"""The Gaussian family."""

from dataclasses import dataclass

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.families.base import Family, Observed
from sparkglm.families.links import Link, Power


@dataclass(frozen=True)
class Gaussian(Family):
    link: Link
    name: str = "gaussian"

    @property
    def canonical(self) -> bool:
        return self.link == Power(1.0)

    @property
    def quadratic(self) -> bool:
        return self.canonical

    @property
    def mean_range(self) -> tuple[float, float]:
        is_root = isinstance(self.link, Power) and abs(self.link.power) != 1
        return (0.0 if is_root else -np.inf), np.inf

    def loss(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """(y − μ)², and (μ − y) dμ/dη."""
        if self.canonical:
            error = eta - y
            return error * error, error
        error = self.link.inverse(eta) - y
        return error * error, error * self.link.slope(eta)

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        return self.information(eta) + (self.link.inverse(eta) - y) * self.link.second_derivative(eta)

    def information(self, eta: Floats) -> Floats:
        return self.link.slope(eta) ** 2

    def starting_mean(self, y: Floats, weight: Floats, center: float) -> Floats:
        # The label may be a value that the link cannot take: a negative one under log, or zero under inverse.
        return np.where(np.isfinite(self.link.link(y)), y, abs(center) / 10 or 0.1)

    def likelihood_sums(self, rows: Observed) -> Floats:
        return np.array([rows.frequency.sum(), rows.frequency @ np.log(rows.prior)])

    def log_likelihood(self, deviance: float, sums: Floats) -> float:
        count, log_weights = sums
        return float(log_weights - count * (np.log(2 * np.pi * deviance / count) + 1)) / 2
