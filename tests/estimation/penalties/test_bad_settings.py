"""Each error names the Param or column, and the value."""

import numpy as np
import pytest
from scipy import sparse

from sparkglm import DataError, ParamError, SparkGLMError
from sparkglm.data.arrow_table import ArrowTable
from tests.estimation.penalties.objective import LAWS, draw_rows, sparse_column
from tests.support import fit

ROWS = draw_rows(LAWS["gaussian"], size=40).rename(columns={"a": "age"})
MODEL = {"formula": "y ~ age + b + g"}
PATH = {"lambdaSearch": True, "nLambdas": 3}


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"regParam": -1}, "regParam must be.*0 or more.*-1"),
        ({"regParam": np.nan}, "regParam must be.*nan"),
        ({"regParam": "best"}, "regParam must be.*auto.*best"),
        ({"lambdas": [1, -0.1]}, "lambdas must be.*-0.1"),
        ({"lambdas": []}, "lambdas is empty"),
        ({"elasticNetParam": 1.5}, "elasticNetParam must be.*between 0 and 1.*1.5"),
        ({"alphas": [0.5, -1], **PATH}, "alphas must be.*-1"),
        ({"lambdaMinRatio": 1, **PATH}, "lambdaMinRatio must be"),
        ({"penaltyFactors": {"age": -1}, **PATH}, "penaltyFactors must be.*-1"),
        ({"objReg": 0, **PATH}, "objReg must be.*above 0"),
        ({"lowerBounds": {"age": 2}, "upperBounds": {"age": 1}}, '"age" has a lower bound of 2.*upper bound of 1'),
        ({"nonNegative": True, "upperBounds": {"age": -1}}, '"age" has a lower bound of 0.*nonNegative'),
        ({"penaltyFactors": {"aje": 2}, **PATH}, 'penaltyFactors names "aje".*Did you mean "age"'),
        ({"lowerBounds": {"AGE": 0}}, 'lowerBounds names "AGE".*Did you mean "age"'),
        ({"upperBounds": {"w": 0}}, 'upperBounds names "w"'),
        ({"initialValues": {"Intercept": 0}}, r'initialValues names "Intercept".*"\(Intercept\)"'),
        ({"regParam": 0.1, **PATH}, "regParam=0.1 fixes lambda"),
        ({"alphas": [1], "elasticNetParam": 0.5, **PATH}, "alphas and elasticNetParam"),
        ({"nLambdas": 5}, "nLambdas=5 applies only with lambdaSearch"),
        ({"maxActive": 5, "regParam": 0.1}, "maxActive=5 applies only with"),
        ({"lambdaRule": "1se", **PATH}, "lambdaRule='1se' applies only with nFolds or foldCol"),
        ({"nFolds": 1}, "nFolds must be.*2 or more"),
        ({"nFolds": 1000}, "nFolds=1000 is more than the limit"),
        ({"foldCol": "fold", "foldAssignment": "modulo"}, "foldAssignment='modulo' applies only with"),
        ({"nFolds": 3, "foldAssignment": "stratified"}, "needs a label of classes"),
        ({"prior": 0.1}, "prior needs a binomial family"),
        ({"solver": "newton"}, "solver must be one of.*l_bfgs"),
    ],
)
def test_refused_before_the_scan(params, message, monkeypatch):
    monkeypatch.setattr(ArrowTable, "scan", lambda *_: pytest.fail("The rows were read."))
    with pytest.raises(ParamError, match=message):
        fit(ROWS, **MODEL, **params)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"lowerBounds": {"g=qq": 0}}, 'Did you mean "g=q"'),
        ({"lowerBounds": {"g": 1}, "upperBounds": {"g=q": 0}}, '"g=q" has a lower bound of 1'),
        ({"lowerBounds": {"(Intercept)": 0}}, "intercept, which is always free"),
        ({"penaltyFactors": {"age": 0, "b": 0, "g": 0}, **PATH}, "nothing is penalised"),
        ({"lambdas": [0.1], "maxActive": 1}, "maxActive"),
    ],
)
def test_refused_once_the_columns_are_known(params, message):
    with pytest.raises(ParamError, match=message):
        fit(ROWS, **MODEL, **params)


@pytest.mark.parametrize(
    "params",
    [
        {"penaltyFactors": {"age": 5}},
        {"objReg": 2},
        {"penaltyFactors": {"age": np.inf}, "lowerBounds": {"age": 1}, "regParam": 0.1},
    ],
)
def test_a_setting_that_cannot_take_effect_is_refused(params):
    with pytest.raises(ParamError):
        fit(ROWS, **MODEL, **params)


@pytest.mark.parametrize(
    ("columns", "params", "message"),
    [
        ({}, {"nFolds": 41}, "nFolds=41 leaves fold 40 with none of the 40 rows"),
        ({}, {"nFolds": 5, "foldCol": "fold"}, 'nFolds is 5, but "fold" has rows in 4 folds'),
        ({"w": 1.0 * (ROWS.fold != 2)}, {"nFolds": 4, "foldCol": "fold", "weightCol": "w"}, "3 folds: 0, 1, 3"),
        ({"fold": 1}, {"foldCol": "fold"}, 'foldCol needs 2 to 200 different values, but "fold" has 1'),
        ({}, {"foldCol": "folds"}, 'foldCol names "folds".*Did you mean "fold"'),
        ({"v": ROWS.fold == 2}, {"foldCol": "fold", "validationIndicatorCol": "v"}, "Fold 2 has only validation"),
        ({"v": True}, {"validationIndicatorCol": "v"}, 'needs both true and false.*"v"'),
        ({}, {"validationIndicatorCol": "fold"}, '"fold" runs from 0 to 3'),
        ({"y": 2.0}, {}, "no lambda to start a path from"),
    ],
)
def test_rows_that_cannot_be_used(columns, params, message):
    with pytest.raises(DataError, match=message):
        fit(ROWS.assign(**columns), **MODEL, **PATH, **params)


@pytest.mark.parametrize("solver", ["irlsm", "coordinate_descent"])
def test_a_gram_matrix_that_would_not_fit_is_refused_with_its_size_and_auto_goes_round(solver):
    rows = {"features": sparse_column(sparse.kron(np.ones((1, 500)), sparse.eye(40))), "label": ROWS.y}
    with pytest.raises(ParamError, match=rf'solver="{solver}".* 3\.2 GB.*l_bfgs'):
        fit(rows, regParam=1, solver=solver)
    summary = fit(rows, regParam=1).summary
    assert (summary.solver, summary.converged) == ("coordinate_descent_naive", True)


def test_a_model_says_what_it_lacks():
    model = fit(ROWS, **MODEL)
    with pytest.raises(SparkGLMError, match=r"no path.*lambdaSearch"):
        model.path()
    with pytest.raises(SparkGLMError, match=r"no folds.*nFolds"):
        model.foldMetrics()
    with pytest.raises(ParamError, match=r"lam must be.*-1"):
        model.at(-1)
    with pytest.raises(ParamError, match='Did you mean "age"'):
        model.withCoefficients({"aeg": 1})
    with pytest.raises(ParamError, match="finite"):
        model.withCoefficients({"age": np.nan})
