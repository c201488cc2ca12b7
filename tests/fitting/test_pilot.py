"""The first pass inside the scan saves a pass, and no pilot, however unlike the other rows, changes the answer."""

import numpy as np
import pandas as pd
import pytest

from sparkglm import GLM, DataError
from sparkglm.data.arrow_table import ArrowTable
from sparkglm.data.profile import read_chunk
from tests.support import assert_same_fit, fit, to_arrow

SIZE, PILOT = 40_000, 5_000


class Piloted(ArrowTable):
    def scan(self, layout, driver_rows, pilot=None):
        first = read_chunk(layout, [array[:PILOT] for array in self.arrays(layout)], PILOT)
        return super().scan(pilot([first]), driver_rows)


def draw():
    rng = np.random.default_rng(8)
    x, code = rng.normal(size=SIZE), rng.integers(4, size=SIZE)
    eta = 0.4 * x + 0.2 * code - 0.5
    rows = {"x": x, "g": np.array(list("abcd"))[code], "count": rng.poisson(np.exp(eta))}
    return pd.DataFrame(rows).assign(size=eta + rng.normal(size=SIZE), event=rng.logistic(size=SIZE) < eta)


ROWS = draw()
MODELS = {"poisson": "count ~ x + g", "gaussian": "size ~ x + g", "binomial": "event ~ x * g"}


def piloted(rows, family):
    stage = GLM(formula=MODELS[family], family=family, driverRows=PILOT, progress=False)
    return stage.fit(Piloted(to_arrow(rows)))


@pytest.mark.parametrize("family", MODELS)
def test_it_saves_a_pass(family):
    model, params = piloted(ROWS, family), {"formula": MODELS[family], "family": family}
    assert_same_fit(model, fit(ROWS, **params))
    assert model.summary.numPasses == fit(ROWS, driverRows=PILOT, **params).summary.numPasses - 1


ORDERS = {
    "no last level": lambda rows: rows.iloc[np.argsort(rows["g"] == "d", kind="stable")],
    "no reference level": lambda rows: rows.iloc[np.argsort(rows["g"] == "a", kind="stable")],
    "one level": lambda rows: rows.sort_values("g"),
    "one class": lambda rows: rows.sort_values(["event", "count"]),
    "a narrow range": lambda rows: rows.sort_values("x"),
    "a constant": lambda rows: rows.assign(x=rows["x"].where(rows.index >= PILOT, 1.0)),
    "an outlier later": lambda rows: rows.assign(x=rows["x"].where(rows.index != SIZE - 1, 30.0)),
}


@pytest.mark.parametrize("family", MODELS)
@pytest.mark.parametrize("order", ORDERS)
def test_first_rows_unlike_the_rest(order, family):
    rows = ORDERS[order](ROWS)
    assert_same_fit(piloted(rows, family), fit(rows, formula=MODELS[family], family=family))


@pytest.mark.parametrize("first_bad", [0, PILOT])
def test_an_error_counts_all_the_rows(first_bad):
    rows = ROWS.assign(count=ROWS["count"].where((ROWS.index < first_bad) | (ROWS.index % 1000 > 0), -1))
    with pytest.raises(DataError, match=f"{(SIZE - first_bad) // 1000} rows"):
        piloted(rows, "poisson")
