"""A basis that is defined here alone can be fitted, scored and exported."""

import numpy as np
import pyarrow as pa
import pytest

from sparkglm import FormulaError, Scorer
from sparkglm.terms.bases.base import Basis
from sparkglm.terms.bases.registry import BASES
from tests.support import fit, predict

KNOTS, SP = np.array([0.0, 0.2, 0.5, 0.6, 1.0]), 3.0
X = np.linspace(0, 1, 101)
ROWS = pa.table({"x": X, "y": np.sin(5 * X) + np.random.default_rng(0).normal(0, 0.2, len(X))})
NEW = pa.table({"x": [-0.5, 0.0, 0.33, 0.6, 0.99, 1.7]})


class RandomWalk(Basis):
    """A linear spline, with a penalty on the first differences of its values at the knots."""

    null_dimension = 1

    def pieces(self):
        values = np.eye(self.size)
        slopes = np.diff(values, axis=0) / np.diff(self.knots)[:, None]
        return np.stack([values[:-1], slopes, 0 * slopes, 0 * slopes], axis=1)

    def penalty(self):
        differences = np.diff(np.eye(self.size), axis=0)
        return differences.T @ differences


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setitem(BASES, "rw", RandomWalk)
    return fit(ROWS, estimator="GAM", formula=f"y ~ s(x, bs='rw', knots={KNOTS.tolist()}, sp={SP})")


def test_the_fit_is_penalized_least_squares(model):
    tents = np.column_stack([np.interp(X, KNOTS, unit) for unit in np.eye(5)])
    penalty = np.diag([1, 2, 2, 2, 1]) - np.eye(5, k=1) - np.eye(5, k=-1)
    # As in mgcv, sp multiplies S ‖X‖∞² / ‖S‖₁, and these norms are 1 and 4.
    values = np.linalg.solve(tents.T @ tents + SP * penalty / 4, tents.T @ ROWS["y"].to_numpy())
    np.testing.assert_allclose(predict(model, ROWS), tents @ values, rtol=0, atol=1e-10)


def test_the_scorer_agrees(model):
    np.testing.assert_allclose(Scorer.fromJSON(model.toJSON()).predict(NEW), predict(model, NEW), rtol=1e-12)


def test_sql_agrees(model):
    with pytest.importorskip("duckdb").connect(
        config={"threads": 1, "autoinstall_known_extensions": False}
    ) as database:
        database.register("rows", NEW)
        got = database.execute(f"SELECT {model.toSQL('duckdb')} FROM rows ORDER BY x").fetchall()
    np.testing.assert_allclose(np.ravel(got), predict(model, NEW), rtol=1e-12)


def test_its_knots_are_placed_and_its_limits_checked(model):
    placed = fit(ROWS, estimator="GAM", formula="y ~ s(x, bs='rw', k=5)").smoothKnots()
    assert placed["s(x)"]["x"] == pytest.approx([0, 0.25, 0.5, 0.75, 1])
    with pytest.raises(FormulaError, match="can be monotone"):
        fit(ROWS, estimator="GAM", formula="y ~ s(x, bs='rw', monotone='increasing')")
