"""Models that can be fitted but were probably not meant, and advice that must be worth taking."""

import numpy as np
import pytest

from sparkglm import GLM
from sparkglm.errors import DataError, DataWarning
from tests.support import fit

_RANDOM = np.random.default_rng(0)
ROWS = {"y": _RANDOM.uniform(0.3, 0.4, 60), "x": _RANDOM.normal(size=60), "n": _RANDOM.uniform(1, 1.1, 60)}
ROWS |= {"log_n": np.log(ROWS["n"]), "logins": ROWS["n"] / 9, "event": np.arange(60) % 2}


@pytest.mark.parametrize(
    ("terms", "params"),
    [
        ("offset(log(n))", {"family": "gamma"}),
        ("offset(log(n))", {"family": "gaussian"}),
        ("offset(-log(n) / 2)", {"family": "quasipoisson", "link": "sqrt"}),
        ("offset(log(n))", {"family": "tweedie", "variancePower": 1.5, "linkPower": -0.5}),
        ("1", {"family": "gamma", "offsetCol": "log_n"}),
    ],
)
def test_a_log_offset_wants_a_log_link(terms, params):
    with pytest.warns(DataWarning, match="a log offset wants a log link"):
        fit(ROWS, formula=f"y ~ x + {terms}", **params)


@pytest.mark.parametrize(
    ("formula", "params"),
    [
        ("y ~ offset(log(n))", {"family": "gamma", "link": "log"}),
        ("y ~ offset(log(n))", {"family": "tweedie", "variancePower": 1.5, "linkPower": 0}),
        ("event ~ offset(log(n))", {"family": "binomial", "link": "cloglog"}),
        ("event ~ offset(log(n))", {"family": "binomial"}),
        ("Surv(y, event) ~ x + offset(log(n))", {"family": "cox"}),
        ("log(y) ~ offset(log(n))", {}),
        ("y ~ offset(logins)", {}),
    ],
)
def test_an_offset_on_the_scale_of_the_link_gets_no_warning(formula, params, recwarn):
    fit(ROWS, formula=formula, **params)
    assert not recwarn.list


def with_gaps(**counts):
    return ROWS | {name: np.where(np.arange(60) < count, np.nan, ROWS[name]) for name, count in counts.items()}


@pytest.mark.parametrize(("column", "role"), [("y", "label"), ("n", "weight"), ("logins", "offset")])
@pytest.mark.parametrize("policy", ["mean", "skip"])
def test_what_is_never_filled_is_named(column, role, policy):
    params = {"formula": "y ~ x + offset(logins)", "weightCol": "n", "handleMissing": policy}
    with pytest.warns(DataWarning, match=f'Skipped .* the {role} "{column}"') as caught:
        fit(with_gaps(x=9, **{column: 2}), **params)
    assert ('"x"' in str(caught[0].message)) == (policy == "skip")
    with pytest.raises(DataError, match=f'No rows are left.* the {role} "{column}"') as error:
        fit(with_gaps(x=9, **{column: 60}), **params)
    assert "handleMissing" not in str(error.value)


def test_the_mean_is_suggested_only_where_there_is_one():
    with pytest.raises(DataError, match="Leave out the predictors that have no values"):
        fit(with_gaps(x=60), formula="y ~ x")
    with pytest.raises(DataError, match='handleMissing="mean"'):
        fit(with_gaps(x=30) | {"n": with_gaps(n=30)["n"][::-1]}, formula="y ~ x + n")


def test_codes_of_categories_as_a_slope(spark):
    from pyspark.ml.feature import Bucketizer, StringIndexerModel, VectorAssembler

    rows = spark.range(0, 30, 1, 1).selectExpr("sin(id) AS y", "double(id) AS x", "string(id % 3) AS g")
    rows = Bucketizer(splits=[0, 9, 19, 30], inputCol="x", outputCol="band").transform(rows)
    rows = StringIndexerModel.from_labels(list("012"), "g", "index").transform(rows)
    rows = VectorAssembler(inputCols=["x", "index"], outputCol="features").transform(rows)
    with pytest.warns(DataWarning) as caught:
        GLM(formula="y ~ band + x:index + features + factor(band):x + I(band):y", progress=False).fit(rows)
    messages = [str(warning.message) for warning in caught if "nominal" in str(warning.message)]
    assert [message.split('"')[1] for message in messages] == ["band", "features", "index"]
    assert "factor(band)" in messages[0]
    assert 'in "index"' in messages[1]
