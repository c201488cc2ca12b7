"""What these families refuse, and what they warn of."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sparkglm import ConvergenceWarning, DataError, DataWarning, SeparationWarning, SparkGLMError
from tests.families.models import MODELS, make_rows
from tests.support import fit, linear_predictor, predict

ROWS = make_rows(102)
MULTINOMIAL, ORDINAL = ({"formula": "k ~ x1", "family": family} for family in ("multinomial", "ordinal"))
COX = {"formula": "Surv(start, stop, event) ~ x1", "family": "cox"}
SEVERAL = {"formula": "cbind(y1, y2) ~ x1", "family": "mgaussian"}
RARE = {"k": [0] * 50 + [1] * 50 + [2] * 2, "fold": [*np.arange(100) % 5, 3, 3]}
MAIN = ["multinomial", "logit", "mgaussian", "efron", "negativebinomial"]


@pytest.mark.parametrize(
    ("change", "params", "message"),
    [
        ({"k": "a"}, MULTINOMIAL, 'two classes or more.*"k"'),
        ({"k": 1}, ORDINAL, 'two classes or more.*"k"'),
        ({"w": 1.0 * (ROWS["k"] == 0)}, MULTINOMIAL | {"weightCol": "w"}, "two classes or more"),
        (RARE, MULTINOMIAL | {"foldCol": "fold"}, "outside fold 3 have no label 2"),
        (RARE, ORDINAL | {"foldCol": "fold", "lambdaSearch": True}, "outside fold 3 have no label 2"),
        ({"v": ROWS["k"] == 1}, ORDINAL | {"validationIndicatorCol": "v"}, "validation set have no label 1.*Hold less"),
        ({}, ORDINAL | {"labelOrder": [0, 1]}, "List each class once"),
        ({}, ORDINAL | {"labelOrder": [0, 1, 1]}, "labelOrder"),
        ({}, ORDINAL | {"fitIntercept": False}, "thresholds"),
        ({}, ORDINAL | {"formula": "cbind(n, f) ~ x1"}, "cbind"),
        ({}, MULTINOMIAL | {"offsetCol": "o"}, '"o".*array'),
        ({"k": ROWS["event"]}, MULTINOMIAL | {"offsetCol": "o3"}, '"o3" has arrays of 3'),
        ({"n": 0}, MULTINOMIAL | {"formula": "cbind(n, f, k) ~ x1"}, '"n" is 0 in every row'),
        ({"n": -1}, MULTINOMIAL | {"formula": "cbind(n, f, k) ~ x1"}, '"n".*negative'),
        ({}, MULTINOMIAL | {"solver": "gradient_descent_sqerr"}, "ordinal"),
        ({}, SEVERAL | {"formula": "y1 ~ x1"}, "cbind"),
        ({}, SEVERAL | {"formula": "cbind(y1, g) ~ x1"}, 'numeric label.*"g"'),
        ({"y2": np.inf}, SEVERAL, '"y2" is infinite'),
        ({"event": 0}, COX, '"event" marks no events'),
        ({"event": False}, COX, '"event" marks no events'),
        ({"w": 1.0 - ROWS["event"]}, COX | {"weightCol": "w"}, '"event" marks no events'),
        ({"event": ROWS["k"]}, COX, '"event" must be 0 or 1'),
        ({"event": 1 * (ROWS["fold"] == 2)}, COX | {"foldCol": "fold"}, "outside fold 2"),
        ({"stop": np.inf}, COX, '"stop" is infinite'),
        ({"stop": "soon"}, COX, 'numeric.*"stop"'),
        ({}, COX | {"formula": "event ~ x1"}, "Surv"),
        ({}, COX | {"family": "poisson"}, "cox"),
        ({}, COX | {"ties": "exact"}, "ties"),
        ({"n": -ROWS["f"]}, {"formula": "n ~ x1", "family": "negativebinomial"}, '"n" has 102 rows below 0'),
        ({"n": 0}, {"formula": "n ~ x1", "family": "negativebinomial"}, '"n" is 0 in every row'),
        ({}, {"formula": "n ~ x1", "family": "negativebinomial", "theta": 0}, "theta"),
        ({}, {"formula": "n ~ x1", "family": "poisson", "dispersionMethod": "ml"}, "dispersionMethod"),
        ({}, {"formula": "y1 ~ x1", "family": "tweedie", "variancePower": "auto"}, '"y1".*below 0'),
    ],
)
def test_refusals(change, params, message):
    with pytest.raises(SparkGLMError, match=message):
        fit(ROWS.assign(**change), **params)


@pytest.mark.parametrize("params", [MULTINOMIAL, ORDINAL])
@pytest.mark.parametrize("size", [3_000, 12_000])
def test_thousands_of_classes(params, size):
    with pytest.raises(DataError, match=r'label "k" has .*(classes|levels).*gaussian'):
        fit({"k": np.arange(size) / 7, "x1": np.zeros(size)}, **params)


def test_stratified_folds_keep_a_class_of_two_rows():
    model = fit(ROWS.assign(k=RARE["k"]), **MULTINOMIAL, regParam=0.05, nFolds=5, foldAssignment="stratified")
    assert np.isfinite(model.foldMetrics()["meanDeviance"]).all()


def test_text_labels_with_no_order_get_a_warning():
    rows = ROWS.assign(k=np.array(["Low", "Medium", "High"])[ROWS["k"]])
    with pytest.warns(DataWarning, match='"High", "Low", "Medium".*labelOrder'):
        fit(rows, **ORDINAL)
    model = fit(rows, **ORDINAL, labelOrder=["Low", "Medium", "High"])
    assert list(model.coef().index) == ["Low|Medium", "Medium|High", "x1"]
    assert_allclose(model.coef(), fit(ROWS, **ORDINAL).coef())


@pytest.mark.parametrize("params", [MULTINOMIAL, ORDINAL, COX | {"formula": "Surv(stop, event) ~ x1"}])
def test_separation_is_named_and_a_ridge_cures_it(params):
    rows = pd.DataFrame({"x1": np.arange(9.0), "k": np.arange(9) // 3, "stop": 9.0 - np.arange(9), "event": 1})
    with pytest.warns(SeparationWarning, match="x1"):
        model = fit(rows, **params)
    assert not np.isnan(np.c_[linear_predictor(model, rows), predict(model, rows)]).any()
    assert fit(rows, **params, regParam=0.1).summary.converged


@pytest.mark.parametrize("params", [MULTINOMIAL, COX])
def test_a_level_that_lacks_an_outcome_is_named(params):
    lacks = ROWS["g"] == "c"
    rows = ROWS.assign(k=ROWS["k"].mask(lacks & (ROWS["k"] == 2), 1), event=ROWS["event"].mask(lacks, 0))
    with pytest.warns(SeparationWarning, match="g=c"):
        fit(rows, **params | {"formula": params["formula"] + " + g"})


@pytest.mark.parametrize("name", ["multinomial", "logit", "efron", "negativebinomial"])
def test_one_iteration_does_not_converge(name):
    with pytest.warns(ConvergenceWarning):
        assert not fit(ROWS, **MODELS[name], maxIter=1).summary.converged


@pytest.mark.parametrize(
    ("name", "column"),
    [
        *((name, "x1") for name in MAIN),
        *(("efron", column) for column in ("start", "stop", "event", "s", "o")),
        ("multinomial", "k"),
        ("multinomial", "o3"),
        ("mgaussian", "y2"),
    ],
)
def test_missing_values_are_skipped_and_counted(name, column):
    rows = ROWS.assign(**{column: [None] * 3 + ROWS[column].tolist()[3:]})
    with pytest.warns(DataWarning, match=f'Skipped 3 .*"{column}"'):
        model = fit(rows, **MODELS[name])
    assert model.summary.numSkipped == 3
    assert_allclose(model.coef(), fit(ROWS[3:], **MODELS[name]).coef(), rtol=1e-6)
    if column in ("x1", "o", "o3"):
        assert np.isnan(np.c_[predict(model, rows)][:4, 0]).tolist() == [True] * 3 + [False]
