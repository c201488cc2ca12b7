"""The multinomial, and what it shares with the ordinal. The label is (classes, rows) and η (…, predictors, rows)."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from sparkglm.arrays import Floats
from sparkglm.data.domain import NON_NEGATIVE
from sparkglm.families.base import Family, Observed
from sparkglm.families.links import Link
from sparkglm.families.responses.base import MeanLabel
from sparkglm.families.responses.multiclass import Nominal
from sparkglm.linalg.row_hessian import RowHessian, Weights


class ClassFamily(Family):
    """The label holds each class's share of the row."""

    domain = NON_NEGATIVE
    known_dispersion = 1.0
    starts_from_labels = False

    @property
    def canonical(self) -> bool:
        return True

    @abstractmethod
    def log_probabilities(self, eta: Floats) -> Floats: ...

    def information(self, eta: Floats) -> Weights:
        raise NotImplementedError("The curvature of these families stands for their information.")

    def working_weights(self, y: Floats, eta: Floats) -> Weights:
        return self.curvature(y, eta)

    def raw_scores(self, eta: Floats) -> Floats:
        return self.log_probabilities(eta)

    def predicted_class(self, eta: Floats) -> Floats:
        return np.argmax(self.log_probabilities(eta), axis=0)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(self.log_probabilities(eta))

    def typical_information(self, center: MeanLabel) -> float:
        return float(np.mean(center * (1 - center)))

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
class Multinomial(ClassFamily):
    """Softmax. Unless `symmetric`, the first class is the baseline, and has no predictor."""

    link: Link
    grouped: bool = False
    outcomes: int = 2
    symmetric: bool = False
    name = "multinomial"

    @property
    def response(self) -> Nominal:
        return Nominal(self, self.outcomes, self.symmetric)

    def fields_from_data(self, outcomes: int, penalized: bool, deviations: list[float]) -> dict[str, Any]:
        return {"outcomes": outcomes, "symmetric": penalized}

    def raw_scores(self, eta: Floats) -> Floats:
        return eta if self.symmetric else np.concatenate([np.zeros_like(eta[..., :1, :]), eta], axis=-2)

    def log_probabilities(self, eta: Floats) -> Floats:
        scores = self.raw_scores(eta)
        scores = scores - scores.max(axis=-2, keepdims=True)
        return scores - np.log(np.exp(scores).sum(axis=-2, keepdims=True))

    def loss(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """2 Σₖ yₖ log(yₖ / pₖ), (…, rows); and p − y, (…, predictors, rows)."""
        logs = self.log_probabilities(eta)
        saturated = special.xlogy(y, y).sum(axis=0) if ((y > 0) & (y < 1)).any() else 0.0
        own = slice(not self.symmetric, None)
        return 2 * (saturated - np.einsum("kn,...kn->...n", y, logs)), np.exp(logs[..., own, :]) - y[own]

    def curvature(self, y: Floats, eta: Floats) -> RowHessian:
        """diag(p) − ppᵀ for each row."""
        shares = self.mean(eta)[not self.symmetric :]
        return RowHessian(shares * (1 - shares), outer=shares)

    def constant(self, center: MeanLabel) -> Floats:
        logs = np.log(center)
        return logs - logs.mean() if self.symmetric else logs[1:] - logs[0]
