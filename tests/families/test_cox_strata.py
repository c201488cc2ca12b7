"""Slopes by stratum, and rows that are never at risk. The figures are coxph's, on the complete rows of lung."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparkglm.errors import DataError, DataWarning
from tests.support import assert_same_fit, dataset, fit, predict


@pytest.fixture(scope="module")
def lung():
    rows = dataset("survival/cancer")[["time", "status", "age", "sex", "ph.ecog", "wt.loss"]].dropna()
    return rows.assign(g=np.array(list("abcc"))[rows["ph.ecog"].astype(int)], old=rows.age > 62)


@pytest.mark.parametrize(
    ("terms", "estimates", "errors"),
    [
        ("age * strata(sex)", [0.02342519724, -0.0111411526], [0.01202868547, 0.02019410192]),
        ("age + age:strata(sex)", [0.02342519724, -0.0111411526], [0.01202868547, 0.02019410192]),
        ("age:strata(sex)", [0.02342519724, 0.01228404465], [0.01202868547, 0.01622074223]),
        ("strata(sex) / age", [0.02342519724, 0.01228404465], [0.01202868547, 0.01622074223]),
        ("wt.loss * strata(sex) + strata(old)", [0.005032288072, -0.02202888024], [0.007048058702, 0.01518847586]),
        (
            "g * strata(sex)",
            [0.3531737281, 0.8594384095, 0.1066925162, 0.3420125539],
            [0.2424005404, 0.2773582469, 0.4728175636, 0.5261121582],
        ),
        (
            "wt.loss:strata(old, sex)",
            [0.0097539202, -0.001572552448, -0.009431950037, -0.03066359673],
            [0.008843906119, 0.010906966055, 0.015847082219, 0.02272695458],
        ),
        # As coxph gives for wt.loss * strata(sex) * strata(old).
        (
            "wt.loss * strata(sex, old)",
            [0.0097539202, -0.01918587024, -0.01132647265, -0.009905174043],
            [0.008843906119, 0.01814785636, 0.01404195798, 0.031061568912],
        ),
    ],
)
def test_a_slope_for_each_stratum(lung, terms, estimates, errors):
    table = fit(lung, formula=f"Surv(time, status) ~ {terms}", family="cox").coefTable()
    assert_allclose(table.estimate, estimates, rtol=1e-6)
    assert_allclose(table.stdError, errors, rtol=1e-6)


def test_each_row_is_scored_with_the_slope_of_its_stratum(lung):
    model = fit(lung, formula="Surv(time, status) ~ age * strata(sex)", family="cox")
    assert list(model.coef().index) == ["age", "age:strata(sex)=2"]
    assert_allclose(np.log(predict(model, lung)), lung.age * np.where(lung.sex == 1, 0.0234251972, 0.0122840447), 1e-6)


@pytest.mark.parametrize("driver_rows", [None, 0])
def test_rows_that_are_never_at_risk_are_skipped_and_counted(lung, driver_rows):
    rows = lung.assign(start=np.r_[lung.time[:2], lung.time[2:5] + 9, np.zeros(len(lung) - 5)])
    params = {"formula": "Surv(start, time, status) ~ age + strata(sex)", "family": "cox"}
    with pytest.warns(DataWarning, match='Skipped 5 of 213 rows whose stop time is not after the start time "start"'):
        model = fit(rows, driverRows=driver_rows, block_rows=50, **params)
    assert model.summary.numSkipped == 5
    assert_same_fit(model, fit(rows[5:], **params))


def test_no_row_at_risk(lung):
    with pytest.raises(DataError, match=r"No rows are left: the stop time is not after .* in 213 rows"):
        fit(lung.assign(start=0), formula="Surv(time, start, status) ~ age", family="cox")
