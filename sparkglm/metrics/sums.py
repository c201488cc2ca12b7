"""How well predicted means match their labels, from statistics that merge."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from sparkglm.arrays import Floats
from sparkglm.data.merging import Moments, Range
from sparkglm.data.ranks import CELLS, Ranks
from sparkglm.families.base import Family
from sparkglm.families.links import Power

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


def entropy(shares: Floats, weight: Floats) -> float:
    """−Σ w p log p, over shares of shape (rows,) or (classes, rows): the log loss of a perfect prediction."""
    return float(np.sum(special.entr(shares) @ weight)) if ((shares > 0) & (shares < 1)).any() else 0.0


def accuracy_metrics(actual: Floats, right: Floats) -> dict[str, float]:
    """From the weight of each class, and the part of it that was predicted. Only classes that occur count."""
    recalls = right[actual > 0] / actual[actual > 0]
    return {"accuracy": float(right.sum() / actual.sum()), "meanPerClassError": float(1 - recalls.mean())}


@dataclass(frozen=True)
class GroupMeans:
    """Σ w d(y, ȳ) before ȳ is known: some groups' weights and means, and the deviance `within` them.

    d(y, a) − d(y, b) is linear in y for every deviance, so the whole is `within` plus the spread of the groups' means.
    """

    weights: Floats
    means: Floats
    within: float = 0.0

    def merge(self, other: GroupMeans) -> GroupMeans:
        return GroupMeans(
            np.r_[self.weights, other.weights], np.r_[self.means, other.means], self.within + other.within
        )

    def pooled(self, deviance: Deviance) -> GroupMeans:
        """As one group."""
        weight = self.weights.sum(keepdims=True)
        mean = np.clip(self.weights @ self.means / weight, self.means.min(), self.means.max())
        # Under a negative variance power, labels can average to a value that no mean can take.
        about = mean if np.isfinite(deviance(mean, mean)[0]) else np.ones(1)
        between = self.weights @ deviance(self.means, np.full(len(self.means), about[0]))
        return GroupMeans(weight, mean, self.within + float(between - weight @ deviance(mean, about)))

    def total(self, deviance: Deviance) -> float:
        """NaN if ȳ is not a valid mean."""
        whole = self.pooled(deviance)
        return whole.within if np.isfinite(deviance(whole.means, whole.means)[0]) else np.nan


@dataclass(frozen=True)
class MetricSums:
    """Weighted sums over rows. `sparkglm.data.merging.merge` joins two."""

    weight: float
    labels: Range
    squared_error: float
    absolute_error: float
    deviance: float
    #: Zero unless the family is binary.
    log_loss: float
    #: The rows whose prediction the family does not allow.
    outside: int
    label_moments: Moments
    label_deviance: GroupMeans | None
    #: For two classes: weights by actual and then by predicted class.
    confusion: Floats | None
    by_prediction: Ranks | None
    by_label: Ranks | None

    @staticmethod
    @np.errstate(all="ignore")
    def of(
        family: Family,
        y: Floats,
        mean: Floats,
        weight: Floats,
        *,
        threshold: float = 0.5,
        exposure: Floats | None = None,
        deviance: Floats | None = None,
        cells: int = CELLS,
        with_null: bool = True,
    ) -> MetricSums:
        """From at least one row, all of positive weight.

        With an `exposure`, rows are ranked as rates, and weigh that much more. A `deviance` from the linear predictor
        is more accurate than one from the mean. Only metrics of ranks need `cells`, which cost two sorts, and only
        the deviance explained needs `with_null`.
        """
        is_binary, log_loss, confusion = family.response.has_threshold, 0.0, None
        if deviance is None:
            held = (
                np.where(family.domain.excludes(mean), np.nan, mean.clip(_MARGIN, 1 - _MARGIN)) if is_binary else mean
            )
            deviance = unit_deviance(family, y, held)
        total, error = float(weight @ deviance), np.abs(y - mean)
        if is_binary:
            mixed = np.flatnonzero((y > 0) & (y < 1))
            log_loss = total / 2 + entropy(np.array([y[mixed], 1 - y[mixed]]), weight[mixed])
            events, predicted = weight * y, mean > threshold
            confusion = np.array([[mass @ ~predicted, mass @ predicted] for mass in (weight - events, events)])
        score, rate, mass = (
            (mean, y, weight) if exposure is None else (mean / exposure, y / exposure, weight * exposure)
        )
        return MetricSums(
            weight=float(weight.sum()),
            labels=Range.of(y),
            squared_error=float(weight @ error**2),
            absolute_error=float(weight @ error),
            deviance=total,
            log_loss=log_loss,
            outside=int(np.isnan(deviance).sum()) if np.isnan(total) else 0,
            label_moments=Moments.of(y, weight),
            label_deviance=GroupMeans(weight, y) if with_null else None,
            confusion=confusion,
            by_prediction=Ranks.of(score, rate, mass, cells) if cells else None,
            by_label=Ranks.of_labels(rate, mass, cells) if cells else None,
        ).pooled(family)

    @np.errstate(all="ignore")
    def pooled(self, family: Family) -> MetricSums:
        """With `label_deviance` as one group. `merge` cannot do that, since it does not know the family."""
        means = self.label_deviance
        return replace(self, label_deviance=means and means.pooled(partial(unit_deviance, family)))

    def without_rounding(self) -> MetricSums:
        return replace(self, by_prediction=self.by_prediction and self.by_prediction.without_rounding())

    def explained(self, loss: float, null: float) -> float:
        return 1 - loss / null if self.labels.low < self.labels.high and null > 0 else np.nan

    @np.errstate(all="ignore")
    def null_deviance(self, family: Family) -> float:
        """That of the mean label."""
        return self.label_deviance.total(partial(unit_deviance, family)) if self.label_deviance else np.nan

    def gini(self) -> tuple[float, float]:
        """The predictions' concordance over the labels' own, and a bound on its error."""
        assert self.by_prediction is not None and self.by_label is not None
        (found, error_bound), (best, best_bound) = self.by_prediction.concordance(), self.by_label.concordance()
        if self.by_label.low[0, 0] == self.by_label.high[0, -1] or best <= 0:
            return np.nan, 0.0
        return found / best, (error_bound + abs(found / best) * best_bound) / best

    def auc(self) -> tuple[float, float]:
        """With a bound on its error. A row counts as w y events and w (1 − y) others, and a tie as a half."""
        assert self.by_prediction is not None
        if self.labels.high == 0 or self.labels.low == 1:
            return np.nan, 0.0
        found, error_bound = self.by_prediction.concordance()
        share = float(self.label_moments.mean)
        pairs = 2 * share * (1 - share)
        return 0.5 + found / pairs, error_bound / pairs

    def area_under_pr(self) -> tuple[float, float]:
        assert self.by_prediction is not None
        return self.by_prediction.average_precision() if self.labels.high > 0 else (np.nan, 0.0)

    def accuracy_metric(self, name: str) -> tuple[float, float]:
        assert self.confusion is not None
        return accuracy_metrics(self.confusion.sum(axis=1), np.diag(self.confusion))[name], 0.0


@dataclass(frozen=True)
class Metric:
    #: Gives the value, NaN where it is undefined, and a bound on its error.
    compute: Callable[[MetricSums, Family], tuple[float, float]]
    larger_is_better: bool = False
    #: Whether the predictions must be means that the family allows.
    needs_means: bool = False
    needs_ranks: bool = False
    needs_classes: bool = False


#: In the order of a summary's table.
METRICS = {
    "mse": Metric(lambda t, _: (t.squared_error / t.weight, 0)),
    "rmse": Metric(lambda t, _: ((t.squared_error / t.weight) ** 0.5, 0)),
    "mae": Metric(lambda t, _: (t.absolute_error / t.weight, 0)),
    "r2": Metric(lambda t, _: (t.explained(t.squared_error, t.label_moments.squares), 0), larger_is_better=True),
    "meanDeviance": Metric(lambda t, _: (t.deviance / t.weight, 0), needs_means=True),
    "devianceExplained": Metric(
        lambda t, family: (t.explained(t.deviance, t.null_deviance(family)), 0), larger_is_better=True, needs_means=True
    ),
    "gini": Metric(lambda t, _: t.gini(), larger_is_better=True, needs_ranks=True),
    "logLoss": Metric(lambda t, _: (t.log_loss / t.weight, 0), needs_means=True, needs_classes=True),
    "auc": Metric(lambda t, _: t.auc(), larger_is_better=True, needs_ranks=True, needs_classes=True),
    "areaUnderPR": Metric(lambda t, _: t.area_under_pr(), larger_is_better=True, needs_ranks=True, needs_classes=True),
    "accuracy": Metric(
        lambda t, _: t.accuracy_metric("accuracy"), larger_is_better=True, needs_means=True, needs_classes=True
    ),
    "meanPerClassError": Metric(
        lambda t, _: t.accuracy_metric("meanPerClassError"), needs_means=True, needs_classes=True
    ),
}
#: What GLMEvaluator takes. The second alias is MLlib's name.
NAMED_METRICS = {"deviance": METRICS["meanDeviance"], **METRICS, "areaUnderROC": METRICS["auc"]}
