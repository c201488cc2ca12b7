"""A smooth's importance is the standard deviation of its part of the linear predictor."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from sparkglm.errors import DataError
from sparkglm.inference.term_tables import importance
from tests.support import fit, linear_predictor

_RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame({name: _RANDOM.lognormal(0, 0.5, 300) for name in "xzuv"})
ROWS["g"], ROWS["h"], ROWS["n"] = (_RANDOM.choice(list(levels), 300) for levels in ("ab", "pqrs", (1, 2, 3)))
ROWS["y"] = np.sin(3 * ROWS.x) + ROWS.z * ROWS.u / 3 + (ROWS.h == "p") + _RANDOM.normal(0, 0.3, 300)


@pytest.mark.parametrize(
    ("terms", "params", "labels"),
    [
        ('v + s(x) + te(z, u, k=3) + s(h, bs="re")', {}, ["v", "s(x)", "te(z,u)", "s(h)"]),
        ("s(x, by=g) + s(z, by=u)", {"driverRows": 0}, ["s(x):g=a", "s(x):g=b", "s(z):u"]),
        ("v + s(x)", {"regParam": 0.01}, ["v", "s(x)"]),
    ],
)
def test_every_term_is_there(terms, params, labels):
    model = fit(ROWS, estimator="GAM", formula=f"y ~ {terms}", frequencyCol="n", block_rows=110, **params)
    table, coefficients, repeated = model.importance(), model.coef(), ROWS.loc[ROWS.index.repeat(ROWS.n)]
    assert sorted(table.index) == sorted(labels)
    assert table.share.sum() == pytest.approx(1)
    for label in labels:
        alone = model.withCoefficients({name: 0.0 for name in coefficients.index if not name.startswith(label)})
        assert table.importance[label] == pytest.approx(linear_predictor(alone, repeated).std(ddof=1))


def test_each_class_adds_its_own():
    rows = ROWS.assign(high=ROWS.y > 0.5)
    two, one = (fit(rows, estimator="GAM", formula="high ~ s(x, sp=1)", family=f) for f in ("multinomial", "binomial"))
    assert two.importance().importance["s(x)"] == pytest.approx(one.importance().importance["s(x)"], rel=1e-5)


def test_the_plot_has_the_smooths():
    pytest.importorskip("matplotlib")
    (axes,) = fit(ROWS, estimator="GAM", formula="y ~ s(x) + s(v)").plot("importance").axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["s(x)", "s(v)"]


def test_a_model_saved_without_moments_lists_its_smooths_as_unknown():
    fitted = fit(ROWS, estimator="GAM", formula="y ~ v + s(x)")._fitted
    assert importance(replace(fitted, basis_moments={})).importance.isna().to_dict() == {"v": False, "s(x)": True}


@pytest.mark.filterwarnings("ignore:.*distinct values")
@pytest.mark.parametrize("terms", ["s(x, k=2000, by=g)", "te(x, z, k=44, by=g)", "s(x, k=1700) + s(z, k=1700, sp=1)"])
def test_huge_bases_are_refused_before_they_are_built(terms):
    rows = {name: np.random.default_rng(0).random(2500) for name in "yxz"} | {"g": list("abcde") * 500}
    with pytest.raises(DataError, match=r"The smooths are too large.*smaller k"):
        fit(rows, estimator="GAM", formula=f"y ~ {terms}")
