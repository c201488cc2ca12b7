"""How well predicted means match their labels, from statistics that merge."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from sparkglm.arrays import Floats
from sparkglm.families.base import Family
from sparkglm.families.links import Power
from sparkglm.inference.ranks import Ranks
from sparkglm.passes.merging import Range

# A probability rounds to 1 once its logit passes 37, which must not make the loss infinite. scikit-learn's margin.
_MARGIN = float(np.finfo(np.float64).eps)

Deviance = Callable[[Floats, Floats], Floats]


@np.errstate(all="ignore")
def unit_deviance(family: Family, y: Floats, mean: Floats) -> Floats:
    """d(y, μ). On the edge of the family's range it is 0 or infinite, and beyond the edge NaN."""
    deviance = replace(family, link=Power(1.0)).loss(y, mean)[0]  # type: ignore[type-var]
    domain = family.domain
    on_edge = np.isnan(deviance) & ((mean == domain.low) | (mean == domain.high))
    return np.where(domain.excludes(mean), np.nan, np.where(on_edge, np.where(y == mean, 0, np.inf), deviance))


def _squared_error(y: Floats, mean: Floats) -> Floats:
    return (y - mean) ** 2


@dataclass(frozen=True)
class Spread:
    """Σ w d(y, ȳ) before ȳ is known: some groups' weights and means, and the sum `within` them.

    d(y, a) − d(y, b) is linear in y for every deviance, so the whole is `within` plus the spread of the groups' means.
    """

    weights: Floats
    means: Floats
    within: float = 0.0

    def merge(self, other: Spread) -> Spread:
        return Spread(np.r_[self.weights, other.weights], np.r_[self.means, other.means], self.within + other.within)

    def pooled(self, deviance: Deviance) -> Spread:
        """As one group."""
        weight = self.weights.sum(keepdims=True)
        mean = np.clip(self.weights @ self.means / weight, self.means.min(), self.means.max())
        # Under a negative variance power, labels can average to a value that no mean can take.
        about = mean if np.isfinite(deviance(mean, mean)[0]) else np.ones(1)
        between = self.weights @ deviance(self.means, np.full(len(self.means), about[0]))
        return Spread(weight, mean, self.within + float(between - weight @ deviance(mean, about)))

    def total(self, deviance: Deviance) -> float:
        """NaN if ȳ is not a valid mean."""
        whole = self.pooled(deviance)
        return whole.within if np.isfinite(deviance(whole.means, whole.means)[0]) else np.nan


@dataclass(frozen=True)
class Tally:
    """Weighted sums over rows. `sparkglm.passes.merging.merge` joins two."""

    weight: float
    labels: Range
    squared_error: float
    absolute_error: float
    deviance: float
    #: Zero unless the family is binary.
    log_loss: float
    #: The rows whose prediction the family does not allow.
    outside: int
    label_squares: Spread
    label_deviance: Spread
    by_prediction: Ranks | None
    by_label: Ranks | None

    @staticmethod
    @np.errstate(all="ignore")
    def of(family: Family, y: Floats, mean: Floats, weight: Floats, ranked: bool = True) -> Tally:
        """From at least one row, all of positive weight. Only AUC and Gini need `ranked`, which costs two sorts."""
        held, log_loss = mean, 0.0
        if family.response == "binary":
            held = np.where(family.domain.excludes(mean), np.nan, np.clip(mean, _MARGIN, 1 - _MARGIN))
            log_loss = -weight @ (special.xlogy(y, held) + special.xlog1py(1 - y, -held))
        deviance, error = unit_deviance(family, y, held), np.abs(y - mean)
        return Tally(
            weight=float(weight.sum()),
            labels=Range.of(y),
            squared_error=float(weight @ error**2),
            absolute_error=float(weight @ error),
            deviance=float(weight @ deviance),
            log_loss=float(log_loss),
            outside=int(np.isnan(deviance).sum()),
            label_squares=Spread(weight, y),
            label_deviance=Spread(weight, y),
            by_prediction=Ranks.of(mean, y, weight) if ranked else None,
            by_label=Ranks.of(y, y, weight) if ranked else None,
        ).pooled(family)

    @np.errstate(all="ignore")
    def pooled(self, family: Family) -> Tally:
        """The same tally at its least size. Each merge adds four numbers, since a tally does not carry its family."""
        return replace(
            self,
            label_squares=self.label_squares.pooled(_squared_error),
            label_deviance=self.label_deviance.pooled(partial(unit_deviance, family)),
        )

    def explained(self, loss: float, spread: Spread, deviance: Deviance) -> float:
        null = spread.total(deviance)
        return 1 - loss / null if self.labels.low < self.labels.high and null > 0 else np.nan

    def gini(self) -> tuple[float, float]:
        """The predictions' concordance over the labels' own, and a bound on its error."""
        assert self.by_prediction is not None and self.by_label is not None
        (found, doubt), (best, best_doubt) = self.by_prediction.concordance(), self.by_label.concordance()
        if self.labels.low == self.labels.high or best <= 0:
            return np.nan, 0.0
        return found / best, (doubt + abs(found / best) * best_doubt) / best

    def auc(self) -> tuple[float, float]:
        """With a bound on its error. A row counts as w y events and w (1 − y) others, and a tie as a half."""
        assert self.by_prediction is not None
        if self.labels.high == 0 or self.labels.low == 1:
            return np.nan, 0.0
        found, doubt = self.by_prediction.concordance()
        share = float(self.label_squares.pooled(_squared_error).means[0])
        pairs = 2 * share * (1 - share)
        return 0.5 + found / pairs, doubt / pairs


@dataclass(frozen=True)
class Metric:
    #: Gives the value, NaN where it is undefined, and a bound on its error.
    compute: Callable[[Tally, Family], tuple[float, float]]
    larger_is_better: bool = False
    #: Whether the predictions must be means that the family allows.
    needs_means: bool = False
    needs_ranks: bool = False
    needs_classes: bool = False


def _deviance_explained(tally: Tally, family: Family) -> tuple[float, float]:
    return tally.explained(tally.deviance, tally.label_deviance, partial(unit_deviance, family)), 0


METRICS = {
    "deviance": Metric(lambda t, _: (t.deviance / t.weight, 0), needs_means=True),
    "devianceExplained": Metric(_deviance_explained, larger_is_better=True, needs_means=True),
    "gini": Metric(lambda t, _: t.gini(), larger_is_better=True, needs_ranks=True),
    "mse": Metric(lambda t, _: (t.squared_error / t.weight, 0)),
    "rmse": Metric(lambda t, _: ((t.squared_error / t.weight) ** 0.5, 0)),
    "mae": Metric(lambda t, _: (t.absolute_error / t.weight, 0)),
    "r2": Metric(
        lambda t, _: (t.explained(t.squared_error, t.label_squares, _squared_error), 0), larger_is_better=True
    ),
    "logLoss": Metric(lambda t, _: (t.log_loss / t.weight, 0), needs_means=True, needs_classes=True),
    "auc": Metric(lambda t, _: t.auc(), larger_is_better=True, needs_ranks=True, needs_classes=True),
}
# MLlib's name.
METRICS["areaUnderROC"] = METRICS["auc"]
