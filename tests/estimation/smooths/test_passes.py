"""With a sample, the basis sums share the first Newton pass. The fit is still the one that the driver finds."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sparkglm import GAM
from sparkglm.data.memory_source import MemorySource
from sparkglm.data.sampling import sample_budget
from sparkglm.fitting.stages import resolve_model
from sparkglm.solvers import additive
from tests.support import assert_same_fit, fit, table


def draw(size):
    random = np.random.default_rng(5)
    rows = pd.DataFrame({"x": random.random(size), "z": random.random(size), "u": random.uniform(1, 2, size)})
    rows["g"], rows["w"], rows["fold"] = random.choice(list("abc"), size), random.integers(1, 4, size), rows.index % 3
    eta = np.sin(3 * rows.x) + 4 * (rows.z - 0.5) ** 2 + 0.5 * (rows.g == "b") - 1 + random.logistic(size=size)
    return rows.assign(y=eta, event=eta > 0, grade=np.digitize(eta, [-1, 1]), held=rows.fold == 0)


ROWS = draw(8_000)


def assert_same_gam(got, want, rtol):
    assert_same_fit(got, want, rtol)
    assert_allclose(got.smoothTable().edf, want.smoothTable().edf, rtol=rtol)
    assert_frame_equal(got.importance(), want.importance(), rtol=rtol)


@pytest.mark.parametrize(
    ("formula", "params", "passes"),
    [
        ("y ~ s(x, sp=2) + s(z, bs='ps', sp=3)", {"frequencyCol": "w"}, 1),
        ("y ~ g + s(x, by=g, k=5) + s(z, by=u, k=5)", {}, 1),
        ("y ~ 0 + g + s(x, bs='cc')", {"weightCol": "w"}, 1),
        ("y ~ x + s(x) + s(g, bs='re')", {}, 1),
        ("y ~ s(x, k=5) + te(x, z, k=4)", {}, 1),
        ("y ~ s(x, monotone='increasing') + s(z, bs='tent')", {}, 1),
        # Nothing can make up for the change in these curves' means, so the start is evaluated again.
        ("y ~ s(x, by=g, k=5)", {}, 2),
        ("y ~ 0 + s(x)", {}, 2),
    ],
)
def test_least_squares_takes_one_pass(formula, params, passes):
    params = {"estimator": "GAM", "formula": formula, "computeMetrics": False, **params}
    sampled = fit(ROWS, driverRows=1_000, **params)
    assert_same_gam(sampled, fit(ROWS, **params), 1e-5)
    assert sampled.summary.numPasses == passes


@pytest.mark.parametrize(
    ("label", "params"),
    [
        ("event", {"family": "binomial", "smoothing": "cv", "foldCol": "fold"}),
        ("event", {"family": "binomial", "link": "probit", "validationIndicatorCol": "held"}),
        ("grade", {"family": "multinomial"}),
        ("grade", {"family": "ordinal"}),
    ],
)
def test_the_first_pass_is_not_repeated(monkeypatch, label, params):
    params = {"estimator": "GAM", "formula": f"{label} ~ s(x, k=5) + s(z, k=5)", **params}
    sampled = fit(ROWS, driverRows=1_000, **params)
    assert_same_gam(sampled, fit(ROWS, **params), 1e-5)
    monkeypatch.setattr(additive, "_SAME", -1.0)
    assert fit(ROWS, driverRows=1_000, **params).summary.numPasses == sampled.summary.numPasses + 1


def test_a_sample_with_no_training_row_gives_no_start():
    rows = ROWS.assign(held=ROWS.index < len(ROWS) - 12)
    params = {"estimator": "GAM", "formula": "y ~ s(x, k=3, sp=1)", "validationIndicatorCol": "held"}
    assert_same_gam(fit(rows, driverRows=60, **params), fit(rows, **params), 1e-6)


def test_a_large_logistic_fit_takes_two_passes_that_each_encode_the_rows_once(monkeypatch):
    rows, params = draw(400_000), {"estimator": "GAM", "formula": "event ~ s(x, k=6) + s(z, k=6)", "family": "binomial"}
    want, run, encoders = fit(rows, tol=1e-10, **params), MemorySource._pass, []

    def counted(source, kernels):
        if not source.in_memory:
            encoders.append(len({kernel.encoder for kernel in kernels if kernel.encoder.design.terms}))
        return run(source, kernels)

    monkeypatch.setattr(MemorySource, "_pass", counted)
    got = fit(rows, driverRows=100_000, **params)
    assert encoders == [1, 1]
    assert got._fitted.run.history[-1].step > got.getTol()
    assert_same_gam(got, want, 1e-6)
    assert_allclose(got.smoothTable().sp, want.smoothTable().sp, rtol=1e-5)


def test_a_spline_enlarges_the_sample_and_a_label_does_not():
    def budget(formula):
        rows = table(ROWS.assign(event=ROWS.event * 1.0))
        layout = resolve_model(GAM(formula=formula, family="binomial")._settings(), rows).layout
        with rows.scan(layout, None) as scan:
            return sample_budget(None, scan.profile)

    assert budget("event ~ x + z + u") == budget("event ~ s(x) + z + u") < budget("event ~ s(x) + s(z) + s(u)")
