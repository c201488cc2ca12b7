"""The KKT conditions, and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special

from sparkglm import ConvergenceWarning
from tests.estimation.penalties.objective import (
    FORMULA,
    LAWS,
    NUMBERS,
    Objective,
    assert_optimal,
    draw_rows,
    sparse_column,
)
from tests.support import fit, predict

SOLVERS = ["auto", "irlsm", "coordinate_descent", "coordinate_descent_naive", "l_bfgs"]
OPTIONS = {
    "weights": {"weightCol": "w"},
    "offset": {"offsetCol": "o"},
    "bounds": {"lowerBounds": {"b": -0.01, "d": 0.05}, "upperBounds": {"a": 0.2, "g": 0.1}},
    "factors": {"penaltyFactors": {"a": 0, "b": 3, "c": np.inf, "g=p": 0.5}},
    "raw": {"standardization": False},
    "no intercept": {"fitIntercept": False},
    "passes": {"driverRows": 0, "block_rows": 170},
}
LASSO = {"formula": FORMULA, "elasticNetParam": 1}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", LAWS)
def test_a_random_mix_of_settings_is_solved(name, solver):
    law, seed = LAWS[name], [list(LAWS).index(name), SOLVERS.index(solver)]
    random, rows = np.random.default_rng(seed), draw_rows(law, seed)
    params = {"elasticNetParam": random.choice([0, 0.3, 1])}
    for option, values in OPTIONS.items():
        if random.random() < 0.5 and not (option == "no intercept" and law.center > 1):
            params |= values
    model = fit(rows, formula=FORMULA, solver=solver, lambdas=[0.2, 0.03, 0.002], **law.params, **params)
    assert_optimal(model, Objective(law, rows, params))


@pytest.mark.parametrize("option", [*OPTIONS, "non-negative"])
@pytest.mark.parametrize("name", ["gaussian", "binomial"])
def test_each_setting_alone_on_an_automatic_path(name, option):
    law, params = LAWS[name], OPTIONS.get(option, {"nonNegative": True})
    rows = draw_rows(law)
    model = fit(rows, formula=FORMULA, lambdaSearch=True, nLambdas=6, elasticNetParam=0.7, **law.params, **params)
    assert_optimal(model, Objective(law, rows, params))


def test_the_check_refuses_a_model_that_is_slightly_off():
    rows = draw_rows(LAWS["gaussian"])
    model, objective = fit(rows, regParam=0.05, **LASSO), Objective(LAWS["gaussian"], rows, {})
    assert objective.violation(model, 0.05, 1) < 1e-8
    assert objective.violation(model, 0.0501, 1) > 1e-5
    assert objective.violation(model.withCoefficients({"a": model.coef()["a"] + 1e-4}), 0.05, 1) > 1e-5


@pytest.mark.parametrize("name", ["binomial", "tweedie", "gamma"])
def test_a_start_from_a_sample_reaches_the_optimum(name):
    law = LAWS[name]
    rows, params = draw_rows(law, size=3000), OPTIONS["weights"] | OPTIONS["offset"] | OPTIONS["factors"]
    model = fit(rows, lambdaSearch=True, nLambdas=9, driverRows=350, **LASSO, **law.params, **params)
    assert model.summary.numPasses > 0
    assert_optimal(model, Objective(law, rows, params))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("gaussian", {"weightCol": "w"}),
        ("binomial", {"driverRows": 0}),
        ("poisson", {"fitIntercept": False, "nonNegative": True}),
    ],
)
def test_sparse_vectors_with_more_columns_than_rows(name, params, solver):
    law, random = LAWS[name], np.random.default_rng(1)
    x = sparse.csr_matrix(random.uniform(0.5, 2, (120, 450)) * (random.random((120, 450)) < 0.08))
    y = law.draw(random, x[:, :6] @ np.array([1, -1, 1, -1, 0.5, 0.5]))
    rows = {"features": sparse_column(x), "y": y, "w": random.uniform(0.5, 2, 120)}
    path = {"lambdaSearch": True, "nLambdas": 4, "lambdaMinRatio": 0.2, "elasticNetParam": 0.8}
    model = fit(rows, labelCol="y", solver=solver, **path, **law.params, **params)
    assert model.path().nonzero.iloc[-1] > 10
    assert_optimal(model, Objective(law, rows, params, x))


def test_a_lasso_on_100_000_sparse_columns():
    random, size, width = np.random.default_rng(2), 1000, 100_000
    columns = np.column_stack([random.integers(5, size=size), random.integers(5, width, (size, 20))]).ravel()
    x = sparse.csr_matrix(
        (random.uniform(1, 2, len(columns)), (np.repeat(np.arange(size), 21), columns)), (size, width)
    )
    rows = {"features": sparse_column(x), "y": x[:, :5] @ np.arange(-2.0, 3) + random.normal(size=size)}
    model = fit(rows, labelCol="y", regParam=0.08, elasticNetParam=1, driverRows=0)
    assert_optimal(model, Objective(LAWS["gaussian"], rows, {}, x))
    assert np.sign(model.coefficients.toArray()[[0, 4]]).tolist() == [-1, 1]


@pytest.mark.parametrize("solver", SOLVERS)
def test_bounds_with_no_penalty_are_bounded_least_squares(solver):
    rows = draw_rows(LAWS["gaussian"])
    x = np.column_stack([np.ones(len(rows)), rows[NUMBERS]])
    want = optimize.lsq_linear(x, rows.y, ([-np.inf, *[0] * 5], [np.inf, 0.2, *[np.inf] * 4]), method="bvls").x
    model = fit(rows, featureCols=NUMBERS, labelCol="y", nonNegative=True, upperBounds={"a": 0.2}, solver=solver)
    assert model.coef()[["a", "b"]].tolist() == [0.2, 0]
    assert_allclose(model.coef(), want, atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_the_summary_names_the_solver(solver):
    model = fit(draw_rows(LAWS["poisson"]), family="poisson", regParam=0.05, solver=solver, **LASSO)
    assert model.summary.solver == solver


def test_one_column_is_soft_thresholded():
    rows = draw_rows(LAWS["gaussian"])
    deviation = rows.a.std(ddof=0)
    pull = np.cov(rows.a, rows.y, ddof=0)[0, 1] / deviation
    model = fit(rows, formula="y ~ a", regParam=0.2, elasticNetParam=0.25)
    assert_allclose(model.coef()["a"], (pull - 0.05) / 1.15 / deviation, rtol=1e-9)


def test_every_level_keeps_a_column():
    model = fit(draw_rows(LAWS["gaussian"]), formula=FORMULA, regParam=0.1)
    assert list(model.coef().index) == ["(Intercept)", *NUMBERS, "g=p", "g=q", "g=r"]


def test_frequencies_equal_repeated_rows():
    rows = draw_rows(LAWS["poisson"]).assign(f=np.arange(300) % 3)
    params = {"family": "poisson", "regParam": 0.03, "foldCol": "fold", **LASSO}
    got, want = fit(rows, frequencyCol="f", **params), fit(rows.loc[rows.index.repeat(rows.f)], **params)
    assert_allclose(got.coef(), want.coef(), atol=1e-6)
    pd.testing.assert_frame_equal(got.foldMetrics(), want.foldMetrics(), rtol=1e-6, check_dtype=False)


@pytest.mark.parametrize("name", ["gaussian", "binomial"])
def test_a_column_may_be_shifted_and_scaled(name):
    rows, params = draw_rows(LAWS[name]), {"family": name, "regParam": 0.02, **LASSO}
    got, want = fit(rows.assign(a=rows.a + 1e9, b=rows.b * 1e12), **params), fit(rows, **params)
    assert_allclose(got.coef()[NUMBERS] * [1, 1e12, 1, 1, 1], want.coef()[NUMBERS], atol=1e-6)


def test_a_constant_column_gets_zero():
    rows = draw_rows(LAWS["gaussian"]).assign(k=0.1)
    got, want = (fit(rows, formula=formula, regParam=0.1).coef() for formula in ("y ~ a + k", "y ~ a"))
    assert_allclose(got, [*want, 0], atol=1e-9)


def test_a_ridge_makes_separated_classes_fit_with_no_warning():
    rows, law = {"x": np.arange(1.0, 7), "y": [0, 0, 0, 1, 1, 1]}, LAWS["binomial"]
    model = fit(rows, formula="y ~ x", family="binomial", regParam=0.01)
    assert_optimal(model, Objective(law, rows, {}, rows["x"][:, None]))
    rows = draw_rows(law)
    rows.loc[rows.g == "p", "y"] = 0
    assert_optimal(fit(rows, formula=FORMULA, family="binomial", regParam=0.001), Objective(law, rows, {}))


@pytest.mark.parametrize("alpha", [0, 1])
def test_a_huge_lambda_leaves_the_intercept_free(alpha):
    rows = draw_rows(LAWS["binomial"]).assign(y=np.arange(300) % 10 > 0)
    model = fit(rows, formula=FORMULA, family="binomial", regParam=1e9, elasticNetParam=alpha)
    assert_allclose(model.intercept, np.log(9), rtol=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_small_lambda_equals_the_end_of_a_path_on_rare_events_and_correlated_columns(solver):
    random = np.random.default_rng(3)
    x = np.sqrt(0.99) * random.normal(size=(2000, 1)) + 0.1 * random.normal(size=(2000, 20))
    rows = {"features": list(x), "y": (random.random(2000) < special.expit(x[:, 0] - 4.3)).astype(float)}
    params = {"labelCol": "y", "family": "binomial", "elasticNetParam": 1}
    alone = fit(rows, regParam=1e-4, solver=solver, **params)
    assert_optimal(alone, Objective(LAWS["binomial"], rows, {}, x), 1e-7)
    assert_allclose(alone.coef(), fit(rows, lambdas=np.geomspace(0.02, 1e-4, 8), **params).coef(), atol=1e-4)


def test_too_few_iterations_warn_and_are_marked_on_the_path():
    with pytest.warns(ConvergenceWarning, match="did not converge at lambda 0.001"):
        model = fit(draw_rows(LAWS["binomial"]), family="binomial", lambdas=[10, 0.001], maxIter=1, **LASSO)
    assert model.path().converged.tolist() == [True, False]
    assert not model.summary.converged
    assert model.at(10).summary.converged


def test_the_order_of_rows_and_blocks_does_not_matter():
    rows, params = draw_rows(LAWS["binomial"]), {"family": "binomial", "regParam": 0.01, "foldCol": "fold", **LASSO}
    got, want = fit(rows.sort_values(["y", "fold"]), block_rows=40, driverRows=0, **params), fit(rows, **params)
    assert_allclose(predict(got, rows), predict(want, rows), atol=1e-6)
    assert_allclose(got.summary.cvMean, want.summary.cvMean, rtol=1e-6)


def test_a_free_column_of_ones_serves_as_the_intercept():
    rows = draw_rows(LAWS["gaussian"]).assign(one=1.0)
    model = fit(rows, formula="y ~ one + a - 1", regParam=0.01, penaltyFactors={"one": 0})
    assert_allclose(predict(model, rows).mean(), rows.y.mean())


@pytest.mark.parametrize("cause", ["offset", "column"])
def test_a_gaussian_deviance_is_accurate_where_nearly_all_is_explained(cause):
    rows = draw_rows(LAWS["gaussian"]).assign(o=0.0)
    moved = rows.assign(y=rows.y + 1e7, o=1e7) if cause == "offset" else rows.assign(y=rows.y + 1e7 * rows.a)
    params = {"formula": "y ~ a + b", "offsetCol": "o", "regParam": 0.01, "penaltyFactors": {"a": 0}}
    assert_allclose(fit(moved, **params).summary.deviance, fit(rows, **params).summary.deviance, rtol=1e-4)
