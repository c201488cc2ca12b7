"""GLMEvaluator's numbers and messages, with no JVM."""

import datetime
from functools import reduce

import numpy as np
import pytest
from scipy import stats
from sklearn import metrics

from sparkglm import DataError, DataWarning, GLMEvaluator, ParamError
from sparkglm.data.arrow_table import ArrowTable
from sparkglm.data.merging import merge
from sparkglm.data.profile import read_chunk
from tests.support import fit, predict, to_arrow


def evaluate(label, prediction, weight=None, *, exposure=None, block=37, **params):
    """In three tasks of small blocks."""
    columns = {"label": label, "prediction": prediction} | ({} if weight is None else {"w": weight})
    if exposure is not None:
        columns["e"], params["exposureCol"] = exposure, "e"
    table = ArrowTable(to_arrow(columns))
    assessment = GLMEvaluator(weightCol=None if weight is None else "w", **params)._assessment(table)
    arrays, size = table.arrays(assessment.layout), len(label)
    chunks = [
        read_chunk(assessment.layout, [array[i : i + block] for array in arrays], min(block, size - i))
        for i in range(0, size, block)
    ]
    return assessment.value(reduce(merge, (assessment.read(chunks[task::3]) for task in range(3))))


@pytest.fixture
def random():
    return np.random.default_rng(3)


@pytest.mark.parametrize(
    ("params", "power"),
    [
        ({}, 0),
        ({"family": "poisson"}, 1),
        ({"family": "gamma"}, 2),
        ({"family": "inversegaussian"}, 3),
        ({"family": "tweedie", "variancePower": 1.5}, 1.5),
        ({"family": "tweedie", "variancePower": -1}, -1),
    ],
)
@pytest.mark.parametrize("scale", [1, 1e9])
def test_deviances_are_scikit_learns(random, params, power, scale):
    mean, weight = scale * random.uniform(0.5, 5, 400), random.uniform(0.1, 2, 400)
    y = random.gamma(3, mean / 3)
    if power < 2:
        # Whole blocks whose mean label is no valid mean.
        y[:80] = -scale if power < 0 else 0
    want = metrics.mean_tweedie_deviance(y, mean, sample_weight=weight, power=power)
    null = metrics.mean_tweedie_deviance(
        y, np.full(400, np.average(y, weights=weight)), sample_weight=weight, power=power
    )
    assert evaluate(y, mean, weight, **params) == pytest.approx(want, rel=1e-11, abs=0)
    explained = evaluate(y, mean, weight, metricName="devianceExplained", **params)
    assert explained == pytest.approx(1 - want / null, rel=1e-10)


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("mse", metrics.mean_squared_error),
        ("rmse", lambda *rows, **weights: metrics.mean_squared_error(*rows, **weights) ** 0.5),
        ("mae", metrics.mean_absolute_error),
        ("r2", metrics.r2_score),
    ],
)
def test_errors_are_scikit_learns_far_from_zero(random, name, theirs):
    mean, weight = 1e7 + random.normal(size=300), random.integers(0, 4, 300)
    y = mean + random.normal(size=300)
    assert evaluate(y, mean, weight, metricName=name) == pytest.approx(theirs(y, mean, sample_weight=weight), rel=1e-9)


@pytest.mark.parametrize(
    ("classes", "order"),
    [
        ((0, 1), None),
        ((1, 2), None),
        ((-1, 0), None),
        ((False, True), None),
        (("No", "Yes"), None),
        ((datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)), None),
        (("stay", "leave"), ["stay", "leave"]),
        ((1, 0), [1, 0]),
        ((True, False), ["true", "false"]),
        ((0.2, 0.7), [0.2, 0.7]),
    ],
)
def test_two_classes_of_any_type(random, classes, order):
    p, weight = random.uniform(size=300).round(1), random.uniform(0.1, 2, 300)
    # Sorted, so that most blocks see one class.
    y = random.uniform(size=300) < 0.1 + 0.8 * p
    p, y = p[np.argsort(y)], np.sort(y).astype(int)
    loss, auc = metrics.log_loss(y, p, sample_weight=weight), metrics.roc_auc_score(y, p, sample_weight=weight)
    null = metrics.log_loss(y, np.full(300, np.average(y, weights=weight)), sample_weight=weight)
    wanted = {"logLoss": loss, "deviance": 2 * loss, "devianceExplained": 1 - loss / null, "auc": auc}
    wanted |= {"gini": 2 * auc - 1, "mse": metrics.brier_score_loss(y, p, sample_weight=weight)}
    label = [classes[i] for i in y]
    got = {name: evaluate(label, p, weight, metricName=name, family="binomial", labelOrder=order) for name in wanted}
    assert got == pytest.approx(wanted, rel=1e-11)


@pytest.mark.parametrize(("name", "theirs"), [("logLoss", metrics.log_loss), ("areaUnderROC", metrics.roc_auc_score)])
def test_a_proportion_counts_as_its_trials(random, name, theirs):
    p, trials = random.uniform(0.1, 0.9, 100), random.integers(1, 9, 100)
    events = random.binomial(trials, p)
    want = theirs(np.repeat([1, 0], 100), np.r_[p, p], sample_weight=np.r_[events, trials - events])
    assert evaluate(events / trials, p, trials, metricName=name) == pytest.approx(want, rel=1e-12)


def test_gini_is_the_ratio_of_the_lorenz_areas(random):
    mean, weight = random.uniform(0.5, 5, 300), random.uniform(0.1, 2, 300)
    y = random.gamma(1, mean) * (random.uniform(size=300) < 0.5)

    def area(score):
        order = np.argsort(score)
        return 0.5 - metrics.auc(*(np.r_[0, np.cumsum(v[order])] / v.sum() for v in (weight, weight * y)))

    assert evaluate(y, mean, weight, metricName="gini") == pytest.approx(area(mean) / area(y), rel=1e-11)


def test_many_distinct_predictions_keep_the_stated_error(random):
    p = 1 / (1 + np.exp(-random.normal(-1, 2, 200_000)))
    y = (random.uniform(size=len(p)) < p).astype(int)
    assert evaluate(y, p, metricName="auc", block=50_000) == pytest.approx(metrics.roc_auc_score(y, p), abs=1e-4)


def test_a_larger_error_is_announced(random):
    y = random.integers(0, 2, 140_000)
    p = np.r_[random.uniform(size=70_000), 0.5 + 1e-12 * y[70_000:]]
    with pytest.warns(DataWarning, match="to within") as caught:
        got = evaluate(y, p, metricName="auc", block=70_000)
    stated = float(str(caught[0].message).split("within ")[1].split(":")[0])
    # The message rounds to two digits.
    assert abs(got - metrics.roc_auc_score(y, p)) == pytest.approx(stated, rel=0.05)


def test_it_agrees_with_the_summary_of_a_fit(random):
    frame = {"x": random.normal(size=200), "w": random.uniform(0.5, 2, 200)}
    frame["y"] = random.poisson(np.exp(frame["x"]))
    model = fit(frame, formula="y ~ x", family="poisson", weightCol="w")
    got = evaluate(frame["y"], predict(model, frame), frame["w"], family="poisson", metricName="devianceExplained")
    assert got == pytest.approx(model.summary.devianceExplained, rel=1e-9)


def test_missing_values_are_skipped_with_a_warning():
    with pytest.warns(DataWarning, match="Skipped 3 of 5 rows"):
        assert evaluate([1, None, 3, 4, 5], [2, 1, None, np.nan, 8], block=2) == 5


def test_a_mean_of_zero():
    assert evaluate([0, 0], [0, 1], family="poisson") == pytest.approx(1)
    with pytest.warns(DataWarning, match="infinite"):
        assert evaluate([1, 0], [0, 1], family="poisson") == np.inf


def test_one_class_alone():
    assert evaluate(["b"], [0.2], metricName="logLoss", labelOrder=["b", "a"]) == pytest.approx(-np.log(0.8))
    assert evaluate([True], [0.2], metricName="logLoss") == pytest.approx(-np.log(0.2))
    with pytest.warns(DataWarning, match="Set labelOrder"):
        assert evaluate([1], [0.2], metricName="logLoss") == pytest.approx(-np.log(0.2))


@pytest.mark.parametrize(
    ("columns", "params", "error", "message"),
    [
        (([1, 0], [1, 1]), {"family": "gamma"}, DataError, 'positive label, but "label" has 1 row'),
        (([1, np.inf], [1, 1]), {}, DataError, 'label "label" is infinite'),
        (([1, 2], [1, np.inf]), {"metricName": "gini"}, DataError, '"prediction" is infinite'),
        (([1, 2], [1, 1], [1, -1]), {}, DataError, 'weight "w" is negative'),
        (([1, 2], [1, 1], [0, 0]), {}, DataError, "weight of zero"),
        (([1, 2], [np.nan, np.nan]), {}, DataError, 'missing value in "prediction"'),
        (([1, 2], [1, -1]), {"family": "inversegaussian"}, DataError, "1 row with a mean that"),
        (([0, 1], [0.5, 1.5]), {"metricName": "logLoss"}, DataError, "1 row with a mean that"),
        ((["a", "b"], [1, 1]), {}, DataError, 'family="binomial"'),
        (([0, 1], [[1.0], [0.0]]), {}, DataError, "predictionCol needs numbers"),
        (([0, 1], [0, 1]), {"labelCol": "lable"}, DataError, 'Did you mean "label"'),
        ((["a", "b", "c"], [0, 0, 1]), {"metricName": "auc"}, DataError, "two values"),
        (([0, 1, 2], [0, 0, 1]), {"metricName": "auc", "block": 1}, DataError, "two values"),
        ((list(map(str, range(200))), [0] * 200), {"metricName": "auc"}, DataError, "more than 100 levels"),
        ((["a", "a"], [0, 1]), {"metricName": "logLoss"}, DataError, "Set labelOrder"),
        (([True, True], [0, 1]), {"metricName": "auc"}, DataError, "same in every row"),
        (([0.1] * 3, [0, 1, 2]), {"metricName": "r2"}, DataError, "same in every row"),
        (([0.1] * 3, [0, 1, 2]), {"metricName": "gini"}, DataError, "same in every row"),
        ((["a", "b"], [0, 1]), {"metricName": "auc", "labelOrder": ["a", "c"]}, ParamError, 'has "a", "b"'),
        ((["a", "b"], [0, 1]), {"metricName": "auc", "labelOrder": ["a"]}, ParamError, "two classes"),
        (([0, 1], [0, 1]), {"labelOrder": [0, 1]}, ParamError, "labelOrder applies"),
        (([0, 1], [0, 1]), {"metricName": "auc", "family": "poisson"}, ParamError, "two classes"),
        (([0, 1], [0, 1]), {"variancePower": 1.5}, ParamError, "does not apply"),
        (([0, 1], [0, 1]), {"metricName": "f1"}, ParamError, "metricName must be"),
        (([0, 1], [0, 1]), {"family": "negativebinomial"}, ParamError, "needs theta"),
        (([0, 1], [0, 1]), {"family": "multinomial"}, ParamError, "one mean a row"),
    ],
)
def test_bad_input(columns, params, error, message):
    with pytest.raises(error, match=message):
        evaluate(*columns, **params)


@pytest.mark.parametrize(
    "name", ["deviance", "devianceExplained", "gini", "mse", "rmse", "mae", "r2", "logLoss", "auc"]
)
def test_is_larger_better_points_to_the_better_predictions(name):
    good, bad = (evaluate([0, 1], p, metricName=name) for p in ([0.1, 0.9], [0.6, 0.4]))
    assert GLMEvaluator(metricName=name).isLargerBetter() == (good > bad)


def test_the_negative_binomial_deviance_is_a_likelihood_ratio(random):
    mean = random.uniform(0.5, 5, 200)
    y = np.sort(random.negative_binomial(2, 2 / (2 + mean)))
    best, ours, null = (stats.nbinom.logpmf(y, 2, 2 / (2 + m)).mean() for m in (y, mean, y.mean()))
    params = {"family": "negativebinomial", "theta": 2, "block": 10}
    assert evaluate(y, mean, **params) == pytest.approx(2 * (best - ours), rel=1e-11)
    assert evaluate(y, mean, metricName="devianceExplained", **params) == pytest.approx((ours - null) / (best - null))


def test_the_metrics_of_a_threshold_and_of_precision(random):
    p, weight = random.uniform(size=400).round(2), random.uniform(0.1, 2, 400)
    y = np.where(random.uniform(size=400) < p, "yes", "no")
    is_event, called = y == "yes", p > 0.3
    want = {
        "accuracy": metrics.accuracy_score(is_event, called, sample_weight=weight),
        "meanPerClassError": 1 - metrics.balanced_accuracy_score(is_event, called, sample_weight=weight),
        "areaUnderPR": metrics.average_precision_score(is_event, p, sample_weight=weight),
    }
    assert {name: evaluate(y, p, weight, metricName=name, threshold=0.3) for name in want} == pytest.approx(want)
    with pytest.raises(ParamError, match="threshold applies to two classes"):
        evaluate(p, p, threshold=0.3)


def test_an_exposure_makes_gini_that_of_rates(random):
    rate, exposure = random.choice([0.1, 0.3, 0.7], 300), random.uniform(0.1, 3, 300)
    y = random.poisson(rate * exposure)
    pairs = np.outer(y, exposure) - np.outer(exposure, y)
    want = pairs[np.greater.outer(rate, rate)].sum() / pairs[pairs > 0].sum()
    assert evaluate(y, rate * exposure, exposure=exposure, metricName="gini") == pytest.approx(want)
    with pytest.raises(DataError, match="exposureCol needs positive values"):
        evaluate(y, rate * exposure, exposure=np.log(exposure), metricName="gini")
    with pytest.raises(ParamError, match="exposureCol applies only"):
        evaluate(y, rate * exposure, exposure=exposure)
