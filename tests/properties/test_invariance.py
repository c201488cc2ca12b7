"""Changes that should not matter give the same model."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sparkglm.families.registry import FamilySpec, build_family
from tests.properties.draws import RANGES, cases, has_finite_optimum, is_on_boundary, make_case
from tests.support import linear_predictor

PENALTIES = st.sampled_from([{}, {}, {"regParam": 0.02, "elasticNetParam": 0.5}])


def assert_same_model(case, first, second, changed=None, with_errors=True):
    (one, notes), (other, other_notes) = first, second
    assert has_finite_optimum(notes) == has_finite_optimum(other_notes)
    assume(has_finite_optimum(notes))
    assert one.summary.converged and other.summary.converged
    assert_allclose(other.summary.deviance, one.summary.deviance, rtol=1e-6)
    eta = linear_predictor(one, case.rows)
    assert_allclose(
        linear_predictor(other, case.rows if changed is None else changed), eta, atol=1e-5 * np.abs(eta).max()
    )
    assert is_on_boundary(notes) == is_on_boundary(other_notes)
    if with_errors and not is_on_boundary(notes):
        assert_allclose(other.coefTable()["statistic"], one.coefTable()["statistic"], rtol=1e-4, atol=1e-5)


@given(cases(), PENALTIES, st.sampled_from([5, 37, 10_000]), st.sampled_from([0, 12, 40]))
def test_row_order_blocks_and_the_sample_do_not_matter(case, penalty, block_rows, driver_rows):
    shuffled = case.rows.sample(frac=1, random_state=0)
    other = case.fit(shuffled, block_rows=block_rows, driverRows=driver_rows, **penalty)
    assert_same_model(case, case.fit(**penalty), other, with_errors=not penalty)


@given(cases(), PENALTIES)
def test_a_frequency_is_so_many_repeated_rows(case, penalty):
    counts = np.random.default_rng(case.seed).integers(0, 4, case.size)
    counted = case.fit(case.rows.assign(n=counts), frequencyCol="n", **penalty)
    repeated = case.fit(case.rows.loc[case.rows.index.repeat(counts)], **penalty)
    assert_same_model(case, counted, repeated, with_errors=not penalty)


@given(cases(), PENALTIES, st.sampled_from([1e-6, 0.37, 1e5]))
def test_the_units_of_a_column_do_not_matter(case, penalty, scale):
    rescaled = case.rows.assign(x=case.rows.x * scale)
    assert_same_model(case, case.fit(**penalty), case.fit(rescaled, **penalty), rescaled, with_errors=not penalty)


@pytest.mark.parametrize(
    ("family", "link", "convex"),
    [(*kind, True) for kind in RANGES if kind[0] != "tweedie"]
    + [("gaussian", "log", False), ("gamma", "identity", False), ("binomial", "cauchit", False)],
)
def test_which_losses_are_convex(family, link, convex):
    assert build_family(FamilySpec(family, link)).convex == convex


def test_the_sample_does_not_choose_among_local_optima():
    case = make_case("gamma", "inverse", ["x", "z"], 400, 2, False, True, 71)
    deviances = [case.fit(family="gaussian", driverRows=rows)[0].summary.deviance for rows in (None, 0, 40, 100)]
    assert_allclose(deviances, deviances[0], rtol=1e-9)
