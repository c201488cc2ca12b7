import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sparkglm import DataError, GLMModel
from sparkglm.model import codec
from sparkglm.model.schema import SCHEMA
from tests.support import fit, predict

LEVELS = ["", " ", "a.b", 'it\'s "q"', "é\n", "1"]


def reloaded(model):
    state, arrays = model._state()
    return model._copyValues(GLMModel._from_state(json.loads(json.dumps(state)), arrays)._resetUid(model.uid))


@pytest.fixture
def rows():
    random, n = np.random.default_rng(0), 600
    columns = {"x": random.normal(size=n), "w": random.uniform(1, 2, n), "o": random.normal(0, 0.1, n)}
    columns |= {
        "the `kind`": random.choice(LEVELS, n),
        "año.n": random.integers(3, size=n),
        "b": random.random(n) < 0.5,
    }
    columns |= {"y": random.poisson(3, n), "class": random.choice(["No", "Yes"], n), "v": list(random.random((n, 20)))}
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    "params",
    [
        {"formula": "y ~ `the ``kind``` * x + factor(año.n) + b", "family": "poisson", "weightCol": "w"},
        {"formula": "class ~ x + I(2 * x) + I(`the ``kind``` == 'é\\n')", "family": "binomial", "link": "probit"},
        {"formula": "cbind(y, año.n) ~ x + offset(log(w))", "family": "quasibinomial", "handleMissing": "mean"},
        {"formula": "y ~ I(x + 1e4) + I((x + 1e4)^2)"},
        {"formula": "y ~ 0", "offsetCol": "o"},
        {"featuresCol": "v", "labelCol": "y", "family": "tweedie", "variancePower": 1.5, "linkPower": 0},
    ],
)
def test_a_model_survives_json(rows, params):
    model = fit(rows, **params)
    loaded = reloaded(model)
    assert_array_equal(predict(loaded, rows), predict(model, rows))
    pd.testing.assert_frame_equal(loaded.coefTable(), model.coefTable(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.vcov(), model.vcov(), check_exact=True)
    assert str(loaded.summary) == str(model.summary)
    assert loaded.classes == model.classes


def test_odd_names_and_levels_are_kept(rows):
    model = reloaded(fit(rows, formula="y ~ `the ``kind``` - 1"))
    means = rows.groupby("the `kind`").y.mean()
    assert list(model.coef().index) == [f"the `kind`={level}" for level in sorted(LEVELS)]
    assert_allclose(predict(model, {"the `kind`": LEVELS}), means[LEVELS])


def test_a_loaded_model_needs_its_offset_but_no_weight_or_label(rows):
    model = reloaded(fit(rows, formula="y ~ x", weightCol="w", offsetCol="o"))
    assert_allclose(predict(model, {"x": [0.0], "o": [2.0]}), model.intercept + 2)
    with pytest.raises(DataError, match='no column "o"'):
        predict(model, {"x": [0.0]})


@dataclass(frozen=True)
class Saved:
    values: np.ndarray
    added_later: int = 7


@pytest.mark.parametrize("dtype", [bool, np.int64, np.float64])
@pytest.mark.parametrize("shape", [(0, 3), (2, 2), (5, 5)])
def test_arrays_keep_their_type_and_a_missing_field_takes_its_default(dtype, shape, monkeypatch):
    monkeypatch.setitem(SCHEMA, "Saved", {"values": "values", "added_later": "added_later"})
    values, arrays = np.random.default_rng(0).normal(0, 2, shape).round().astype(dtype), {}
    data = json.loads(json.dumps(codec.encode(Saved(values, 1), arrays)))
    del data["added_later"]
    loaded = codec.decode(Saved, data, arrays)
    assert_array_equal(loaded.values, values)
    assert (loaded.values.dtype, loaded.added_later) == (dtype, 7)
