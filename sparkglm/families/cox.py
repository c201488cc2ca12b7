"""Cox's proportional hazards. Its likelihood is over risk sets, not rows: see `sparkglm.likelihood.cox.risk_sets`."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.families.base import Family
from sparkglm.families.links import Link
from sparkglm.families.responses.base import MeanLabel
from sparkglm.families.responses.survival import Survival

_TERMS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Cox(Family):
    link: Link
    ties: str = "efron"
    name = "cox"
    estimates_dispersion = False
    starts_from_labels = False

    @property
    def response(self) -> Survival:
        return Survival(self)

    def constant(self, center: MeanLabel) -> Floats:
        return np.zeros(0)

    def typical_information(self, center: MeanLabel) -> float:
        return float(center)

    def loss(self, y: Floats, eta: Floats) -> NoReturn:
        raise NotImplementedError("A row has no loss of its own.")

    curvature = loss

    def information(self, eta: Floats) -> NoReturn:
        raise NotImplementedError("A row has no information of its own.")

    def tied_sums(self, at_risk: Floats, event_risk: Floats, count: Floats, weight: Floats) -> Floats:
        """(8, times). At each time, `count` events of total `weight` and total risk `event_risk`, among `at_risk`.

        Efron's method gives the l-th event Dₗ = at_risk − fₗ event_risk, with fₗ = l / count; Breslow's has f = 0.
        With w the mean weight, the rows are w times the sums over l of: log D, 1/D, f/D, q², f q², f² q², and the
        log of the saturated model's D; q is at_risk / D, since 1/D² could overflow. The last row is 1 / at_risk.
        """
        none, inverse = np.zeros(len(count)), 1 / at_risk
        sums = weight * np.array([np.log(at_risk), inverse, none, none + 1, none, none, np.log(weight)])
        tied = np.flatnonzero(count >= 1.5) if self.ties == "efron" else np.zeros(0, np.intp)
        counts = np.round(count[tied]).astype(np.int64)
        ends, totals = np.cumsum(counts), np.zeros((7, len(tied)))
        for start in range(0, int(counts.sum()), _TERMS_AT_ONCE):
            term = np.arange(start, min(start + _TERMS_AT_ONCE, ends[-1]))
            own = np.searchsorted(ends, term, side="right")
            time, f = tied[own], 1 - (ends[own] - term) / counts[own]
            u = 1 / (at_risk[time] - f * event_risk[time])
            q = u * at_risk[time]
            parts = (-np.log(u), u, f * u, q**2, f * q**2, (f * q) ** 2, np.log(weight[time] * (1 - f)))
            totals += [np.bincount(own, part, len(tied)) for part in parts]
        sums[:, tied] = totals * weight[tied] / counts
        return np.vstack([sums, inverse])
