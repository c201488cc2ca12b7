"""The criteria for sp, on a least-squares problem small enough to write out in full."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from sparkglm.solvers.smoothness import CrossValidation, Gcv, QuadraticModel, Reml, Roughness, choose, embedded

N, WIDTH = 80, 10
RANDOM = np.random.default_rng(0)
X, ABOUT = RANDOM.normal(size=(N, WIDTH)), RANDOM.normal(size=WIDTH)
Y = X @ RANDOM.normal(0, 0.5, WIDTH) + RANDOM.normal(size=N)
FOLD, FREE = np.arange(N) % 4, np.ones(WIDTH, bool)
# Two free columns, a smooth with one penalty, and a smooth with two that overlap.
DIAGONALS = np.array([[0, 0, 1, 2, 5, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0, 1, 3, 0, 2, 0], [0, 0, 0, 0, 0, 0, 1, 4, 2, 1.0]])
ROUGHNESS = Roughness(
    tuple(embedded(np.diag(diagonal), 0, WIDTH) for diagonal in DIAGONALS),
    ((np.array([0]), DIAGONALS[:1, 2:5]), (np.array([1, 2]), DIAGONALS[1:, 5:])),
    np.full(3, np.nan),
)


def expansion(rows=slice(None)):
    residuals = Y[rows] - X[rows] @ ABOUT
    return QuadraticModel(residuals @ residuals, -X[rows].T @ residuals, X[rows].T @ X[rows])


def smoother(sp, rows=slice(None)):
    return np.linalg.solve(X[rows].T @ X[rows] + np.diag(sp @ DIAGONALS), X[rows].T)


def mixed_model(sp, known):
    """Minus twice the restricted log-likelihood, from the covariance of Y."""
    covariance = np.eye(N) + X[:, 2:] / (sp @ DIAGONALS)[2:] @ X[:, 2:].T
    precision, fixed = np.linalg.inv(covariance), X[:, :2]
    information = fixed.T @ precision @ fixed
    residuals = Y - fixed @ np.linalg.solve(information, fixed.T @ precision @ Y)
    squares = residuals @ precision @ residuals
    determinants = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
    return determinants + (squares if known else (N - 2) * np.log(squares))


def hat_matrix(sp, known):
    hat = X @ smoother(sp)
    squares = np.sum((Y - hat @ Y) ** 2)
    return squares + 2 * np.trace(hat) if known else N * np.log(squares / (N - np.trace(hat)) ** 2)


def refits(sp):
    return sum(np.sum((Y - X @ smoother(sp, k != FOLD) @ Y[k != FOLD])[k == FOLD] ** 2) for k in range(4))


CASES = {
    "reml": (Reml(expansion(), ABOUT, FREE, ROUGHNESS, N), lambda sp: mixed_model(sp, False)),
    "reml, known scale": (Reml(expansion(), ABOUT, FREE, ROUGHNESS, None), lambda sp: mixed_model(sp, True)),
    "gcv": (Gcv(expansion(), ABOUT, FREE, ROUGHNESS, N), lambda sp: hat_matrix(sp, False)),
    "cp": (Gcv(expansion(), ABOUT, FREE, ROUGHNESS, None), lambda sp: hat_matrix(sp, True)),
    "cv": (CrossValidation([expansion(k == FOLD) for k in range(4)], ABOUT, FREE, ROUGHNESS, 1.0), refits),
}
SP = np.array([3, 0.2, 40])


def slopes(function):
    return np.array([(function(SP * np.exp(step)) - function(SP / np.exp(step))) / 2e-5 for step in 1e-5 * np.eye(3)])


@pytest.mark.parametrize("name", CASES)
def test_a_criterion_is_its_definition_up_to_a_constant(name):
    criterion, definition = CASES[name]
    other = np.array([0.1, 9, 2])
    assert_allclose(criterion(SP)[0] - criterion(other)[0], definition(SP) - definition(other), rtol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_derivatives_match_finite_differences(name):
    criterion = CASES[name][0]
    _, gradient, hessian = criterion(SP)
    assert_allclose(gradient, slopes(lambda sp: criterion(sp)[0]), rtol=1e-5, atol=1e-7)
    if name.startswith("reml"):
        assert_allclose(hessian, slopes(lambda sp: criterion(sp)[1]), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_the_search_does_as_well_as_a_general_optimiser(name):
    criterion, definition = CASES[name]
    best = optimize.minimize(lambda rho: definition(np.exp(rho)), np.zeros(3), bounds=[(-15, 15)] * 3)
    assert definition(choose(criterion, ROUGHNESS.balanced_sp(X.T @ X), None, True)) < best.fun + 1e-5
