"""Paths over many rows, where the sample gives the starts and most folds are expanded, beside direct fits."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparkglm.likelihood.many_models import DifferentiateModels
from sparkglm.solvers import fold_expansion
from tests.estimation.penalties.objective import FORMULA, LAWS, Objective, assert_optimal, draw_rows
from tests.support import fit

SIZE, FOLDS, ALPHA = 40_000, 4, 0.5
LAMBDAS = np.geomspace(0.1, 1e-4, 30).tolist()


def params_of(name):
    path = {"lambdas": LAMBDAS, "elasticNetParam": ALPHA, "computeMetrics": False}
    return {"formula": FORMULA, **path, **LAWS[name].params, **({"weightCol": "w"} if name == "poisson" else {})}


@cache
def rows_and_scores(name):
    """The rows, and cvMean from a path fitted in memory to the rows outside each fold."""
    rows, params, total = draw_rows(LAWS[name], size=SIZE), params_of(name), 0
    for fold, held in rows.groupby("fold"):
        direct, objective = fit(rows[rows.fold != fold], **params), Objective(LAWS[name], held, params)
        total += objective.weight.sum() * np.array([objective.mean_deviance(direct.at(lam)) for lam in LAMBDAS])
    return rows, total / Objective(LAWS[name], rows, params).weight.sum()


@pytest.fixture
def evaluations(monkeypatch):
    """Distinct points times rows, for each batch that was evaluated, on the sample too."""
    counts, evaluate = [], DifferentiateModels.__call__

    def counted(kernel, batch):
        counts.append(len(kernel.points) * batch.matrix.rows)
        return evaluate(kernel, batch)

    monkeypatch.setattr(DifferentiateModels, "__call__", counted)
    return counts


def assert_cross_validated(model, name, chosen):
    rows, scores = rows_and_scores(name)
    law, params, fitted = LAWS[name], params_of(name), model._current()
    assert_allclose(model.path().cvMean, scores, rtol=1e-6)
    assert model.summary.lambdaMin == LAMBDAS[np.argmin(scores)]
    assert fitted.shrinkage.strength == chosen
    assert_optimal(model, Objective(law, rows, params), tolerance=1e-6)
    for fold, (intercept, *slopes) in enumerate(fitted.fold_fits.coefficients):
        without = SimpleNamespace(intercept=intercept, coefficients=SimpleNamespace(toArray=np.array(slopes).copy))
        assert Objective(law, rows[rows.fold != fold], params).violation(without, chosen, ALPHA) < 1e-6


def test_a_path_takes_less_arithmetic_than_one_pass_of_every_model(evaluations):
    rows, _ = rows_and_scores("binomial")
    evaluations.clear()
    model = fit(rows, foldCol="fold", lambdaRule="1se", driverRows=5000, **params_of("binomial"))
    assert sum(evaluations) < SIZE * len(LAMBDAS) * (1 + FOLDS)
    assert model.summary.numPasses <= 4
    assert_cross_validated(model, "binomial", model.summary.lambda1se)


def test_weighted_counts():
    model = fit(rows_and_scores("poisson")[0], foldCol="fold", driverRows=5000, **params_of("poisson"))
    assert_cross_validated(model, "poisson", model.summary.lambdaMin)


def test_expansions_that_the_anchors_refute_are_solved(monkeypatch):
    expand, spoiled = fold_expansion._expansion, []

    def spoil(*arguments):
        spoiled.append(right := expand(*arguments))
        return replace(right, deviances=right.deviances * (1 + 1e-5))

    monkeypatch.setattr(fold_expansion, "_expansion", spoil)
    model = fit(rows_and_scores("binomial")[0], foldCol="fold", driverRows=5000, **params_of("binomial"))
    assert spoiled
    assert_cross_validated(model, "binomial", model.summary.lambdaMin)


def test_with_no_sample():
    model = fit(rows_and_scores("binomial")[0], foldCol="fold", driverRows=0, **params_of("binomial"))
    assert_cross_validated(model, "binomial", model.summary.lambdaMin)
