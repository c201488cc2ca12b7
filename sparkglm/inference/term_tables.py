"""Tables that need the fitted model alone: coefficients, tests of terms, variance inflation and importance."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from sparkglm.arrays import Floats, Ints
from sparkglm.errors import SparkGLMError, listed
from sparkglm.inference.requirements import (
    require_no_active_bounds,
    require_no_active_constraints,
    require_one_part,
    unscaled_covariance,
    why_effects_lack,
)
from sparkglm.inference.wald import chi_square_or_f, p_values, quantile
from sparkglm.model.fitted import Fitted
from sparkglm.terms.design import curve_columns

_COLUMNS = ["df", "statistic", "pValue"]


def _linear_terms(fitted: Fitted) -> Iterator[tuple[str, Ints]]:
    """Each linear term, with its coefficients for every class or response."""
    design, coef_layout = fitted.design, fitted.family.coef_layout
    for term, span in design.placed_terms:
        if term.smooth is None:
            yield term.name, np.arange(coef_layout.size(span.start), coef_layout.size(span.stop))


def _wald(fitted: Fitted, positions: Ints) -> tuple[float, float, float]:
    covariance = fitted.require_covariance()
    positions = positions[~fitted.aliased[positions]]
    known = not covariance.unknown[positions].any()
    value = covariance.wald(positions, fitted.coefficients[positions]) if known else np.nan
    return len(positions), *chi_square_or_f(value, len(positions), fitted.test_df)


def term_tests(fitted: Fitted) -> pd.DataFrame:
    fitted.require_covariance()
    rows = {name: _wald(fitted, positions) for name, positions in _linear_terms(fitted)}
    rows |= {s.label: (s.reference_df, s.statistic, s.p_value) for s in fitted.smooths}
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), dtype=object), _COLUMNS, dtype=float)


def has_deviance_test(fitted: Fitted) -> bool:
    """The null deviance is at the model's own θ, which overstates it if θ depends on the coefficients."""
    is_comparable = fitted.family.has_orthogonal_auxiliaries or not fitted.auxiliary_errors
    return fitted.goodness.responses == 1 and not fitted.design.has_random and is_comparable


def overall_test(fitted: Fitted) -> pd.Series:
    """Against the null model: by the deviance or, for a sandwich, random effects or several responses, by Wald's."""
    goodness, covariance = fitted.goodness, fitted.require_covariance()
    require_no_active_bounds(fitted, "The model")
    if covariance.sandwich is None and has_deviance_test(fitted):
        df, reduction = goodness.edf - goodness.intercepts, max(goodness.null_deviance - goodness.deviance, 0)
        with np.errstate(all="ignore"):
            row = (df, *chi_square_or_f(np.float64(reduction) / goodness.dispersion, df, fitted.test_df))
    elif fitted.smooths or covariance.absorbed or fitted.design.has_absorbed:
        raise SparkGLMError("Smooths and absorbed levels have no joint Wald test here. Use termTests() for the rest.")
    else:
        row = _wald(fitted, np.arange(fitted.intercepts, fitted.linear))
    return pd.Series(row, _COLUMNS, dtype=float)


def _vif_terms(fitted: Fitted) -> Iterator[tuple[str, Ints]]:
    """The linear terms, but each element of a vector alone: as a whole, it has nothing to be collinear with."""
    design, copies = fitted.design, fitted.family.coef_layout.copies
    spans = {term.name: span for term, span in design.placed_terms if design.is_vector(term)}
    for name, positions in _linear_terms(fitted):
        if name in spans:
            yield from zip(design.names[spans[name]], positions.reshape(-1, copies), strict=True)
        elif len(positions):
            yield name, positions


def variance_inflation(fitted: Fitted) -> pd.DataFrame:
    """The generalized factor of Fox and Monette (1992), which for one column is the usual one."""
    if fitted.design.has_absorbed:
        raise SparkGLMError(why_effects_lack(fitted, "Variance inflation"))
    require_one_part(fitted.family, "Variance inflation", "Fit each part's terms with zeros=None.")
    covariance = unscaled_covariance(fitted, "Variance inflation")
    require_no_active_constraints(fitted, "The model")
    terms, nothing = list(_vif_terms(fitted)), np.zeros(0, np.intp)
    every = np.concatenate([nothing, *(own for name, own in terms if name != fitted.absorbed)])
    if len(lost := every[(fitted.aliased | covariance.unknown)[every]]):
        raise SparkGLMError(
            f"Variance inflation has no value while {listed((fitted.names[j] for j in lost), 5)} are aliased or on a "
            "bound. Drop those terms, or merge their levels, and fit again."
        )
    # Smooths and absorbed levels inflate the other terms too, but are too wide to invert with them.
    wide = dict(terms).get(fitted.absorbed or "", np.arange(fitted.linear, len(fitted.coefficients)))
    wide = wide[~fitted.aliased[wide]]
    matrix = covariance.among(every)
    scales = np.sqrt(np.outer(*[np.diag(matrix)] * 2))
    correlation, inverse = matrix / scales, np.linalg.inv(covariance.given(every, wide) / scales)
    rows = []
    for name, positions in terms:
        # The factor between two sets of columns is the same for either, so the levels get that of all the others.
        df, own = (
            (len(wide), np.arange(len(every)))
            if name == fitted.absorbed
            else (len(positions), np.searchsorted(every, positions))
        )
        logarithm = sum(np.linalg.slogdet(matrix[np.ix_(own, own)])[1] for matrix in (correlation, inverse))
        with np.errstate(over="ignore"):
            rows.append((np.exp(logarithm), df, np.exp(logarithm / (2 * df or np.nan))))
    return pd.DataFrame(rows, pd.Index([name for name, _ in terms], dtype=object), ["vif", "df", "adjusted"])


def _smooth_sizes(fitted: Fitted) -> Iterator[tuple[str, float]]:
    """The standard deviation of each smooth's part of η over the training rows, summed over classes or responses.

    For one column this would be the size of its standardized coefficient. NaN if the model kept no moments.
    """
    design, coef_layout, count = fitted.design, fitted.family.coef_layout, fitted.goodness.count
    correction = count / (count - 1) if count > 1 else 1
    for term, span in design.placed_terms:
        if term.smooth is None:
            continue
        for label, columns in curve_columns(design, term, span):
            values = np.array(
                [fitted.coefficients[coef_layout.positions(columns, k)] for k in range(coef_layout.copies)]
            )
            means = fitted.means[columns]
            if term.smooth.is_random:
                # No row has two of its columns.
                squares = values**2 @ (fitted.deviations[columns] ** 2 / correction + means**2)
            elif label in fitted.basis_moments:
                squares = np.sum(values @ fitted.basis_moments[label] * values, axis=1)
            else:
                squares = np.nan
            yield label, float(np.sqrt(np.maximum(squares - (values @ means) ** 2, 0) * correction).sum())


def importance(fitted: Fitted) -> pd.DataFrame:
    design, copies, smooths = fitted.design, fitted.family.coef_layout.copies, dict(_smooth_sizes(fitted))
    values = np.nan_to_num(fitted.estimates(standardized=True))[fitted.intercepts : fitted.linear].reshape(-1, copies)
    sizes = np.r_[np.abs(values).sum(axis=1), list(smooths.values())]
    columns = {
        "standardized": np.r_[values[:, 0], np.full(len(smooths), np.nan)] if copies == 1 else np.nan,
        "importance": sizes,
        "relative": sizes / (np.nanmax(sizes, initial=0) or 1),
        "share": sizes / (np.nansum(sizes) or 1),
    }
    names = pd.Index([*design.names[design.intercepts : design.linear_width], *smooths], dtype=object)
    return pd.DataFrame(columns, names).sort_values("importance", ascending=False, kind="stable")


def wald_table(
    names: Sequence[str], estimates: Floats, errors: Floats, standardized: Floats, df: float | None, level: float
) -> pd.DataFrame:
    """Wald tests and intervals: t with `df` degrees of freedom, or z if it is None. NaN marks an aliased estimate."""
    with np.errstate(all="ignore"):
        statistic = estimates / errors
        margin = quantile(level, df) * errors
    columns = {
        "estimate": estimates,
        "stdError": errors,
        "statistic": statistic,
        "pValue": p_values(statistic, df),
        "lower": estimates - margin,
        "upper": estimates + margin,
        "standardized": standardized,
        "aliased": np.isnan(estimates),
    }
    return pd.DataFrame(columns, index=pd.Index(list(names), dtype=object))


def coefficient_table(fitted: Fitted, level: float = 0.95) -> pd.DataFrame:
    columns = (fitted.estimates(), fitted.standard_errors, fitted.estimates(True))
    return wald_table(fitted.names, *columns, fitted.test_df, level).iloc[fitted.shown_order]
