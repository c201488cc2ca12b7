"""The fit reaches the optimum that SciPy's constrained optimiser finds, with every mean in range."""

import numpy as np
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.optimize import minimize

from tests.properties.draws import LINKS, RANGES, cases, has_finite_optimum, is_on_boundary


def least_objective(case, l1=0.0, l2=0.0, nonnegative=False):
    """By SLSQP, of the deviance plus the penalties on the slopes. A slope is the difference of two positive parts."""
    design, offset, (low, high) = case.design.to_numpy(), case.rows.o.to_numpy(), RANGES[case.family, case.link]
    slopes = design.shape[1] - 1
    split = np.c_[design, -design[:, 1:]]
    sign = 1 if low == 0 else -1

    def objective(parts):
        eta = np.clip(split @ parts + offset, low + 1e-13, high - 1e-13)
        beta = parts[1 : 1 + slopes] - parts[1 + slopes :]
        return (case.deviance(eta) + l1 * parts[1:].sum() + l2 * beta @ beta) / case.size

    start = np.zeros(1 + 2 * slopes)
    start[0] = LINKS[case.link][1](case.rows.y.mean()) + (0.3 * sign if low == 0 or high == 0 else 0)
    rows = {"type": "ineq", "fun": lambda parts: sign * (split @ parts + offset), "jac": lambda parts: sign * split}
    found = minimize(
        objective,
        start,
        method="SLSQP",
        bounds=[(None, None), *[(0, None)] * slopes, *[(0, 0 if nonnegative else None)] * slopes],
        constraints=[rows] if low == 0 or high == 0 else [],
        options={"ftol": 1e-14, "maxiter": 500},
    )
    eta = split @ found.x + offset
    assume(np.isfinite(found.fun) and low - 1e-9 < eta.min() and eta.max() < high + 1e-9)
    return found.fun * case.size


def checked_deviance(case, model, notes):
    """From the coefficients, once they are seen to be feasible and to be described as they are."""
    (low, high), eta = RANGES[case.family, case.link], case.predictor(model.coef()[case.design.columns].to_numpy())
    slack = min(eta.min() - low, high - eta.max())
    assert slack > 0
    assert model.summary.converged
    assert is_on_boundary(notes) if slack < 1e-9 else slack < 1e-4 or not is_on_boundary(notes)
    np.testing.assert_allclose(model.summary.deviance, case.deviance(eta), rtol=1e-8)
    return case.deviance(eta)


@given(cases())
def test_the_likelihood_is_at_its_maximum(case):
    model, notes = case.fit()
    assume(has_finite_optimum(notes))
    assert checked_deviance(case, model, notes) <= least_objective(case) * (1 + 1e-7)


@given(cases(), st.sampled_from([1e-3, 3e-2]), st.sampled_from([0.0, 0.5, 1.0]), st.booleans())
def test_the_penalised_likelihood_is_at_its_maximum(case, strength, alpha, nonnegative):
    # A penalised model keeps every level of a factor, which the design here does not.
    assume("g" not in case.terms)
    model, notes = case.fit(regParam=strength, elasticNetParam=alpha, standardization=False, nonNegative=nonnegative)
    total, slopes = strength * case.rows.w.sum(), model.coef().to_numpy()[1:]
    l1, l2 = 2 * total * alpha, total * (1 - alpha)
    reached = checked_deviance(case, model, notes) + l1 * np.abs(slopes).sum() + l2 * slopes @ slopes
    assert reached <= least_objective(case, l1, l2, nonnegative) * (1 + 1e-7)
