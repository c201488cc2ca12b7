import pytest

from tests.support import dataset, fit


def test_a_walk_along_the_path_and_back_keeps_the_degrees_of_freedom_of_the_smooths():
    params = {"formula": "mpg ~ qsec + hp + drat + s(wt, k=5)", "lambdas": [2.0, 1.0, 0.1], "elasticNetParam": 1.0}
    model = fit(dataset("datasets/mtcars"), estimator="GAM", **params)
    back = model.at(2.0).at(model.summary.chosenLambda)
    for name in ("rank", "edf", "aic", "dispersion"):
        assert getattr(back.summary, name) == pytest.approx(getattr(model.summary, name))
