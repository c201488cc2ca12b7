"""Every kind of column, and awkward names, through fit and transform."""

import numpy as np
import pytest
from pyspark.ml.linalg import Vectors, VectorUDT
from pyspark.sql.types import ArrayType, DoubleType, FloatType, IntegerType, StructType

from sparkglm import GLM, DataError, DataWarning, GLMModel

ID = np.arange(60)
Y = np.sin(ID)
MATRIX = np.c_[ID % 3, ID % 5 == 0, ID % 7 * (ID % 2)].astype(float)


def assert_least_squares(model, rows, *columns):
    """Rows with a NaN among `columns` are skipped, and get no prediction."""
    design = np.column_stack([np.ones(60), *columns])
    kept = ~np.isnan(design).any(axis=1)
    expected = np.linalg.lstsq(design[kept], Y[kept], rcond=None)[0]
    np.testing.assert_allclose(model.coef(), expected, rtol=1e-7)
    found = [row.prediction for row in model.transform(rows).select("prediction").collect()]
    assert [value is not None for value in found] == kept.tolist()
    np.testing.assert_allclose(np.array(found, float), design @ expected, rtol=1e-7)


def generated(spark, *columns):
    return spark.range(60, numPartitions=2).selectExpr("sin(id) AS y", *columns)


def dense(row):
    return Vectors.dense(MATRIX[row])


def sparse(row):
    return Vectors.sparse(3, {i: value for i, value in enumerate(MATRIX[row]) if value})


def vector_rows(spark, make, kind):
    schema = StructType().add("label", DoubleType()).add("features", kind)
    return spark.createDataFrame([(float(Y[row]), make(row)) for row in range(60)], schema)


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (dense, VectorUDT()),
        (sparse, VectorUDT()),
        (lambda row: sparse(row) if row % 4 else dense(row), VectorUDT()),
        (lambda row: MATRIX[row].tolist(), ArrayType(FloatType())),
    ],
    ids=["dense", "sparse", "mixed", "array"],
)
def test_vectors(spark, make, kind):
    rows = vector_rows(spark, make, kind)
    assert_least_squares(GLM().fit(rows), rows, MATRIX)


@pytest.mark.parametrize(
    ("make", "hole", "kind"),
    [
        (lambda row: sparse(row) if row % 4 else dense(row), Vectors.sparse(3, {1: np.nan}), VectorUDT()),
        (lambda row: MATRIX[row].astype(int).tolist(), [1, None, 2], ArrayType(IntegerType())),
    ],
    ids=["vector", "array"],
)
def test_null_vectors_that_fill_a_partition_and_a_missing_element(spark, make, hole, kind):
    rows = vector_rows(spark, lambda row: None if row < 32 else hole if row == 40 else make(row), kind)
    with pytest.warns(DataWarning, match="Skipped 33 of 60"):
        model = GLM().fit(rows)
    assert_least_squares(model, rows, np.where(((ID < 32) | (ID == 40))[:, None], np.nan, MATRIX))


def test_vectors_of_two_sizes(spark):
    with pytest.raises(DataError, match="vectors of different sizes: 2, 3"):
        GLM().fit(vector_rows(spark, lambda row: dense(row) if row else Vectors.dense(1, 2), VectorUDT()))


def test_numbers_of_every_type(spark):
    rows = generated(
        spark,
        "tinyint(id % 3) AS t",
        "int(id % 7) AS i",
        "id * 10000000000 AS l",
        "float(id % 11 / 4) AS f",
        "CAST(id % 13 / 10 AS DECIMAL(30, 20)) AS m",
        "id % 5 = 0 AS b",
    )
    model = GLM(formula="y ~ t + i + I(l / 1e10) + f + m + b").fit(rows)
    assert model.coef().index[-1] == "b=TRUE"
    assert_least_squares(model, rows, ID % 3, ID % 7, ID, ID % 11 / 4, ID % 13 / 10, ID % 5 == 0)


def test_factors_of_every_type_with_nulls(spark):
    levels = {
        "i": ("9", "10", "10"),
        "l": (f"{2**60 + 1}", f"{2**60 + 2}", f"{2**60 + 2}"),
        "f": ("float(0.05)", "float(0.1)", "0.1"),
        "m": ("0.10", "0.30", "0.3"),
        "c": (f"CAST({2**60 + 1} AS DECIMAL(38, 0))", f"{2**60 + 2}", f"{2**60 + 2}"),
        "b": ("false", "true", "TRUE"),
        "d": ("DATE'2020-01-01'", "DATE'2020-02-29'", "2020-02-29"),
        "t": ("TIMESTAMP'2020-01-01 00:00:00'", "TIMESTAMP'2020-01-01 12:30:00'", "2020-01-01 12:30:00"),
    }
    periods = dict(zip(levels, (2, 3, 5, 7, 11, 13, 17, 19), strict=True))
    columns = [
        f"CASE WHEN id = {periods[name]} THEN NULL WHEN id % {periods[name]} = 0 THEN {on} ELSE {off} END AS {name}"
        for name, (off, on, _) in levels.items()
    ]
    rows = generated(spark, *columns)
    with pytest.warns(DataWarning, match="Skipped 8 of 60"):
        model = GLM(formula="y ~ .", categoricalCols=list(levels)).fit(rows)
    assert list(model.coef().index[1:]) == [f"{name}={shown}" for name, (_, _, shown) in levels.items()]
    assert_least_squares(
        model, rows, *(np.where(period == ID, np.nan, ID % period == 0) for period in periods.values())
    )


@pytest.mark.parametrize(("value", "advice"), [("current_date()", "unix_date"), ("now()", "unix_timestamp")])
def test_a_date_or_a_time_is_not_taken_for_a_number(spark, value, advice):
    with pytest.raises(DataError, match=f'"x" is .*{advice}'):
        GLM(formula="y ~ x").fit(generated(spark, f"{value} AS x"))


def test_codes_too_long_to_tell_apart_are_refused(spark):
    with pytest.raises(DataError, match=r'^"x" has a level beyond 64 bits\. Cast it to string'):
        GLM(formula="y ~ x", categoricalCols=["x"]).fit(generated(spark, f"{10**30} + id % 2 AS x"))


def test_awkward_names_and_levels(spark, tmp_path):
    levels = ["", " a.b ", "it's", 'say "x"', "tick`\\", "é${x}"]
    names = ["the y.1", "a.b", "région 'x\"", "back`tick", "w.t", "untouched.too"]
    data = [(float(Y[i]), float(i % 7), levels[i % 6], float(i % 11), 2.0, i) for i in range(60)]
    rows = spark.createDataFrame(data, names)
    formula = "`the y.1` ~ a.b + `région 'x\"` + sqrt(`back``tick`)"
    GLM(formula=formula, weightCol="w.t", linkPredictionCol="e.t`a").fit(rows).save(str(tmp_path / "model"))
    model = GLMModel.load(tmp_path / "model")
    assert list(model.coef().index[1:-1]) == ["a.b", *(f"{names[2]}={level}" for level in levels[1:])]
    assert model.transform(rows).columns == [*names, "e.t`a", "prediction"]
    assert_least_squares(model, rows, ID % 7, np.eye(6)[ID % 6, 1:], np.sqrt(ID % 11))
