"""Wald tests and intervals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from sparkglm.arrays import Floats


def quantile(level: float, df: float | None) -> float:
    """The half-width of an interval, in standard errors: by t with `df` degrees of freedom, or by z if it is None."""
    return float(special.ndtri((1 + level) / 2) if df is None else special.stdtrit(df, (1 + level) / 2))


def chi_square_or_f(value: float, df: float, residual_df: float | None) -> tuple[float, float]:
    """The statistic and its p-value: χ² as it is, or F where the dispersion has `residual_df` degrees of freedom."""
    if not df > 0:
        return np.nan, np.nan
    if residual_df is None:
        return float(value), float(special.chdtrc(df, max(value, 0)))
    return float(value / df), float(special.fdtrc(df, residual_df, max(value, 0) / df))


def coefficient_table(
    names: Sequence[str], estimates: Floats, errors: Floats, standardized: Floats, df: float | None, level: float
) -> pd.DataFrame:
    """Wald tests and intervals: t with `df` degrees of freedom, or z if it is None. NaN marks an aliased estimate."""
    with np.errstate(all="ignore"):
        statistic = estimates / errors
        tail = special.ndtr(-np.abs(statistic)) if df is None else special.stdtr(df, -np.abs(statistic))
        margin = quantile(level, df) * errors
    columns = {
        "estimate": estimates,
        "stdError": errors,
        "statistic": statistic,
        "pValue": 2 * tail,
        "lower": estimates - margin,
        "upper": estimates + margin,
        "standardized": standardized,
        "aliased": np.isnan(estimates),
    }
    return pd.DataFrame(columns, index=pd.Index(list(names), dtype=object))
