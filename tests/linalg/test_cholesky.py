import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparkglm.linalg.cholesky import factorize, factorize_damped, factorize_in_order


@pytest.mark.parametrize("width", [1, 5, 64, 65, 150])
def test_solves_and_inverts_the_kept_columns_whatever_their_scale(width):
    random = np.random.default_rng(width)
    x, scale = random.normal(size=(400, width)), 10 ** random.uniform(-8, 8, width)
    kept, target = np.arange(width) % 4 != 2, random.normal(size=(2, width))
    inverse = np.zeros((width, width))
    inverse[np.ix_(kept, kept)] = np.linalg.inv(x[:, kept].T @ x[:, kept])
    gram = (x * scale).T @ (x * scale)
    for factor in (factorize(gram, kept), factorize_in_order(gram, np.where(kept, 1e-9, np.inf))[0]):
        assert_allclose(factor.inverse() * np.outer(scale, scale), inverse, atol=1e-14)
        assert_allclose(factor.solve(target * scale) * scale, target @ inverse, atol=1e-13)


def test_the_later_of_dependent_columns_is_dropped_across_panels():
    random = np.random.default_rng(0)
    x, dependent = random.normal(size=(300, 140)), [0, 5, 63, 64, 100, 139]
    for column in dependent:
        x[:, column] = x[:, :column] @ random.normal(size=column)
    gram = x.T @ x
    factor, rows = factorize_in_order(gram, np.full(140, 1e-9))
    assert np.flatnonzero(~factor.kept).tolist() == dependent
    unit = gram / np.outer(factor.scale, factor.scale)
    assert_allclose((rows @ factor.lower.T)[:, factor.kept], unit[dependent][:, factor.kept], atol=1e-12)


def test_an_indefinite_matrix_has_no_factor():
    assert factorize(np.array([[1.0, 2], [2, 1]]), np.ones(2, bool)) is None


def test_damping_solves_a_singular_system():
    singular = np.ones((2, 2))
    assert_allclose(singular @ factorize_damped(singular, np.ones(2, bool)).solve(np.array([3.0, 3])), [3, 3])
