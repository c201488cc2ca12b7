"""Several Gaussian responses. The label is (responses, rows), and η is (…, responses, rows)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.families.base import Family
from sparkglm.families.links import Link
from sparkglm.families.responses.base import MeanLabel
from sparkglm.families.responses.multivariate import Multivariate
from sparkglm.linalg.row_hessian import RowHessian


@dataclass(frozen=True)
class MultiGaussian(Family):
    """Least squares for each response. With `scales`, each one's errors are divided by its scale."""

    link: Link
    standardizeResponse: bool = False
    outcomes: int = 2
    scales: tuple[float, ...] = ()
    name = "mgaussian"
    grouped = True
    starts_from_labels = False
    has_likelihood = False

    @property
    def response(self) -> Multivariate:
        return Multivariate(self, self.outcomes)

    @property
    def canonical(self) -> bool:
        return True

    quadratic = canonical

    @property
    def units(self) -> Floats:
        return np.array(self.scales or [1.0] * self.outcomes)

    def fields_from_data(self, outcomes: int, penalized: bool, deviations: list[float]) -> dict[str, Any]:
        scaled = self.standardizeResponse and penalized
        return {"outcomes": outcomes, "scales": [value or 1.0 for value in deviations] if scaled else []}

    def loss(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        error = eta - y
        gradient = error / self.units[:, None] ** 2
        return (error * gradient).sum(axis=-2), gradient

    def curvature(self, y: Floats, eta: Floats) -> RowHessian:
        return self.information(eta)

    def information(self, eta: Floats) -> RowHessian:
        return RowHessian(np.ones_like(eta) / self.units[:, None] ** 2)

    def constant(self, center: MeanLabel) -> Floats:
        return np.asarray(center)

    def typical_information(self, center: MeanLabel) -> float:
        return 1.0
