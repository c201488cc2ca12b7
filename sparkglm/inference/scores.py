"""How well a model predicts some rows. The fields are part of the saved format."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from sparkglm.arrays import Floats
from sparkglm.passes.ranks import Ranks

#: A curve keeps every cell up to this many, and no more than this many beyond.
MOST_CELLS = 1000
#: A longer curve keeps its full detail at each of this many equal steps of weight.
STEPS = 200


@dataclass(frozen=True)
class Curve:
    """The rows in ranges of their prediction that do not overlap, highest first."""

    lower: Floats
    upper: Floats
    #: Σ w, Σ w y and Σ w prediction.
    weight: Floats
    label: Floats
    prediction: Floats

    @staticmethod
    def of(ranks: Ranks, is_binary: bool) -> Curve:
        whole = Curve(ranks.low[0, ::-1], ranks.high[0, ::-1], *ranks.sums[:, ::-1])
        if len(whole.weight) <= MOST_CELLS:
            return whole
        weight, label = np.cumsum(whole.weight), np.cumsum(np.abs(whole.label))
        steps, tail = np.arange(1, STEPS) / STEPS, np.geomspace(1e-6, 1 / STEPS, 30)
        crossing = np.searchsorted(weight, weight[-1] * steps)
        ends = [crossing - 1, crossing, np.searchsorted(label, label[-1] * steps)]
        ends.append(np.searchsorted(weight, weight[-1] * np.r_[tail, 1 - tail]))
        if is_binary:
            best = np.array([np.argmax(values) for values in whole._criteria().values()])
            ends.append(best)
        return whole._joined(np.unique(np.r_[0, np.concatenate(ends) + 1].clip(max=len(weight) - 1)))

    def _joined(self, starts: Floats) -> Curve:
        sums = (np.add.reduceat(values, starts) for values in (self.weight, self.label, self.prediction))
        return Curve(np.minimum.reduceat(self.lower, starts), self.upper[starts], *sums)

    def _counts(self) -> tuple[Floats, Floats, Floats, Floats]:
        """True and false positives, then false and true negatives, if each cell is the last to be called an event."""
        true, false = np.cumsum(self.label), np.cumsum(np.maximum(self.weight - self.label, 0))
        return true, false, true[-1] - true, false[-1] - false

    @np.errstate(all="ignore")
    def _criteria(self) -> dict[str, Floats]:
        tp, fp, fn, tn = (counts / self.weight.sum() for counts in self._counts())
        recall, specificity = tp / (tp + fn), tn / (tn + fp)
        criteria = {f"f{b:g}": (1 + b * b) * tp / ((1 + b * b) * tp + b * b * fn + fp) for b in (1, 2, 0.5)}
        criteria |= {
            "accuracy": tp + tn,
            "mcc": (tp * tn - fp * fn) / np.sqrt((tp + fp) * (tp + fn) * (tn + fp) * (tn + fn)),
            "youden": recall + specificity - 1,
            "minPerClassAccuracy": np.minimum(recall, specificity),
        }
        return {name: np.nan_to_num(values, nan=0, posinf=0, neginf=0) for name, values in criteria.items()}

    @np.errstate(all="ignore")
    def roc(self) -> pd.DataFrame:
        true, false, _, _ = self._counts()
        return pd.DataFrame(
            {
                "threshold": np.r_[np.inf, self.lower],
                "falsePositiveRate": np.r_[0, false] / false[-1],
                "truePositiveRate": np.r_[0, true] / true[-1],
                "precision": np.r_[1, true / (true + false)],
            }
        )

    def best_thresholds(self) -> pd.DataFrame:
        criteria, roc = self._criteria(), self.roc().iloc[1:]
        # Midway to the next prediction, "above" and "at least" pick the same rows.
        between = (self.lower + np.r_[self.upper[1:], 0]) / 2
        best = [int(np.argmax(values)) for values in criteria.values()]
        table = roc.iloc[best].assign(threshold=between[best]).set_axis(pd.Index(list(criteria), name="criterion"))
        table.insert(1, "value", [values[at] for values, at in zip(criteria.values(), best, strict=True)])
        return table

    @np.errstate(all="ignore")
    def lift(self, groups: int) -> pd.DataFrame:
        """Groups of equal weight. A cell on a boundary is shared in proportion."""
        reached, share = np.r_[0, np.cumsum(self.weight)], np.arange(groups + 1) / groups
        label, prediction = (
            np.interp(share * reached[-1], reached, np.r_[0, np.cumsum(sums)]) for sums in (self.label, self.prediction)
        )
        weight, gain = reached[-1] / groups, label / label[-1]
        return pd.DataFrame(
            {
                "group": np.arange(1, groups + 1),
                "weight": weight,
                "cumulativeShare": share[1:],
                "meanPrediction": np.diff(prediction) / weight,
                "meanLabel": np.diff(label) / weight,
                "lift": np.diff(gain) * groups,
                "cumulativeLift": gain[1:] / share[1:],
                "cumulativeGain": gain[1:],
            }
        )

    def calibration(self, groups: int) -> pd.DataFrame:
        """Groups of nearly equal weight, lowest first. No cell is split, so there may be fewer."""
        group = ((np.cumsum(self.weight) - self.weight / 2) / self.weight.sum() * groups).astype(np.int64)
        joined = self._joined(np.unique(group.clip(max=groups - 1), return_index=True)[1])
        columns = {"lower": joined.lower, "upper": joined.upper, "weight": joined.weight}
        columns |= {"meanPrediction": joined.prediction / joined.weight, "meanLabel": joined.label / joined.weight}
        return pd.DataFrame({name: values[::-1] for name, values in columns.items()})


@dataclass(frozen=True)
class Scores:
    #: Each metric, by its public name.
    values: dict[str, float]
    #: The most by which each metric of ranks can be off.
    bounds: dict[str, float] = field(default_factory=dict)
    curve: Curve | None = None
    #: Weights, by actual and then by predicted class; and for two classes, the threshold that they were taken at.
    confusion: Floats | None = None
    threshold: float | None = None
    #: Whether the curve and Gini are of rates, with each row's weight multiplied by its exposure.
    by_rate: bool = False
