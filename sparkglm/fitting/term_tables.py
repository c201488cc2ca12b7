"""What a fitted model says about its terms, with no data: tests, variance inflation and importance."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sparkglm.arrays import Ints
from sparkglm.errors import SparkGLMError, listed
from sparkglm.fitting.fitted import Fitted
from sparkglm.inference.wald import chi_square_or_f

_COLUMNS = ["df", "statistic", "pValue"]


def _linear_terms(fitted: Fitted) -> Iterator[tuple[str, Ints]]:
    """Each term that is no smooth, with its coefficients for every class or response."""
    design, spread = fitted.design, fitted.family.spread
    for term, span in design.placed_terms:
        if term.smooth is None:
            yield term.name, np.arange(spread.size(span.start), spread.size(span.stop))


def _wald(fitted: Fitted, positions: Ints) -> tuple[float, float, float]:
    uncertainty = fitted.require_uncertainty()
    positions = positions[~fitted.aliased[positions]]
    known = not uncertainty.unknown[positions].any()
    value = uncertainty.wald(positions, fitted.coefficients[positions]) if known else np.nan
    return len(positions), *chi_square_or_f(value, len(positions), fitted.test_df)


def term_tests(fitted: Fitted) -> pd.DataFrame:
    fitted.require_uncertainty()
    rows = {name: _wald(fitted, positions) for name, positions in _linear_terms(fitted)}
    rows |= {s.label: (s.reference_df, s.statistic, s.p_value) for s in fitted.smooths}
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), dtype=object), _COLUMNS, dtype=float)


def overall_test(fitted: Fitted) -> pd.Series:
    """Against the null model: by the deviance where the likelihood is trusted, else by Wald's test of every slope."""
    goodness, uncertainty = fitted.goodness, fitted.require_uncertainty()
    if uncertainty.sandwich is None and goodness.responses == 1:
        df, fall = goodness.edf - goodness.intercepts, max(goodness.null_deviance - goodness.deviance, 0)
        with np.errstate(all="ignore"):
            row = (df, *chi_square_or_f(np.float64(fall) / goodness.dispersion, df, fitted.test_df))
    elif fitted.smooths or uncertainty.absorbed:
        raise SparkGLMError("Smooths and absorbed levels have no joint Wald test here. Use termTests() for the rest.")
    else:
        row = _wald(fitted, np.arange(fitted.intercepts, fitted.linear))
    return pd.Series(row, _COLUMNS, dtype=float)


def variance_inflation(fitted: Fitted) -> pd.DataFrame:
    """The generalized factor of Fox and Monette (1992), which for one column is the usual one."""
    uncertainty = fitted.require_uncertainty().model_based
    terms = {name: own for name, own in _linear_terms(fitted) if name != fitted.absorbed and len(own)}
    every = np.concatenate([np.zeros(0, np.intp), *terms.values()])
    if len(lost := every[(fitted.aliased | uncertainty.unknown)[every]]):
        raise SparkGLMError(
            f"Variance inflation has no value while {listed((fitted.names[j] for j in lost), 5)} are aliased or on a "
            "bound. Drop those terms, or merge their levels, and fit again."
        )
    covariance = uncertainty.among(every)
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scale, scale)
    inverse, rows = np.linalg.inv(correlation), []
    for positions in terms.values():
        own = np.ix_(*[np.searchsorted(every, positions)] * 2)
        logarithm = np.linalg.slogdet(correlation[own])[1] + np.linalg.slogdet(inverse[own])[1]
        with np.errstate(over="ignore"):
            rows.append((np.exp(logarithm), len(positions), np.exp(logarithm / (2 * len(positions)))))
    return pd.DataFrame(rows, pd.Index(list(terms), dtype=object), ["vif", "df", "adjusted"])


def importance(fitted: Fitted) -> pd.DataFrame:
    design, copies = fitted.design, fitted.family.spread.copies
    values = np.nan_to_num(fitted.estimates(standardized=True))[fitted.intercepts : fitted.linear].reshape(-1, copies)
    sizes = np.abs(values).sum(axis=1)
    columns = {
        "standardized": values[:, 0] if copies == 1 else np.nan,
        "importance": sizes,
        "relative": sizes / (sizes.max(initial=0) or 1),
        "share": sizes / (sizes.sum() or 1),
    }
    names = pd.Index(design.names[design.intercept : design.linear_width], dtype=object)
    return pd.DataFrame(columns, names).sort_values("importance", ascending=False, kind="stable")
