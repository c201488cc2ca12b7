import numpy as np
import pytest
from pyspark.errors import PythonException
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.regression import LinearRegression
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

from sparkglm import DataError, ParamError, SplineBasis
from tests.support import fit, predict

RANDOM = np.random.default_rng(2)
X = RANDOM.uniform(0, 6, 120)
Y = np.sin(X) + RANDOM.normal(0, 0.2, 120)
NEW = [-1.0, 0.3, 2.5, 5.9, 8.0]


@pytest.fixture(scope="module")
def rows(spark):
    return spark.createDataFrame(zip(X.tolist(), Y.tolist(), strict=True), ["x", "label"])


def column(spark, values):
    return spark.createDataFrame([(value,) for value in values], "x double").coalesce(1)


@pytest.mark.parametrize("basis", ["cr", "tent", "cc", "ps"])
def test_linear_regression_on_it_is_an_unpenalised_gam(spark, rows, basis, tmp_path):
    expand = SplineBasis(inputCol="x", outputCol="features", numKnots=7, basis=basis, dropLast=True)
    model = Pipeline(stages=[expand, LinearRegression(solver="normal")]).fit(rows)
    if basis == "ps":
        model.save(str(tmp_path / "model"))
        model = PipelineModel.load(str(tmp_path / "model"))
    got = [row.prediction for row in model.transform(column(spark, NEW)).collect()]
    gam = fit({"x": X, "y": Y}, estimator="GAM", formula=f"y ~ s(x, k=7, bs='{basis}', sp=0)")
    np.testing.assert_allclose(got, predict(gam, {"x": NEW}), rtol=1e-7)


def test_the_vector_the_knots_and_the_penalty(spark):
    model = SplineBasis(inputCol="x", numKnots=5).fit(column(spark, [*X.tolist(), None, np.nan]))
    knots = np.quantile(X, np.linspace(0, 1, 5))
    np.testing.assert_allclose(model.placedKnots, knots)

    expanded = model.transform(column(spark, [2.5, None, np.nan]))
    attributes = expanded.schema["splineBasis"].metadata["ml_attr"]["attrs"]["numeric"]
    assert [item["name"] for item in attributes] == [f"s(x).{i}" for i in range(1, 6)]
    vector, *blanks = (row.splineBasis for row in expanded.collect())
    np.testing.assert_allclose(vector.toArray(), CubicSpline(knots, np.eye(5), bc_type="natural")(2.5))
    assert blanks == [None, None]
    with pytest.raises(PythonException, match='"x" has an infinite value'):
        model.transform(column(spark, [np.inf])).collect()
    with pytest.raises(DataError, match="already has a column"):
        model.transform(expanded)
    with pytest.raises(ParamError, match="cannot change"):
        model.setNumKnots(6)

    beta = np.array([1.0, -2, 0.5, 3, 0])
    curve = CubicSpline(knots, beta, bc_type="natural")
    roughness = quad(lambda x: curve(x, 2) ** 2, knots[0], knots[-1], points=knots[1:-1])[0]
    assert beta @ model.penaltyMatrix() @ beta == pytest.approx(roughness)
    assert beta[:4] @ model.setDropLast(True).penaltyMatrix() @ beta[:4] == pytest.approx(roughness)


def test_given_knots(spark, rows):
    model = SplineBasis(inputCol="x", basis="tent", knots=np.linspace(0, 1, 10)).fit(rows)
    vector = model.transform(column(spark, [0.05])).first().splineBasis
    np.testing.assert_allclose(vector.toArray(), [0.55, 0.45, *[0] * 8], atol=1e-15)


@pytest.mark.parametrize(
    ("value", "params", "error", "message"),
    [
        ("x", {"inputCol": None}, ParamError, "inputCol is not set"),
        ("x", {"inputCol": "vv"}, DataError, 'Did you mean "v"'),
        ("string(x)", {}, DataError, '"v" is text'),
        ("x", {"knots": [0, 2, 1]}, ParamError, "must increase"),
        ("x", {"basis": "cc", "numKnots": 3}, ParamError, 'numKnots must be .* 4 or more for basis="cc"'),
        ("double(null)", {}, DataError, "no values"),
        ("double('inf')", {}, DataError, "infinite in 120 rows"),
        ("sign(label)", {}, DataError, "2 distinct values"),
    ],
)
def test_bad_input(rows, value, params, error, message):
    with pytest.raises(error, match=message):
        SplineBasis(**{"inputCol": "v", **params}).fit(rows.selectExpr(f"{value} AS v"))
