"""The tables that follow from predictions in order of rank: ROC, thresholds, lift and calibration."""

import numpy as np
import pandas as pd

from sparkglm.model.scores import Curve


@np.errstate(all="ignore")
def roc_table(curve: Curve) -> pd.DataFrame:
    true, false, _, _ = curve.counts()
    return pd.DataFrame(
        {
            "threshold": np.r_[np.inf, curve.lower],
            "falsePositiveRate": np.r_[0, false] / false[-1],
            "truePositiveRate": np.r_[0, true] / true[-1],
            "precision": np.r_[1, true / (true + false)],
        }
    )


def threshold_table(curve: Curve) -> pd.DataFrame:
    criteria, roc = curve.criteria(), roc_table(curve).iloc[1:]
    # Midway to the next prediction, "above" and "at least" pick the same rows.
    between = (curve.lower + np.r_[curve.upper[1:], 0]) / 2
    best = [int(np.argmax(values)) for values in criteria.values()]
    table = roc.iloc[best].assign(threshold=between[best]).set_axis(pd.Index(list(criteria), name="criterion"))
    table.insert(1, "value", [values[at] for values, at in zip(criteria.values(), best, strict=True)])
    return table


@np.errstate(all="ignore")
def lift_table(curve: Curve, groups: int) -> pd.DataFrame:
    """Groups of equal weight. A cell on a boundary is shared in proportion."""
    reached, share = np.r_[0, np.cumsum(curve.weight)], np.arange(groups + 1) / groups
    label, prediction = (
        np.interp(share * reached[-1], reached, np.r_[0, np.cumsum(sums)]) for sums in (curve.label, curve.prediction)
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


def calibration_table(curve: Curve, groups: int) -> pd.DataFrame:
    """Groups of nearly equal weight, lowest first. No cell is split, so there may be fewer."""
    group = ((np.cumsum(curve.weight) - curve.weight / 2) / curve.weight.sum() * groups).astype(np.int64)
    joined = curve.joined(np.unique(group.clip(max=groups - 1), return_index=True)[1])
    columns = {"lower": joined.lower, "upper": joined.upper, "weight": joined.weight}
    columns |= {"meanPrediction": joined.prediction / joined.weight, "meanLabel": joined.label / joined.weight}
    return pd.DataFrame({name: values[::-1] for name, values in columns.items()})
