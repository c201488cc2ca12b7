"""Small models of every kind, and new rows that are awkward for them."""

from functools import cache

import numpy as np
import pyarrow as pa

from tests.support import fit

LEVELS = [
    "",
    " a",
    "01",
    "1",
    "=1+1",
    "O'Neil",
    'say "x"',
    "back\\slash\\",
    "two\nlines",
    "${x} %s ?",
    "Zoë 東京",
    "--",
]
ODD_NAME = 'it\'s a `b`."c" d'
ODD = '`it\'s a ``b``."c" d`'


def _columns(size, seed):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=size), rng.uniform(0.5, 4, size)
    g = rng.choice(["a", "b", "c"], size, p=[0.25, 0.5, 0.25])
    eta = 0.5 * x + 0.4 * np.sin(2 * z) + 0.3 * (g == "b")
    return {
        "x": x,
        "z": z,
        "g": g,
        "e": rng.uniform(0.5, 2, size),
        "flag": rng.random(size) < 0.4,
        "code": rng.choice([-1, 7, 2**53, 2**53 + 1], size),
        "dose": rng.choice(np.array([0.1, 0.25, 3], np.float32), size),
        "day": np.datetime64("2024-02-28") + rng.integers(0, 3, size),
        ODD_NAME: rng.choice(LEVELS, size),
        "select": rng.integers(0, 9, size),
        "v": rng.normal(size=(size, 3)),
        "shift": rng.normal(size=(size, 3)) / 4,
        "y": eta + rng.normal(size=size),
        "count": rng.poisson(3 * np.exp(eta / 2)),
        "cost": rng.gamma(20, np.exp(eta / 4) / 20),
        "event": np.where(eta + rng.logistic(size=size) > 0.5, "yes", "no"),
        "grade": np.digitize(eta + rng.logistic(size=size), [-0.5, 1]) * 10,
    }


def _table(columns):
    return pa.table({name: pa.array(list(v) if v.ndim > 1 else v) for name, v in columns.items()})


TRAINING = _table(_columns(400, 1))


def _with(table, name, changes):
    values = table[name].to_pylist()
    for row, value in changes.items():
        values[row] = value
    return table.set_column(table.schema.get_field_index(name), name, pa.array(values, table[name].type))


def _new_rows():
    rows = _table(_columns(60, 2)).drop_columns(["y", "count", "cost", "event", "grade"])
    for name, changes in {
        "x": {0: None, 1: np.nan, 2: 9.0, 3: -9.0, 4: 0.0, 22: None},
        "z": {5: None, 6: 0.01, 7: 11.0, 8: np.nan, 25: -3.0},
        "g": {9: None},
        "e": {10: None, 11: 0.0, 12: -1.0},
        "flag": {13: None},
        "code": {14: None},
        "dose": {15: None, 16: np.nan},
        "day": {17: None},
        ODD_NAME: {18: None, **dict(enumerate(LEVELS, 30))},
        "v": {19: None, 20: [1.0, np.nan, None]},
        "shift": {21: None},
    }.items():
        rows = _with(rows, name, changes)
    return rows


#: With nulls, NaN, no exposure, and values far beyond the knots.
NEW = _new_rows()
#: Row 22 has a missing value beside its new level.
UNSEEN = _with(_with(_with(NEW, "g", {22: "new", 23: "B", 24: "b "}), "code", {26: 2**53 + 2}), "dose", {27: 0.5})

_FACTORS = f"g * x + {ODD} + flag:z + factor(code) + factor(dose) + factor(day) + select"
PARAMS = {
    "factors": {"formula": f"count ~ {_FACTORS} + offset(log(e))", "family": "poisson"},
    "crossed": {"formula": "y ~ g * flag * x + x:z + I(2 * x) - 1", "referenceLevels": {"g": "c"}},
    "expressions": {
        "formula": "y ~ log(z) + I(x^2) + sqrt(z) + ifelse(g %in% c('a', 'b') & x > 0, x, 0) + pmin(x, 1)"
        " + is.na(log(e - 1)) + I(select %% 3) + I(day > '2024-02-28') + I(x / z)"
    },
    "smooths": {"formula": "y ~ g + s(x, k=5, sp=1, by=g) + s(z, bs='cc', k=5, sp=1) + s(flag, bs='re', sp=1)"},
    "bases": {"formula": "y ~ s(x, bs='ps', k=6, sp=1) + s(log(z), bs='tent', k=4, sp=1, by=e)"},
    "tensor": {"formula": "count ~ te(x, z, k=3, sp=1)", "family": "quasipoisson"},
    "vector": {"featuresCol": "v", "labelCol": "y", "offsetCol": "e"},
    "vector-by-factor": {"formula": "y ~ v * g"},
    "lasso": {"formula": "y ~ g * x + z", "regParam": 0.05, "elasticNetParam": 1.0},
    "absorbed": {"formula": "count ~ g + x", "family": "poisson", "absorb": "g"},
    "constant": {"formula": "y ~ 1"},
    **{
        link: {"formula": "event ~ x + g", "family": "binomial", "link": link, "threshold": 0.4}
        for link in ("logit", "probit", "cloglog", "cauchit")
    },
    **{link: {"formula": "count ~ x + g", "family": "poisson", "link": link} for link in ("sqrt", "softplus")},
    "gamma": {"formula": "cost ~ x + g", "family": "gamma"},
    "inversegaussian": {"formula": "cost ~ x + g", "family": "inversegaussian"},
    "tweedie": {"formula": "cost ~ x + g", "family": "tweedie", "variancePower": 1.3},
    "negativebinomial": {"formula": "count ~ z", "family": "negativebinomial"},
    "multinomial": {"formula": "grade ~ x * g + s(z, k=4, sp=1)", "family": "multinomial", "offsetCol": "shift"},
    "multinomial-ridge": {"formula": "g ~ x + z", "family": "multinomial", "regParam": 0.01, "offsetCol": "shift"},
    "ordinal": {"formula": "grade ~ x + g + offset(z / 9)", "family": "ordinal"},
    "ordinal-probit": {"formula": "grade ~ x + g", "family": "ordinal", "link": "probit"},
    "ordinal-by-sign": {"formula": "grade ~ x + g", "family": "ordinal", "solver": "gradient_descent_sqerr"},
    "mgaussian": {"formula": "cbind(y, cost) ~ x + g", "family": "mgaussian"},
    "cox": {"formula": "Surv(cost, flag) ~ x + g + strata(event)", "family": "cox"},
}


@cache
def _fitted(name):
    params = PARAMS[name]
    is_additive = any(call in params.get("formula", "") for call in (" s(", " te("))
    return fit(TRAINING, estimator="GAM" if is_additive else "GLM", computeMetrics=False, **params)


def model_of(name, **params):
    return _fitted(name).copy().setParams(**params)


def outputs_of(model):
    return ["prediction", "linkPrediction", *(["probability", "predictedLabel"] if model.classes else [])]


def assert_same(got, want, what=""):
    """`got` holds SQL's or Spark's values, and `want` a Scorer's. Null must meet NaN, or None."""
    if want.dtype == object:
        assert list(got) == list(want), what
        return
    blank = np.full(want.shape[1:], np.nan)
    values = [blank if v is None else v.toArray() if hasattr(v, "toArray") else v for v in got]
    np.testing.assert_allclose(np.array(values, float), want, rtol=1e-10, atol=1e-13, err_msg=what)
