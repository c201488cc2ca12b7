"""The coefficient table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from sparkglm.arrays import Floats


def coefficient_table(
    names: Sequence[str], estimates: Floats, errors: Floats, standardized: Floats, df: float | None, level: float
) -> pd.DataFrame:
    """Wald tests and intervals: t with `df` degrees of freedom, or z if it is None. NaN marks an aliased estimate."""
    with np.errstate(all="ignore"):
        statistic = estimates / errors
        if df is None:
            tail, quantile = special.ndtr(-np.abs(statistic)), special.ndtri((1 + level) / 2)
        else:
            tail, quantile = special.stdtr(df, -np.abs(statistic)), special.stdtrit(df, (1 + level) / 2)
    columns = {
        "estimate": estimates,
        "stdError": errors,
        "statistic": statistic,
        "pValue": 2 * tail,
        "lower": estimates - quantile * errors,
        "upper": estimates + quantile * errors,
        "standardized": standardized,
        "aliased": np.isnan(estimates),
    }
    return pd.DataFrame(columns, index=pd.Index(list(names), dtype=object))
