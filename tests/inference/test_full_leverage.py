"""HC2 and HC3 where a level has one row: in mtcars, carb 6 and carb 8."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparkglm.errors import DataWarning
from sparkglm.model.codec import decode, encode
from sparkglm.model.fitted import Fitted
from tests.support import dataset, diagnose, fit

# sqrt(diag(vcovHC(...))) without those two rows, which have no pull on the other coefficients.
ERRORS = {
    ("mpg", "gaussian", "HC2"): [2.5497450066, 0.6983618704, 1.7141246231, 1.8075657940, 1.6626854107],
    ("mpg", "gaussian", "HC3"): [2.8007573885, 0.7762870399, 1.8623926595, 2.0269682874, 1.8052342788],
    ("hp", "poisson", "HC2"): [0.17077141086, 0.06301418741, 0.10962443575, 0.09767278595, 0.18088188099],
    ("hp", "poisson", "HC3"): [0.1862471882, 0.0688181456, 0.1175823063, 0.1071480822, 0.1943878043],
}


@pytest.mark.parametrize("driver_rows", [None, 0])
@pytest.mark.parametrize(("label", "family", "kind"), ERRORS)
def test_only_what_rests_on_one_row_is_nan(label, family, kind, driver_rows):
    rows, params = dataset("datasets/mtcars"), {"family": family, "covariance": kind, "driverRows": driver_rows}
    with pytest.warns(DataWarning, match=r'zero in 2 rows.*NaN for "factor\(carb\)=6", "factor\(carb\)=8"\.'):
        model = fit(rows, formula=f"{label} ~ wt + factor(carb)", block_rows=10, **params)
    want = [*ERRORS[label, family, kind], np.nan, np.nan]
    assert_allclose(model.coefTable().stdError, want, rtol=1e-6)
    assert_allclose(decode(Fitted, encode(model._fitted, None), {}).standard_errors, want, rtol=1e-6)
    assert list(model.termTests().pValue.isna()) == [False, True]
    assert list(diagnose(model, rows).linkStdError.isna()) == list(rows.carb > 4)


def test_a_reference_level_of_one_row_leaves_the_slope():
    params = {"covariance": "HC3", "referenceLevels": {"carb": 8}}
    with pytest.warns(DataWarning, match="Intercept"):
        model = fit(dataset("datasets/mtcars"), formula="mpg ~ wt + factor(carb)", **params)
    assert_allclose(model.coefTable().stdError, [np.nan, 0.7762870399, *[np.nan] * 5], rtol=1e-6)


def test_absorbed_levels_of_one_row_leave_the_slope():
    with pytest.warns(DataWarning, match="zero in 2 rows"):
        model = fit(dataset("datasets/mtcars"), formula="mpg ~ wt + factor(carb)", covariance="HC3", absorb="carb")
    assert model.coefTable().stdError["wt"] == pytest.approx(0.7762870399)
