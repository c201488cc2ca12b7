"""Families with a predictor for each class or response. The label is (outcomes, rows) and η (…, predictors, rows)."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from sparkglm.arrays import Floats
from sparkglm.families.base import NON_NEGATIVE, Family, Observed
from sparkglm.families.links import Link
from sparkglm.families.predictors import Coupling, Spread


class Categorical(Family):
    """The label holds each class's share of the row."""

    response = "classes"
    domain = NON_NEGATIVE
    estimates_dispersion = False
    starts_from_labels = False

    @property
    def canonical(self) -> bool:
        return True

    @abstractmethod
    def log_probabilities(self, eta: Floats) -> Floats: ...

    def information(self, eta: Floats) -> Any:
        raise NotImplementedError("The curvature of these families stands for their information.")

    def working_weights(self, y: Floats, eta: Floats) -> Any:
        return self.curvature(y, eta)

    def raw_scores(self, eta: Floats) -> Floats:
        return self.log_probabilities(eta)

    def predicted_class(self, eta: Floats) -> Floats:
        return np.argmax(self.log_probabilities(eta), axis=0)

    def outputs(self, eta: Floats) -> Floats:
        """η₁, the class, then η, the raw scores and the probabilities."""
        return np.vstack([eta[0], self.predicted_class(eta), eta, self.raw_scores(eta), self.mean(eta)])

    def mean(self, eta: Floats) -> Floats:
        return np.exp(self.log_probabilities(eta))

    def typical_information(self, center: Any) -> float:
        return float(np.mean(center * (1 - center)))

    def absent_outcomes(self, center: Floats) -> list[int]:
        return np.flatnonzero(center <= 0).tolist()

    def likelihood_sums(self, rows: Observed) -> Floats:
        if rows.trials is None:
            return np.zeros(1)
        counts = rows.y * rows.trials
        saturated = special.gammaln(rows.trials + 1) + (
            special.xlogy(counts, rows.y) - special.gammaln(counts + 1)
        ).sum(0)
        return np.array([saturated @ (rows.prior * rows.frequency)])

    def log_likelihood(self, deviance: float, sums: Floats) -> float:
        return float(sums[0] - deviance / 2)


@dataclass(frozen=True)
class Multinomial(Categorical):
    """Softmax. Unless `symmetric`, the first class is the baseline, and has no predictor."""

    link: Link
    grouped: bool = False
    outcomes: int = 2
    symmetric: bool = False
    name = "multinomial"
    takes_counts = True

    @property
    def spread(self) -> Spread:
        return Spread(copies=self.outcomes - (not self.symmetric), has_axis=True)

    @property
    def offset_size(self) -> int:
        return self.outcomes

    def settled(self, outcomes: int, penalized: bool, deviations: list[float]) -> dict[str, Any]:
        return {"outcomes": outcomes, "symmetric": penalized}

    def own_offset(self, offset: Floats) -> Floats:
        return offset if self.symmetric else offset[1:] - offset[0]

    def raw_scores(self, eta: Floats) -> Floats:
        return eta if self.symmetric else np.concatenate([np.zeros_like(eta[..., :1, :]), eta], axis=-2)

    def log_probabilities(self, eta: Floats) -> Floats:
        scores = self.raw_scores(eta)
        scores = scores - scores.max(axis=-2, keepdims=True)
        return scores - np.log(np.exp(scores).sum(axis=-2, keepdims=True))

    def loss(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        logs = self.log_probabilities(eta)
        saturated = special.xlogy(y, y).sum(axis=0) if ((y > 0) & (y < 1)).any() else 0.0
        own = slice(not self.symmetric, None)
        return 2 * (saturated - np.einsum("kn,...kn->...n", y, logs)), np.exp(logs[..., own, :]) - y[own]

    def curvature(self, y: Floats, eta: Floats) -> Coupling:
        shares = self.mean(eta)[not self.symmetric :]
        return Coupling(shares * (1 - shares), outer=shares)

    def constant(self, center: Any) -> Floats:
        logs = np.log(center)
        return logs - logs.mean() if self.symmetric else logs[1:] - logs[0]


@dataclass(frozen=True)
class MultiGaussian(Family):
    """Least squares for each response. With `scales`, each response is measured in its own."""

    link: Link
    standardizeResponse: bool = False
    outcomes: int = 2
    scales: tuple[float, ...] = ()
    name = "mgaussian"
    response = "several"
    grouped = True
    starts_from_labels = False
    has_likelihood = False

    @property
    def canonical(self) -> bool:
        return True

    quadratic = canonical

    @property
    def spread(self) -> Spread:
        return Spread(copies=self.outcomes, has_axis=True)

    @property
    def offset_size(self) -> int:
        return self.outcomes

    @property
    def responses(self) -> int:
        return self.outcomes

    @property
    def units(self) -> Floats:
        return np.array(self.scales or [1.0] * self.outcomes)

    def settled(self, outcomes: int, penalized: bool, deviations: list[float]) -> dict[str, Any]:
        scaled = self.standardizeResponse and penalized
        return {"outcomes": outcomes, "scales": [value or 1.0 for value in deviations] if scaled else []}

    def loss(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        error = eta - y
        gradient = error / self.units[:, None] ** 2
        return (error * gradient).sum(axis=-2), gradient

    def curvature(self, y: Floats, eta: Floats) -> Coupling:
        return self.information(eta)

    def information(self, eta: Floats) -> Coupling:
        return Coupling(np.ones_like(eta) / self.units[:, None] ** 2)

    def outputs(self, eta: Floats) -> Floats:
        return np.vstack([eta[:1], eta[:1], eta])

    def constant(self, center: Any) -> Floats:
        return np.asarray(center)

    def typical_information(self, center: Any) -> float:
        return 1.0
