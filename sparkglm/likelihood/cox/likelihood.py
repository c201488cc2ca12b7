"""Cox's partial likelihood behind the interface that solvers use."""

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.merging import Range
from sparkglm.data.plans import Plan
from sparkglm.likelihood.base import Likelihood
from sparkglm.likelihood.cox.partial_likelihood import Evaluation, PartialLikelihood
from sparkglm.likelihood.encoding import Encoder
from sparkglm.likelihood.kernels import Derivatives
from sparkglm.likelihood.many_models import DifferentiateModels, ModelDerivatives


class CoxLikelihood(Likelihood):
    def __init__(self, encoder: Encoder) -> None:
        super().__init__(encoder)
        self._partial = PartialLikelihood(encoder)

    @staticmethod
    def _derivatives(found: Evaluation, model: int, probes: Floats) -> Derivatives:
        gram = found.curvature[model]
        return Derivatives(
            deviance=found.deviance[model],
            gradient=found.gradient[model],
            hessian=gram,
            information=gram if found.is_exact else None,
            pearson=0.0,
            total_weight=found.event_weight,
            weighted_square=0.0,
            weight_range=Range(1.0, 1.0),
            probes=probes,
        )

    def differentiate(self, points: Floats, with_information: bool) -> Plan[Derivatives]:
        found = yield from self._partial.evaluate(points, with_hessian=(0,), columns=np.arange(points.shape[1]))
        return self._derivatives(found, 0, found.deviance[1:])

    def differentiate_folds(self, points: Floats) -> Plan[tuple[Derivatives, list[Derivatives]]]:
        """Each fold has its own risk sets, as a stratum would."""
        count, others = len(self.encoder.folds), len(points)
        members = np.vstack([np.ones((others, count + 1), bool), np.eye(count, count + 1, dtype=bool)])
        every, folds = np.vstack([points, points[[0] * count]]), range(others, others + count)
        found = yield from self._partial.evaluate(every, members, (0, *folds), np.arange(points.shape[1]))
        return self._derivatives(found, 0, found.deviance[1:others]), [
            self._derivatives(found, m, np.zeros(0)) for m in folds
        ]

    def differentiate_models(self, kernel: DifferentiateModels) -> Plan[ModelDerivatives]:
        """A test set's deviance is what it adds to the training set's (Verweij and van Houwelingen, 1993)."""
        splits, models = kernel.splits, dict[tuple[int, ...], int]()
        with_tests = splits.trains_on | (splits.tested_on[:, None] == np.arange(splits.trains_on.shape[1]))

        def number(point: int, groups: Floats) -> int:
            return models.setdefault((point, *groups.tolist()), len(models))

        pairs = list(zip(kernel.point_of.tolist(), kernel.split_of, strict=True))
        trained, both = (
            [number(point, sets[split]) for point, split in pairs] for sets in (splits.trains_on, with_tests)
        )
        with_hessian = {(p, t): number(p, splits.trains_on[t]) for p, own in kernel.with_hessian.items() for t in own}
        keys = np.array(list(models))
        found = yield from self._partial.evaluate(
            kernel.points[keys[:, 0]], keys[:, 1:].astype(bool), tuple(set(with_hessian.values())), kernel.columns
        )
        with np.errstate(all="ignore"):
            deviance, gradient = (
                np.stack([v[trained], v[both] - v[trained]]) for v in (found.deviance, found.gradient)
            )
        return ModelDerivatives(deviance, gradient, {key: found.curvature[m] for key, m in with_hessian.items()})

    def deviance_and_pearson(self, coefficients: Floats) -> Plan[Floats]:
        return np.array([(yield from self._partial.evaluate(coefficients[None])).deviance[0], 0.0])

    def log_likelihood(self, coefficients: Floats, dispersion: float) -> Plan[float]:
        return float((yield from self._partial.evaluate(coefficients[None])).log_likelihood[0])
