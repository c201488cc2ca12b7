import numpy as np
import pytest

from sparkglm.solvers.line_search import LineSearch


def test_it_backtracks_to_the_minimum_of_a_parabola():
    # φ(t) = (t − 0.2)²
    search = LineSearch(value=0.04, slope=-0.4)
    assert not search.accepts(0.64)
    assert search.shortened(0.64).length == pytest.approx(0.2)


@pytest.mark.parametrize(("value", "length"), [(1e9, 0.1), (1.0, 0.5), (np.nan, 0.25), (np.inf, 0.25)])
def test_it_shortens_by_no_less_than_half_and_no_more_than_tenfold(value, length):
    assert LineSearch(1.0, -1.0).shortened(value).length == length


def test_a_negligible_step_is_accepted_unless_it_is_invalid():
    search = LineSearch(1.0, -1.0, length=1e-9, negligible=1e-6)
    assert search.accepts(1.1)
    assert not search.accepts(np.nan)


def test_it_takes_the_best_probe_or_goes_short_of_them_all():
    search, lengths = LineSearch(1.0, -1.0), np.array([0.5, 0.25, 0.08])
    assert search.at_best_of(lengths, np.array([np.nan, 0.8, 0.9])).length == 0.25
    assert search.at_best_of(lengths, np.array([np.nan, 2, 1.5])).length == 0.01
