import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import BFGS

from sparkglm.solvers.bfgs import bfgs_update, solve_updated


def test_the_update_and_its_inverse_are_scipys():
    random = np.random.default_rng(0)
    root, steps, right = random.normal(size=(9, 5)), random.normal(size=(3, 5)), random.normal(size=5)
    secants = [(step, root.T @ root @ step) for step in steps]
    theirs = BFGS(init_scale=2.0)
    theirs.initialize(5, "hess")
    for secant in secants:
        theirs.update(*secant)
    vectors, signs = update = bfgs_update(lambda step: 2 * step, secants)
    assert_allclose(2 * np.eye(5) + vectors * signs @ vectors.T, theirs.get_matrix())
    assert_allclose(solve_updated(lambda x: x / 2, update, right), np.linalg.solve(theirs.get_matrix(), right))


def test_negative_curvature_is_skipped():
    assert bfgs_update(lambda step: step, [(np.ones(2), -np.ones(2))]) is None
