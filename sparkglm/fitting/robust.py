"""Covariances that do not trust the family's variance: HC0 to HC3, and clustered."""

from dataclasses import replace

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.errors import DataError, DataWarning, SparkGLMError, counted, listed
from sparkglm.fitting.checks import warn
from sparkglm.fitting.fitted import Fitted, SmoothSummary
from sparkglm.fitting.problem import Problem
from sparkglm.fitting.structure import piece_columns
from sparkglm.passes.encoding import Encoder
from sparkglm.passes.likelihood import likelihood_of
from sparkglm.passes.sandwich import GATHERED, ClusterScores, RowScores
from sparkglm.passes.source import Plan, ask
from sparkglm.passes.uncertainty import Sandwich, Uncertainty

_LEVERAGE_POWERS = {"HC0": 0, "HC1": 0, "HC2": 1, "HC3": 2}
_MOST_GROUPS = 2_000
_FEW_CLUSTERS = 20


def with_sandwich(fitted: Fitted, problem: Problem) -> Plan[Fitted]:
    kind, goodness, uncertainty = problem.settings.covariance, fitted.goodness, fitted.uncertainty
    if uncertainty is None:
        raise SparkGLMError(f'covariance="{kind}" cannot be computed. {fitted.why_no_errors()}')
    bread = uncertainty.scaled(1 / (goodness.dispersion or np.nan))
    encoder = replace(problem.training, basis=bread.basis)
    coefficients, clusters = bread.basis.to_working(fitted.coefficients), None
    alone, undefined = 0, None
    if kind == "cluster":
        meat, clusters = _by_cluster(problem, encoder, coefficients, bread)
    else:
        meat, alone, information = yield from ask(RowScores(encoder, coefficients, bread, _LEVERAGE_POWERS[kind]))
        if alone:
            undefined = uncertainty.covariance @ information @ bread.covariance
        meat *= goodness.count / (goodness.residual_df or np.nan) if kind == "HC1" else 1
    covariance = bread.covariance @ meat @ bread.covariance
    if fitted.smooths:
        # The Bayesian covariance exceeds the frequentist one by an allowance for the penalty's bias, which stays.
        at = yield from likelihood_of(encoder).differentiate(coefficients[None], True)
        information = at.hessian if at.information is None else at.information
        covariance += uncertainty.covariance - uncertainty.covariance @ information @ bread.covariance
    sandwich = Sandwich(kind, clusters, uncertainty.covariance, undefined)
    robust = replace(uncertainty, covariance=(covariance + covariance.T) / 2, sandwich=sandwich)
    if alone:
        names = [name for name, lost in zip(fitted.names, robust.unknown & ~fitted.aliased, strict=True) if lost]
        warn(
            f'covariance="{kind}" divides by 1 - leverage, which is zero in {counted(alone)}: each alone decides a '
            f"coefficient. The standard error is NaN for {listed(names, 5) or 'their predictions'}. Merge the levels "
            "that have one row.",
            DataWarning,
        )
    return replace(fitted, uncertainty=robust, smooths=_with_bands(fitted, robust))


def _by_cluster(problem: Problem, encoder: Encoder, coefficients: Floats, bread: Uncertainty) -> tuple[Floats, int]:
    stored = problem.profile.nbytes // 8 + problem.source.rows * encoder.dense_width
    groups = min(stored * encoder.family.spread.copies // GATHERED + 1, _MOST_GROUPS)
    meat, count = problem.source.exchange(ClusterScores(encoder, groups, coefficients, bread))
    name = problem.settings.columns.cluster
    if count < 2:
        raise DataError(f'clusterCol needs at least two clusters, but "{name}" has one value. Check the column.')
    if count < _FEW_CLUSTERS:
        warn(f'"{name}" has only {count} clusters, so the standard errors are likely to be too small.', DataWarning)
    return meat * count / (count - 1), count


def _with_bands(fitted: Fitted, robust: Uncertainty) -> tuple[SmoothSummary, ...]:
    """The smooths with robust bands. Their tests rest on the family's variance, and are withdrawn."""
    design, spread = fitted.design, fitted.family.spread
    positions = [
        np.r_[spread.positions(columns, copy)]
        for term, span in design.placed_terms
        if term.smooth
        for _, columns in piece_columns(design, term, span)
        for copy in range(spread.copies)
    ]
    smooths, unknown = [], robust.unknown
    for smooth, own in zip(fitted.smooths, positions, strict=True):
        covariance = robust.among(own)
        covariance[unknown[own]] = covariance[:, unknown[own]] = np.nan
        covariance = covariance if smooth.covariance.ndim == 2 else np.diag(covariance).copy()
        smooths.append(replace(smooth, covariance=covariance, statistic=np.nan, p_value=np.nan))
    return tuple(smooths)
