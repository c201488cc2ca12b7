"""The exact Tweedie density at its own mean.

With p the power and ξ = dispersion·|y|^(p−2), log(|y|·density) depends on ξ and the sign of y alone. The private
functions compute that quantity from log ξ, so that no power of y can overflow.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import expit, gammaln, logsumexp

from sparkglm.arrays import Floats
from sparkglm.errors import ParamError

_LOG_2PI = math.log(2 * math.pi)
_CHUNK = 4096
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(10)
# Quadrature panels end where the log of Zolotarev's exponent crosses these levels.
_LEVELS = np.array([-36, -28, -21, -15, -10, -7, -5, -3, -2, -1, 0, 1, 2, 2.75, 3.5, 4])
# A tail is a pure power law once its series' argument is below exp(-_TAIL).
_TAIL = 32


def saturated_log_density(y: Floats, power: float, dispersion: float, weights: Floats | float = 1.0) -> Floats:
    """log f(y; μ = y), in the shape of y, such that log f(y; μ) = this − unit_deviance(y, μ) / (2·dispersion).

    At y = 0 with 1 < power < 2, f is a probability and the result is 0. At y ≤ 0 with power < 0, the result is the
    limit as μ → 0. Outside the support it is −inf, and NaN stays NaN. No row's value depends on the other rows.
    Each row's dispersion is divided by its weight.
    """
    power, dispersion = float(power), float(dispersion)
    if not math.isfinite(power) or 0 < power <= 1:
        raise ParamError(f"The Tweedie density needs a finite variancePower at most 0 or above 1, not {power}.")
    if not 0 < dispersion < math.inf:
        raise ParamError(f"The Tweedie density needs a positive, finite dispersion, not {dispersion}.")
    y = np.asarray(y, dtype=np.float64)
    result = np.where(np.isnan(y), np.nan, -np.inf)
    finite, log_dispersion = np.isfinite(y), math.log(dispersion) - np.log(weights) + np.zeros(y.shape)
    if power == 0:
        return np.where(finite, -(_LOG_2PI + log_dispersion) / 2, result)
    sides = [(finite & (y > 0), _positive_side)]
    if power < 0:
        sides.append((finite & (y < 0), _negative_side))
        index = (2 - power) / (1 - power)
        log_scale = math.log(1 - power) + (log_dispersion[y == 0] / (1 - power) - math.log(2 - power)) / index
        result[y == 0] = math.log(math.gamma(1 + 1 / index) * math.sin(math.pi / (2 - power)) / math.pi) - log_scale
    elif power < 2:
        result[y == 0] = 0
    for rows, side in sides:
        log_y = np.log(np.abs(y[rows]))
        result[rows] = side(log_dispersion[rows] + (power - 2) * log_y, power) - log_y
    return result


def _positive_side(log_xi: Floats, p: float) -> Floats:
    # Below `low`, the first term that the saddlepoint expansion omits is under 1e-11.
    low = math.log(5e-4) - 2 * math.log1p(abs(p))
    xi = np.exp(np.minimum(log_xi, low))
    result = p * (p - 3) / 24 * xi * (1 - (p - 1) * (p - 2) / 2 * xi) - (_LOG_2PI + log_xi) / 2
    if p == 3:
        return result
    if p == 2:
        rows = log_xi > low
        log_shape = -log_xi[rows]
        result[rows] = (log_shape - _LOG_2PI) / 2 - _stirling_error(np.exp(log_shape))
    elif 1 < p < 2:
        # Given y, the count has variance v = (p−1)/((2−p)ξ), and the density ripples by about exp(−2π²v).
        # Where v < 1.5 the ripples matter, but few terms do, so each row gets its own sum.
        high = math.log((p - 1) / (2 - p) / 1.5)
        smooth, rippled = (log_xi > low) & (log_xi <= high), np.flatnonzero(log_xi > high)
        result[smooth] = _interpolate(log_xi[smooth], p, False, low, high)
        for start in range(0, rippled.size, _CHUNK):
            chunk = rippled[start : start + _CHUNK]
            result[chunk] = _poisson_series(log_xi[chunk], p, 20)
    else:
        rows, tail = log_xi > low, max(p - 1, 2 - p)
        high = _TAIL * tail - math.log((p - 1) * (p - 2))
        inside = np.minimum(log_xi[rows], high)
        result[rows] = _interpolate(inside, p, False, low, high) - (log_xi[rows] - inside) / tail
    return result


def _negative_side(log_xi: Floats, p: float) -> Floats:
    centre = -math.log((1 - p) * (2 - p))
    low, high = centre - _TAIL * (1 - p), centre + _TAIL * (2 - p)
    inside = np.clip(log_xi, low, high)
    beyond = log_xi - inside
    return _interpolate(inside, p, True, low, high) + beyond / np.where(beyond < 0, 1 - p, p - 2)


def _interpolate(log_xi: Floats, p: float, negative: bool, low: float, high: float) -> Floats:
    """Chebyshev interpolation on [low, high], split until the last coefficients show that it has converged."""
    if log_xi.size == 0:
        return log_xi
    coefficients = _coefficients(p, negative, low, high)
    # On an interval narrower than 0.02 the error is rounding in the nodes, which splitting cannot remove.
    if np.abs(coefficients[-4:]).max() < 2e-11 or high - low < 0.02:
        return chebyshev.chebval((2 * log_xi - low - high) / (high - low), coefficients)
    # The curvature is greatest near ξ = 1, so the intervals grow with their distance from there.
    middle = math.sinh((math.asinh(low) + math.asinh(high)) / 2)
    left, result = log_xi < middle, np.empty_like(log_xi)
    result[left] = _interpolate(log_xi[left], p, negative, low, middle)
    result[~left] = _interpolate(log_xi[~left], p, negative, middle, high)
    return result


@lru_cache(maxsize=4096)
def _coefficients(p: float, negative: bool, low: float, high: float) -> Floats:
    def exact(x: Floats) -> Floats:
        log_xi = (low + high + x * (high - low)) / 2
        return _poisson_series(log_xi, p, 256) if 1 < p < 2 else _zolotarev_integral(log_xi, p, negative)

    return chebyshev.chebinterpolate(exact, 27)


def _stirling_error(x: Floats) -> Floats:
    """log Γ(x+1) − (x + ½)·log x + x − ½·log 2π, without cancellation at large x."""
    small, r = np.minimum(x, 20), 1 / np.maximum(x, 20)
    series = r * (1 / 12 - r**2 * (1 / 360 - r**2 * (1 / 1260 - r**2 / 1680)))
    return np.where(x < 20, gammaln(small + 1) - (small + 0.5) * np.log(small) + small - _LOG_2PI / 2, series)


def _poisson_series(log_xi: Floats, p: float, terms: int) -> Floats:
    """log Σⱼ Poisson(j; λ)·Gamma(1; shape j·a, rate λ·a), over `terms` counts around λ = 1/((2−p)ξ).

    Here a = (2−p)/(p−1). With s for Stirling's error, a term is √a/2π·exp(−(j·log(j/λ) − j + λ)/(p−1) − s(j) − s(ja)).
    """
    shape, log_rate = (2 - p) / (p - 1), -log_xi - math.log(2 - p)
    # Below the floor only j = 1 counts, and its log is linear in log λ.
    floored = np.maximum(log_rate, -200)
    rate = np.exp(floored)
    # Where the terms span many counts they vary smoothly, and every few counts give the same sum.
    stride = np.ceil(np.sqrt(rate * (p - 1)) / 10)
    counts = np.maximum(1, np.ceil(rate) - stride * (terms // 2)) + stride * np.arange(terms)[:, None]
    # A term's Stirling errors depend on its count alone, and at unit stride many rows share their counts.
    _, first, shared = np.unique(counts[0] + counts[1] * 1j, return_index=True, return_inverse=True)
    errors = _stirling_error(counts[:, first]) + _stirling_error(counts[:, first] * shape)
    excess = counts - rate
    logs = (excess - counts * np.log1p(excess / rate)) / (p - 1) - errors[:, shared]
    top = logs.max(axis=0)
    total = np.exp(np.maximum(logs - top, -50)).sum(axis=0)
    return top + np.log(stride * total * math.sqrt(shape)) - _LOG_2PI + (log_rate - floored) / (p - 1)


def _log_kernel(t: Floats, p: float, negative: bool) -> tuple[Floats, Floats]:
    """log B(u) and log du/dt, where t is the logit of u's place in its range, α = (p−2)/(p−1), β = 1 − α and

    B(u) = |sin(αu) / (α·sin u)|^(p−2) · |sin(βu) / (β·sin u)|.

    The range is (0, π) for p > 2. For p < 0 it is (0, π/α) at positive y and (π/α, π) at negative y.
    """
    alpha, beta = (p - 2) / (p - 1), 1 / abs(p - 1)
    # For u, αu and |β|u: how far, in units of π, the range's two ends lie from the zeros of the sine around them.
    if p > 2:
        width, gaps = 1.0, [(0.0, 0.0), (0.0, beta), (0.0, alpha)]
    elif negative:
        width, gaps = beta / alpha, [(1 / alpha, 0.0), (0.0, -p * beta), (beta / alpha, -p * beta)]
    else:
        width, gaps = 1 / alpha, [(0.0, beta / alpha), (0.0, 0.0), (0.0, 1 / alpha)]
    before, after = np.pi * width * expit(t), np.pi * width * expit(-t)
    sin_u, sin_alpha, sin_beta = (
        np.sin(np.minimum(np.pi * start + k * before, np.pi * end + k * after))
        for k, (start, end) in zip((1, alpha, beta), gaps, strict=True)
    )
    if alpha < 0.1:
        # Near p = 2, log B is of order α and is multiplied by 1/α, so it needs relative accuracy.
        second = np.log1p(-2 * np.sin(alpha * before / 2) ** 2 - sin_alpha * np.cos(before) / sin_u) - np.log1p(-alpha)
    else:
        second = np.log(sin_beta / (beta * sin_u))
    return (p - 2) * np.log(sin_alpha / (alpha * sin_u)) + second, np.log(before * after / (np.pi * width))


def _zolotarev_integral(log_xi: Floats, p: float, negative: bool) -> Floats:
    """log(|p−2|/π · ∫ L·B·exp(−L·(B − b)) du), with L = 1/((p−1)(p−2)ξ), and b = 0 at negative y, else 1."""
    log_l = -log_xi[:, None] - math.log((p - 1) * (p - 2))
    # The peak can be arbitrarily narrow, so bisection finds where the monotone B crosses each level.
    targets = _LEVELS - log_l if negative else np.logaddexp(0, _LEVELS - log_l)
    crossings = np.zeros_like(targets)
    for step in 64 / 2 ** np.arange(20 + int(math.log2(1 + abs(p)))):
        crossings += np.where((_log_kernel(crossings, p, negative)[0] < targets) != negative, step, -step)
    # Unit panels follow B where it is too flat to cross a level. Past the last level the integrand is below e⁻⁵⁰.
    last = crossings[:, -1:]
    grid = np.arange(np.floor(last.min()), max(crossings.max(), 0) + 20) if negative else np.arange(-36, last.max())
    edges = np.sort(np.hstack([crossings, np.tile(grid, (log_xi.size, 1))]), axis=1)
    half = np.diff(edges, axis=1)[:, :, None] / 2
    t = (edges[:, :-1, None] + half * (1 + _GAUSS_NODES)).reshape(log_xi.size, -1)
    log_b, log_jacobian = _log_kernel(t, p, negative)
    exponent = np.exp(np.minimum(log_l + log_b, 200)) * (1 if negative else -np.expm1(-log_b))
    weights = (half * _GAUSS_WEIGHTS).reshape(t.shape)
    return logsumexp(log_l + log_b - exponent + log_jacobian, b=weights, axis=1) + math.log(abs(p - 2) / math.pi)
