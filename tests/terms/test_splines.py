import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.interpolate import BSpline, CubicSpline

from sparkglm.terms.splines import Spline

KNOTS = np.array([-1, -0.7, 0, 0.1, 0.9, 2, 2.5, 4, 4.2, 5])
BASES = ["cr", "tent", "cc", "ps"]


def coefficients(spline):
    return np.random.default_rng(0).normal(size=spline.size)


def roughness(curve):
    return quad(lambda x: curve(x, 2) ** 2, KNOTS[0], KNOTS[-1], points=KNOTS[1:-1])[0]


@pytest.mark.parametrize("knots", [KNOTS, KNOTS[:3], np.linspace(0, 1, 40) ** 2, np.linspace(0, 1, 200) ** 2])
def test_the_cubic_basis_is_the_natural_spline(knots):
    x = np.r_[knots, np.linspace(knots[0], knots[-1], 999)]
    natural = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    assert_allclose(Spline("cr", knots).evaluate(x), natural(x), atol=1e-10)


def test_the_cubic_penalty_is_the_integral_of_the_squared_second_derivative():
    spline = Spline("cr", KNOTS)
    beta = coefficients(spline)
    assert_allclose(beta @ spline.penalty() @ beta, roughness(CubicSpline(KNOTS, beta, bc_type="natural")), rtol=1e-10)


def test_the_cyclic_basis_is_the_periodic_spline_within_its_cycle_and_beyond():
    spline, x = Spline("cc", KNOTS), np.r_[KNOTS, np.linspace(-15, 20, 999)]
    beta = coefficients(spline)
    periodic = CubicSpline(KNOTS, np.r_[beta, beta[0]], bc_type="periodic")
    assert_allclose(spline.evaluate(x) @ beta, periodic(x), atol=1e-10)
    assert_allclose(beta @ spline.penalty() @ beta, roughness(periodic), rtol=1e-10)


def test_tents_interpolate_linearly():
    assert_allclose(Spline("tent", np.linspace(0, 1, 10)).evaluate([0.05]), [[0.55, 0.45] + [0] * 8], atol=1e-14)
    spline, x = Spline("tent", KNOTS), np.linspace(-1, 5, 99)
    assert_allclose(spline.evaluate(x) @ coefficients(spline), np.interp(x, KNOTS, coefficients(spline)), atol=1e-13)


@pytest.mark.parametrize("basis", ["tent", "ps"])
def test_on_unit_knots_the_penalty_sums_squared_second_differences(basis):
    spline = Spline(basis, np.arange(12.0))
    beta = coefficients(spline)
    assert_allclose(beta @ spline.penalty() @ beta, (np.diff(beta, 2) ** 2).sum())


def test_p_splines_are_cubic_b_splines():
    x = np.linspace(KNOTS[3], KNOTS[-4], 99)
    assert_allclose(Spline("ps", KNOTS).evaluate(x), BSpline.design_matrix(x, KNOTS, 3).toarray(), atol=1e-13)


def test_anchors_make_the_coefficients_values_and_keep_the_roughness():
    anchors, plain = np.linspace(KNOTS[3], KNOTS[-4], 6), Spline("ps", KNOTS)
    anchored, beta = Spline("ps", KNOTS, anchors), coefficients(plain)
    values = plain.evaluate(anchors) @ beta
    assert_allclose(anchored.evaluate(KNOTS) @ values, plain.evaluate(KNOTS) @ beta)
    assert_allclose(values @ anchored.penalty() @ values, beta @ plain.penalty() @ beta)


@pytest.mark.parametrize("basis", BASES)
def test_a_basis_sums_to_one_and_its_penalty_has_the_stated_null_space(basis):
    spline = Spline(basis, KNOTS)
    assert_allclose(spline.evaluate(np.linspace(-9, 9, 99)).sum(axis=1), 1)
    assert np.linalg.matrix_rank(spline.penalty()) == spline.size - spline.null_dimension


@pytest.mark.parametrize("basis", ["cr", "tent", "ps"])
def test_past_the_ends_a_spline_follows_its_tangent(basis):
    spline = Spline(basis, KNOTS)
    for end, outward in ((spline.breaks[0], -1), (spline.breaks[-1], 1)):
        inside, edge, far = spline.evaluate(end + outward * np.array([-1e-7, 0, 3])) @ coefficients(spline)
        assert_allclose((far - edge) / 3, (edge - inside) / 1e-7, rtol=1e-5)


@pytest.mark.parametrize("basis", ["cr", "tent", "ps"])
def test_each_rise_alone_gives_a_curve_that_never_falls(basis):
    spline = Spline(basis, KNOTS)
    curves = spline.evaluate(np.linspace(-3, 7, 5001)) @ np.linalg.pinv(spline.monotone_constraints())
    assert np.diff(curves, axis=0).min() > -1e-12
    assert (curves[-1] > curves[0] + 0.01).all()


@pytest.mark.parametrize("size", [5, 64, 65, 255, 300])
def test_any_number_of_knots_and_any_order_of_rows(size):
    random = np.random.default_rng(size)
    knots = np.cumsum(random.uniform(0.5, 2, size))
    x = random.permutation(np.r_[knots, random.uniform(knots[0], knots[-1], 50)])
    spline, out = Spline("cr", knots), np.full((size, len(x)), np.nan)
    spline.columns(x, out)
    assert_allclose(out.T, CubicSpline(knots, np.eye(size), bc_type="natural")(x), atol=1e-12)
    assert np.isnan(spline.evaluate([knots[1], np.nan])).sum(axis=1).tolist() == [0, size]
    assert spline.evaluate([]).shape == (0, size)
