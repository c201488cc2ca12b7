import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparkglm.families.links import BUILT_IN, power_link

LINKS = {**BUILT_IN, "power": power_link(-0.4)}
MEANS = np.random.default_rng(0).uniform(0.02, 0.98, 50)


def difference(function, at):
    step = 1e-6 * np.maximum(np.abs(at), 0.1)
    return (function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_inverse_and_log_forms_give_the_mean_back(link):
    eta = link.link(MEANS)
    assert_allclose(link.inverse(eta), MEANS, rtol=1e-12)
    assert_allclose(link.log_mean(eta)[0], np.log(MEANS), rtol=1e-12)
    assert_allclose(link.log_complement(eta)[0], np.log1p(-MEANS), rtol=1e-12)


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_derivatives_match_finite_differences(link):
    eta = link.link(MEANS)
    pairs = [
        (link.inverse, link.slope),
        (link.slope, link.second_derivative),
        (lambda at: link.log_mean(at)[0], lambda at: link.log_mean(at)[1]),
        (lambda at: link.log_mean(at)[1], link.log_mean_curvature),
        (lambda at: link.log_complement(at)[0], lambda at: link.log_complement(at)[1]),
        (lambda at: link.log_complement(at)[1], link.log_complement_curvature),
    ]
    for function, derivative in pairs:
        assert_allclose(difference(function, eta), derivative(eta) + 0 * eta, rtol=1e-6, atol=1e-8)


TAILS = {
    "logit": (lambda mp, x: 1 / (1 + mp.exp(-x)), [-300, -40, 40, 300]),
    "probit": (lambda mp, x: mp.ncdf(x), [-25, -9, 9, 25]),
    "cauchit": (lambda mp, x: mp.atan(x) / mp.pi + 0.5, [-1e6, -1e3, 1e3, 1e6]),
    "cloglog": (lambda mp, x: -mp.expm1(-mp.exp(x)), [-300, -40, -12, -11, 3, 5.5]),
    "log": (lambda mp, x: mp.exp(x), [-12, -1e-6, -1e-12]),
    "softplus": (lambda mp, x: mp.log1p(mp.exp(x)), [-300, -38, -30, 40, 800]),
}


@pytest.mark.parametrize("name", TAILS)
def test_tails_match_high_precision(name):
    mp = pytest.importorskip("mpmath").mp
    link, (mean, points) = BUILT_IN[name], TAILS[name]
    sides = [(link.log_mean, link.log_mean_curvature, lambda x: mp.log(mean(mp, x)))]
    if name != "softplus":
        sides.append((link.log_complement, link.log_complement_curvature, lambda x: mp.log(1 - mean(mp, x))))
    with mp.workdps(200):
        for point in points:
            eta = np.array([float(point)])
            assert_allclose(link.inverse(eta), float(mean(mp, mp.mpf(point))), rtol=1e-12)
            for form, second_derivative, exact in sides:
                value, slope, second = map(float, mp.diffs(exact, mp.mpf(point), 2))
                assert_allclose(form(eta)[0], value, rtol=1e-9)
                assert_allclose(form(eta)[1], slope, rtol=1e-9)
                # The second derivative only steers the steps, and counts against a curvature of order one.
                assert_allclose(second_derivative(eta), second, rtol=1e-7, atol=1e-15)
