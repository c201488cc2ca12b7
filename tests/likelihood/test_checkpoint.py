import shutil

import numpy as np
import pytest

from sparkglm import GLM, register_link
from sparkglm.data.memory_source import MemorySource
from sparkglm.families import registry
from sparkglm.spark.source import SparkSource
from tests.inference.models import claims
from tests.support import assert_same_fit, fit

ROWS = claims(2000)
POISSON = {"formula": "y ~ x + z + h", "family": "poisson"}


class Passes:
    """Counts the passes over all the rows, and stops the fit before pass number `limit`."""

    def __init__(self, monkeypatch, kind):
        self.count, self.limit, original = 0, None, kind._pass

        def counted(source, kernels):
            self.count += not source.in_memory
            if self.count == self.limit:
                raise KeyboardInterrupt
            return original(source, kernels)

        monkeypatch.setattr(kind, "_pass", counted)

    def of(self, action, limit=None):
        self.count, self.limit = 0, limit
        return action(), self.count


@pytest.mark.parametrize(
    "params",
    [
        POISSON,
        {**POISSON, "lambdaSearch": True, "nLambdas": 20, "elasticNetParam": 1, "nFolds": 3},
        {**POISSON, "solver": "l_bfgs", "regParam": 0.1},
        {"estimator": "GAM", "formula": "y ~ s(x) + h", "family": "negativebinomial", "theta": 9},
        {**POISSON, "formula": "y ~ x + z + g", "absorb": "g", "selection": "both", "covariance": "HC3"},
        {"formula": "h ~ x + z", "family": "multinomial"},
        {"formula": "Surv(exposure, y > 1) ~ x + z", "family": "cox"},
        {**POISSON, "family": "tweedie", "variancePower": "auto", "linkPower": 0, "formula": "I(y * exposure) ~ x"},
    ],
)
def test_a_fit_resumes_where_it_was_stopped(tmp_path, monkeypatch, params):
    passes, params = Passes(monkeypatch, MemorySource), {**params, "driverRows": 500}
    whole, total = passes.of(lambda: fit(ROWS, **params))
    with pytest.raises(KeyboardInterrupt):
        passes.of(lambda: fit(ROWS, checkpointDir=str(tmp_path), **params), limit=total - 1)
    resumed, rest = passes.of(lambda: fit(ROWS, checkpointDir=str(tmp_path), **params))
    # Cox's times are put in order again.
    assert rest == 2 + (params["family"] == "cox")
    assert resumed.coef().equals(whole.coef())
    again, _ = passes.of(lambda: fit(ROWS, checkpointDir=str(tmp_path), **params))
    assert again.summary.metrics().equals(whole.summary.metrics())


def test_other_rows_settings_or_functions_use_nothing_stale(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_LINKS", dict(registry._LINKS))
    rows = ROWS.assign(x=ROWS.x.round(), z=ROWS.z.round())
    shuffled = rows.assign(y=rows.y.to_numpy()[::-1])
    for data, params in ((rows, {}), (shuffled, {}), (rows, {"link": "sqrt"}), (rows, {"weightCol": "w"})):
        stored = fit(data, checkpointDir=str(tmp_path), driverRows=0, **POISSON, **params)
        assert_same_fit(stored, fit(data, **POISSON, **params))
    for n in (2, 3):
        registry._LINKS.pop("root", None)
        register_link(
            "root",
            link=lambda m, n=n: m ** (1 / n),
            inverse=lambda e, n=n: e**n,
            derivative=lambda e, n=n: n * e ** (n - 1),
        )
        stored = fit(rows, checkpointDir=str(tmp_path), driverRows=0, link="root", **POISSON)
        assert_same_fit(stored, fit(rows, link="root", **POISSON))


def test_a_pass_that_was_half_written_is_run_again(tmp_path, monkeypatch):
    passes, params = Passes(monkeypatch, MemorySource), {**POISSON, "driverRows": 0, "checkpointDir": str(tmp_path)}
    first = fit(ROWS, **params)
    one, other, *_ = tmp_path.iterdir()
    shutil.rmtree(one / "metadata")
    next(other.glob("sparkglm-0/*.parquet")).write_bytes(b"PAR1")
    second, count = passes.of(lambda: fit(ROWS, **params))
    assert count == 2
    assert second.coef().equals(first.coef())


def test_on_spark(spark, tmp_path, monkeypatch):
    passes, rows = Passes(monkeypatch, SparkSource), spark.createDataFrame(ROWS)
    stage = GLM(formula="y ~ x + h", driverRows=0, checkpointDir=str(tmp_path))
    with pytest.raises(KeyboardInterrupt):
        passes.of(lambda: stage.fit(rows), limit=3)
    model, rest = passes.of(lambda: stage.fit(rows))
    assert rest == model.summary.numPasses - 2
    np.testing.assert_allclose(model.coef(), fit(ROWS, formula="y ~ x + h").coef())
