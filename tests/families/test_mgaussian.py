"""Several Gaussian responses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.families.models import design, make_rows
from tests.support import fit, predict

ROWS, LABELS = make_rows(60), ["y1", "y2", "y3"]


@pytest.mark.parametrize("params", [{}, {"driverRows": 0, "standardizeResponse": True}, {"solver": "l_bfgs"}], ids=str)
def test_the_closed_form(params):
    model = fit(ROWS, labelCols=LABELS, featureCols=["x1", "x2", "g"], family="mgaussian", weightCol="w", **params)
    x, y, w = design(ROWS, model.coef().index), ROWS[LABELS].to_numpy(), ROWS["w"].to_numpy()
    inverse = np.linalg.inv(x.T * w @ x)
    b = inverse @ (x.T * w @ y)
    errors, df = y - x @ b, len(x) - len(b)
    cross = errors.T * w @ errors
    covariance = np.kron(cross / df, inverse)
    assert_allclose(model.coef(), b, rtol=1e-6)
    assert_allclose(predict(model, ROWS), x @ b, atol=1e-6)
    assert_allclose(model.vcov(), covariance, rtol=1e-6)
    p_values = 2 * stats.t.sf(np.abs(b.T.ravel()) / np.sqrt(np.diag(covariance)), df)
    assert_allclose(model.coefTable()["pValue"], p_values, rtol=1e-5)
    each = [stats.multivariate_normal.logpdf(e, cov=cross / len(x) / own) for e, own in zip(errors, w, strict=True)]
    assert model.summary.logLikelihood == pytest.approx(sum(each))
    assert model.summary.aic == pytest.approx(2 * (b.size + 6 - sum(each)))


@pytest.mark.parametrize("solver", ["auto", "l_bfgs"])
def test_standardising_the_responses_equals_scaling_them_first(solver):
    scales = np.sqrt(np.diag(np.cov(ROWS[LABELS].T, aweights=ROWS["w"], ddof=0)))
    scaled = ROWS.assign(**(ROWS[LABELS] / scales))
    params = {"formula": "cbind(y1, y2, y3) ~ x1 + x2 + x3 + g", "family": "mgaussian", "weightCol": "w"}
    params |= {"lambdaSearch": True, "nLambdas": 3, "lambdaMinRatio": 0.2, "elasticNetParam": 0.8, "solver": solver}
    got, want = fit(ROWS, standardizeResponse=True, **params), fit(scaled, **params)
    assert_allclose(got.path()["lambda"], want.path()["lambda"])
    assert_allclose(got.coef() / scales, want.coef(), atol=2e-4)


def test_a_constant_response_gets_no_slopes():
    params = {"formula": "cbind(y1, c) ~ x1", "family": "mgaussian", "regParam": 0.1, "standardizeResponse": True}
    assert_allclose(fit(ROWS.assign(c=0.1), weightCol="w", **params).coef()["c"], [0.1, 0], atol=1e-9)
