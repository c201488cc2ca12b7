import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sparkglm import ParamError
from tests.support import fit, predict


@pytest.fixture
def rows():
    random = np.random.default_rng(0)
    x, z = random.normal([[5], [-2]], [[2], [0.5]], (2, 40))
    return {"x": x, "z": z, "g": np.arange(40) % 2 == 0, "y": random.poisson(np.exp(x / 4))}


@pytest.mark.parametrize(("family", "law"), [("poisson", stats.norm()), ("quasipoisson", stats.t(37))])
def test_the_table_follows_from_the_weighted_design(rows, family, law):
    model = fit(rows, formula="y ~ x + z", family=family)
    mu = predict(model, rows)
    design = np.c_[np.ones(40), rows["x"], rows["z"]] * np.sqrt(mu)[:, None]
    dispersion = 1 if family == "poisson" else np.sum((rows["y"] - mu) ** 2 / mu) / 37
    covariance = dispersion * np.linalg.inv(design.T @ design)
    table, errors = model.coefTable(0.9), np.sqrt(np.diag(covariance))
    assert_allclose(model.vcov(), covariance, rtol=1e-6)
    assert_allclose(table["pValue"], 2 * law.sf(np.abs(table["estimate"] / errors)), rtol=1e-5)
    assert_allclose(table["lower"], table["estimate"] + law.ppf(0.05) * errors, rtol=1e-6)
    assert_allclose(table["upper"], table["estimate"] + law.ppf(0.95) * errors, rtol=1e-6)
    assert_allclose(model.summary.coefficientStandardErrors, errors[[1, 2, 0]], rtol=1e-6)
    assert_allclose(model.summary.conditionNumber, np.linalg.cond(design / np.linalg.norm(design, axis=0)), rtol=1e-6)


def test_standardized_coefficients_are_those_of_scaled_numeric_columns(rows):
    scaled = rows | {name: stats.zscore(rows[name], ddof=1) for name in ("x", "z")}
    model, direct = (fit(frame, formula="y ~ x + g + z", family="poisson") for frame in (rows, scaled))
    assert_allclose(model.coef(standardized=True), direct.coef(), rtol=1e-6)


def test_a_level_in_percent_is_refused(rows):
    with pytest.raises(ParamError, match=r"level must be .* but is 95"):
        fit(rows, formula="y ~ x").coefTable(95)
