"""Sandwich covariances, which do not assume the family's variance function: HC0 to HC3, and clustered."""

from dataclasses import replace

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.plans import Plan, ask
from sparkglm.errors import DataError, DataWarning, SparkGLMError, counted, listed, warn
from sparkglm.inference.sandwich import GATHERED, ClusterScores, RowScores
from sparkglm.likelihood.encoding import Encoder
from sparkglm.likelihood.likelihood import likelihood_of
from sparkglm.model.covariance import Covariance, Sandwich
from sparkglm.model.fitted import Fitted, SmoothSummary
from sparkglm.problem.problem import Problem
from sparkglm.terms.design import curve_columns

_LEVERAGE_POWERS = {"HC0": 0, "HC1": 0, "HC2": 1, "HC3": 2}
_MOST_GROUPS = 2_000
_FEW_CLUSTERS = 20


def with_sandwich(fitted: Fitted, problem: Problem) -> Plan[Fitted]:
    """The model with covariance B M B, where the bread B is (XᵀWX)⁻¹ and the meat M is Σ s sᵀ over the scores s."""
    kind, goodness, covariance = problem.settings.covariance, fitted.goodness, fitted.covariance
    if covariance is None:
        raise SparkGLMError(f'covariance="{kind}" cannot be computed. {fitted.why_no_errors()}')
    bread = covariance.scaled(1 / (goodness.dispersion or np.nan))
    encoder = replace(problem.training, basis=bread.basis)
    coefficients, clusters = bread.basis.to_working(fitted.coefficients), None
    unit_leverage, undefined = 0, None
    if kind == "cluster":
        meat, clusters = _by_cluster(problem, encoder, coefficients, bread)
    else:
        meat, unit_leverage, information = yield from ask(
            RowScores(encoder, coefficients, bread, _LEVERAGE_POWERS[kind])
        )
        if unit_leverage:
            undefined = covariance.matrix @ information @ bread.matrix
        meat *= goodness.count / (goodness.residual_df or np.nan) if kind == "HC1" else 1
    matrix = bread.matrix @ meat @ bread.matrix
    if fitted.smooths:
        # The Bayesian covariance exceeds the frequentist one by an allowance for the penalty's bias, which stays.
        at = yield from likelihood_of(encoder).differentiate(coefficients[None], True)
        information = at.hessian if at.information is None else at.information
        matrix += covariance.matrix - covariance.matrix @ information @ bread.matrix
    sandwich = Sandwich(kind, clusters, covariance.matrix, undefined)
    robust = replace(covariance, matrix=(matrix + matrix.T) / 2, sandwich=sandwich)
    if unit_leverage:
        names = [name for name, lost in zip(fitted.names, robust.unknown & ~fitted.aliased, strict=True) if lost]
        warn(
            f'covariance="{kind}" divides by 1 - leverage, which is zero in {counted(unit_leverage)}: each alone '
            f"decides a coefficient. The standard error is NaN for {listed(names, 5) or 'their predictions'}. Merge "
            "the levels that have one row.",
            DataWarning,
        )
    return replace(fitted, covariance=robust, smooths=_with_robust_bands(fitted, robust))


def _by_cluster(problem: Problem, encoder: Encoder, coefficients: Floats, bread: Covariance) -> tuple[Floats, int]:
    stored = problem.profile.nbytes // 8 + problem.source.rows * encoder.dense_width
    groups = min(stored * encoder.family.coef_layout.copies // GATHERED + 1, _MOST_GROUPS)
    meat, count = problem.source.exchange(ClusterScores(encoder, groups, coefficients, bread))
    name = problem.settings.columns.cluster
    if count < 2:
        raise DataError(f'clusterCol needs at least two clusters, but "{name}" has one value. Check the column.')
    if count < _FEW_CLUSTERS:
        warn(f'"{name}" has only {count} clusters, so the standard errors are likely to be too small.', DataWarning)
    return meat * count / (count - 1), count


def _with_robust_bands(fitted: Fitted, robust: Covariance) -> tuple[SmoothSummary, ...]:
    """The smooths with robust bands. Their tests assume the family's variance, so they become NaN."""
    design, coef_layout = fitted.design, fitted.family.coef_layout
    positions = [
        np.r_[coef_layout.positions(columns, copy)]
        for term, span in design.placed_terms
        if term.smooth
        for _, columns in curve_columns(design, term, span)
        for copy in range(coef_layout.copies)
    ]
    smooths, unknown = [], robust.unknown
    for smooth, own in zip(fitted.smooths, positions, strict=True):
        matrix = robust.among(own)
        matrix[unknown[own]] = matrix[:, unknown[own]] = np.nan
        matrix = matrix if smooth.covariance.ndim == 2 else np.diag(matrix).copy()
        smooths.append(replace(smooth, covariance=matrix, statistic=np.nan, p_value=np.nan))
    return tuple(smooths)
