import math

import numpy as np
import pytest
from scipy import special, stats

from sparkglm.errors import ParamError
from sparkglm.families.tweedie_density import saturated_log_density

POWERS = [1.001, 1.01, 1.1, 1.5, 1.99, 2.01, 2.5, 5, 10, -0.01, -0.5, -3]

# y, mu, power, dispersion, mgcv::ldTweedie(y, mu, p = power, phi = dispersion)[1]
MGCV = [
    (0, 2, 1.5, 1, -2.828427124746),
    (0.3, 1, 1.5, 1, -0.663996104372),
    (2.5, 2, 1.01, 0.5, -0.588338318266),
    (7, 5, 1.1, 2, -2.511643700418),
    (1200, 900, 1.7, 30, -9.054878092964),
    (0.02, 3, 1.99, 4, 1.000885348988),
    (40, 42, 1.3, 0.05, -2.136115830121),
]


@pytest.fixture
def mp():
    context = pytest.importorskip("mpmath").mp
    with context.workdps(50):
        yield context


def at(y, p, phi):
    return saturated_log_density(np.array([y]), p, phi)[0]


def close(expected):
    return pytest.approx(float(expected), abs=1e-9, rel=0)


def log_density(y, mu, p, phi):
    half = np.maximum(y, 0) ** (2 - p) / ((1 - p) * (2 - p)) - y * mu ** (1 - p) / (1 - p) + mu ** (2 - p) / (2 - p)
    return saturated_log_density(y, p, phi) - half / phi


def compound_poisson(mp, y, p, phi):
    y, p, phi = map(mp.mpf, (y, p, phi))
    rate, shape, scale = y ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1), phi * (p - 1) * y ** (p - 1)
    slope, reach = mp.log(rate) + shape * mp.log(y / scale), 10 * mp.sqrt(rate * (p - 1)) + 30
    counts = range(max(1, int(rate - reach)), int(rate + reach))
    total = mp.fsum(mp.exp(j * slope - mp.loggamma(j + 1) - mp.loggamma(j * shape)) for j in counts)
    return mp.log(total / y) - rate - y / scale


def stable_series(mp, y, p, phi, far_tail=False):
    """The alternating series of the stable law, tilted to the mean max(y, 0). The far tail's is asymptotic."""
    y, p, phi = map(mp.mpf, (y, p, phi))
    alpha = (p - 2) / (p - 1)
    c = phi ** (alpha - 1) * abs(1 - p) ** alpha / abs(2 - p)
    if p > 2:
        index, z, factor = alpha, -c / y**alpha, -1 / y
    elif far_tail:
        index, z, factor = alpha, c / (-y) ** alpha, 1 / y
    else:
        index, z, factor = 1 / alpha, -y / c ** (1 / alpha), -1 / y
    total, ratio = 0, 1
    for k in range(1, 20_000):
        ratio *= z / k
        size = ratio * mp.gamma(1 + k * index)
        total += size * mp.sinpi(k * index)
        if abs(size) < 1e-14 * abs(total):
            return mp.log(factor * total / mp.pi) + max(y, 0) ** (2 - p) / ((1 - p) * (2 - p) * phi)
    raise AssertionError("The series did not converge.")


def fourier_inversion(mp, p, xi):
    """The log density at y = mu = 1 by the trapezoid rule, for a law close to the normal."""
    p, xi = mp.mpf(p), mp.mpf(xi)
    step = 1 / (4 * mp.sqrt(xi))
    points = (1j * k * step for k in range(1, 50))
    logs = (((1 + (1 - p) * xi * s) ** ((2 - p) / (1 - p)) - 1) / ((2 - p) * xi) - s for s in points)
    return mp.log(step / mp.pi * (0.5 + mp.fsum(mp.exp(value).real for value in logs)))


@pytest.mark.parametrize("p", [1.001, 1.01, 1.1, 1.5, 1.9, 1.99])
def test_compound_poisson_against_mpmath(mp, p):
    for xi in [*np.geomspace(p - 1, 1e3 * (p - 1), 9) / (2 - p) / 50, 0.4, 0.7, 3, 1e3, 1e12]:
        phi = xi / 1.7 ** (p - 2)
        assert at(1.7, p, phi) == close(compound_poisson(mp, 1.7, p, phi)), xi


@pytest.mark.parametrize("p", [2 + 1e-7, 2.01, 2.5, 3, 5, 10, 40, -1e-6, -0.01, -0.5, -3, -20])
def test_stable_against_mpmath(mp, p):
    for y in [1.7, -1.7] if p < 0 else [1.7]:
        for tilt in [8, 1, 0.1, 1e-3, 1e-7, 1e-14, 1e-40, 1e-200]:
            phi = 1 / (tilt * (p - 1) * (p - 2) * abs(y) ** (p - 2))
            assert at(y, p, phi) == close(stable_series(mp, y, p, phi)), (y, tilt)


@pytest.mark.parametrize("p", [-1e-6, -0.01, -0.5, -3])
def test_heavy_left_tail_and_zero_against_mpmath(mp, p):
    for y in [-30, -1e3, -1e8, -1e30, -1e300]:
        assert at(y, p, 0.7) == close(stable_series(mp, y, p, 0.7, far_tail=True)), y
    for y in [-1e-300, 0, 1e-300]:
        assert at(y, p, 0.7) == close(stable_series(mp, 1e-30, p, 0.7)), y


@pytest.mark.parametrize("p", [*POWERS, 2 - 1e-9, 2 + 1e-9])
def test_small_dispersion_against_fourier_inversion(mp, p):
    for xi in np.array([1e-12, 1e-6, 4.9e-4, 5.1e-4, 2e-3]) / (1 + abs(p)) ** 2:
        assert at(1, p, xi) == close(fourier_inversion(mp, p, xi)), xi


@pytest.mark.parametrize("phi", [1e-4, 0.3, 50, 1e9])
def test_closed_forms(phi):
    y = np.geomspace(1e-3, 1e3, 5001)
    rate = 2 * np.sqrt(y) / phi
    forms = {
        0: stats.norm.logpdf(y, y, math.sqrt(phi)),
        1.5: np.log(rate * special.ive(1, 2 * rate) / y),
        2: stats.gamma.logpdf(y, 1 / phi, scale=phi * y),
        3: stats.invgauss.logpdf(y, y * phi, scale=1 / phi),
        # The next float takes the general route.
        np.nextafter(3, 4): stats.invgauss.logpdf(y, y * phi, scale=1 / phi),
    }
    for p, expected in forms.items():
        np.testing.assert_allclose(saturated_log_density(y, p, phi), expected, rtol=0, atol=1e-9, err_msg=str(p))


@pytest.mark.parametrize(("y", "mu", "p", "phi", "expected"), MGCV)
def test_against_mgcv(y, mu, p, phi, expected):
    assert log_density(np.array([y], dtype=float), mu, p, phi)[0] == close(expected)


@pytest.mark.parametrize("phi", [0.05, 0.8])
@pytest.mark.parametrize("p", POWERS)
def test_mass_mean_and_variance(p, phi):
    mu = 1.3
    if p < 0:
        y, step = np.linspace(-80, 20, 20_001, retstep=True)
    else:
        # Near power 2 the density is close to a pole at 0, and at large powers its right tail is long.
        log_y, step = np.linspace(-25, 9, 40_001, retstep=True)
        y, step = np.exp(log_y), np.exp(log_y) * step
    mass = np.exp(log_density(y, mu, p, phi)) * step
    atom = math.exp(log_density(np.zeros(1), mu, p, phi)[0]) if 1 < p < 2 else 0
    moments = [mass.sum() + atom, mass @ y, mass @ y**2]
    np.testing.assert_allclose(moments, [1, mu, mu**2 + phi * mu**p], rtol=1e-9)


@pytest.mark.parametrize("p", [*POWERS, 0, 2, 3])
def test_extreme_values_are_finite_and_rows_are_independent(p):
    y = np.geomspace(1e-300, 1e300, 601)
    y = np.concatenate([y, -y]) if p <= 0 else y
    for phi in [1e-12, 1, 1e12]:
        values = saturated_log_density(y, p, phi)
        assert np.isfinite(values).all()
        np.testing.assert_allclose(values[::50], [at(one, p, phi) for one in y[::50]], rtol=1e-14)


def test_support_and_shape():
    y = np.array([[-1, 0], [np.nan, np.inf]])
    np.testing.assert_array_equal(saturated_log_density(y, 1.5, 2), [[-np.inf, 0], [np.nan, -np.inf]])
    for p in [2, 2.5, 3]:
        np.testing.assert_array_equal(saturated_log_density(y, p, 2), [[-np.inf, -np.inf], [np.nan, -np.inf]])
    for p in [-1, 0, 1.5, 2, 4]:
        assert saturated_log_density(np.empty(0), p, 2).shape == (0,)


@pytest.mark.parametrize("p", [0.5, 1, math.nan, math.inf])
def test_bad_power(p):
    with pytest.raises(ParamError, match=f"variancePower.*not {p}"):
        at(1, p, 1)


@pytest.mark.parametrize("phi", [0, -1, math.nan, math.inf])
def test_bad_dispersion(phi):
    with pytest.raises(ParamError, match=f"dispersion, not {phi}"):
        at(1, 1.5, phi)
