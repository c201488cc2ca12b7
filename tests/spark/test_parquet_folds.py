"""Rows that the tasks read from files get the folds that the scan gives them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pyspark.ml.linalg import Vectors, VectorUDT
from pyspark.sql import functions

from sparkglm import GLM, DataError, ParamError
from sparkglm.data import fold_assignment
from sparkglm.data.columns import Chunk, Coded
from sparkglm.data.holdout import Holdout
from sparkglm.data.table import TableOptions
from sparkglm.problem.resolve import ASSIGNED_FOLD
from sparkglm.spark.parquet import ParquetTable
from sparkglm.spark.parquet_folds import addresses
from sparkglm.spark.source import SparkSource
from tests.data.test_fold_assignment import ROWS, layout_of
from tests.spark.test_parquet import write
from tests.support import assert_same_fit, fit

pytestmark = pytest.mark.filterwarnings("ignore:Skipped")


@pytest.fixture(scope="module")
def files(spark, tmp_path_factory):
    """Each row is in three files, which two tasks share."""
    path, i = tmp_path_factory.mktemp("folds"), ROWS.id.to_numpy()
    vectors = [Vectors.sparse(3, {n % 3: 0.1}) if n % 2 else Vectors.dense(n % 4, 1, 0) for n in i]
    stored = pa.struct(
        [("type", "int8"), ("size", "int32"), ("indices", pa.list_(pa.int32())), ("values", pa.list_(pa.float64()))]
    )
    rows = {
        **ROWS.assign(g=ROWS.g.where(i % 11 > 0), long=2**62 + i % 2, single=np.float32(i % 3 / 7)),
        "v": pa.array(map(VectorUDT().serialize, vectors), stored),
    }
    for part in range(3):
        write(path / f"part={part}" / "rows.parquet", rows, row_group_size=70)
    return spark.read.schema(spark.read.parquet(str(path)).drop("v").schema.add("v", VectorUDT())).parquet(str(path))


def rows_with_folds(frame, route, formula, holdout):
    table = ParquetTable(frame, TableOptions(route=route))
    layout = layout_of(table, formula, holdout, weight="w")
    with table.with_folds(holdout, layout, ASSIGNED_FOLD).scan(layout, None) as scan:
        assert scan.route == route
        chunk = Chunk.concatenate(list(scan.open()[0]._chunks))
    columns = {
        key: np.array(own.levels)[own.codes] if isinstance(own, Coded) else own.astype(float)
        for key, own in chunk.columns.items()
        if key != "v"
    }
    return pd.DataFrame(columns).sort_values(list(columns), ignore_index=True)


@pytest.mark.parametrize(
    ("assignment", "bucket_rows", "condition"),
    [("random", 100, "x > -1"), ("stratified", 100, "x > -1 AND part != 1"), ("stratified", 1000, "true")],
)
def test_each_row_gets_the_same_fold_on_both_routes(files, monkeypatch, assignment, bucket_rows, condition):
    monkeypatch.setattr(fold_assignment, "BUCKET_ROWS", bucket_rows)
    frame, holdout = files.where(condition).withColumn("x", files.x / 3), Holdout(5, None, assignment, -7)
    formula = "y ~ x + z + g + held + single + factor(long) + v + log(t)"
    direct, scanned = (
        rows_with_folds(frame, route, formula, holdout).drop(columns="log(t)") for route in ("files", "scan")
    )
    assert len(direct) > 200
    pd.testing.assert_frame_equal(direct, scanned)


def test_passes_keep_the_folds_though_spark_stores_none(spark, files, monkeypatch):
    monkeypatch.setattr(type(files), "persist", lambda *arguments: None)
    params = {"formula": "t ~ g", "regParam": 0.01, "nFolds": 4, "computeMetrics": False}
    model = GLM(**params, route="files", driverRows=0).fit(files)
    rows = pd.concat([ROWS.assign(g=ROWS.g.where(ROWS.id % 11 > 0))] * 3)
    assert_allclose(model.summary.cvMean, fit(rows, **params).summary.cvMean, rtol=1e-9)


def test_a_file_that_changes_is_an_error_and_the_folds_are_released(spark, tmp_path, monkeypatch):
    write(tmp_path / "0.parquet", ROWS, row_group_size=100)
    original = SparkSource._pass
    monkeypatch.setattr(SparkSource, "_pass", lambda *a: write(tmp_path / "0.parquet", ROWS[::-1]) or original(*a))
    stored = spark.sparkContext._jsc.getPersistentRDDs().size()
    with pytest.raises(DataError, match="changed between two passes"):
        GLM(formula="t ~ x", nFolds=3, driverRows=0).fit(spark.read.parquet(str(tmp_path)))
    assert spark.sparkContext._jsc.getPersistentRDDs().size() == stored


@pytest.mark.parametrize(
    ("column", "assignment", "reason"),
    [("x", "modulo", "modulo folds"), ("ln(t)", "random", "last digit"), ("try_divide(x, part)", "random", "divisor")],
)
def test_folds_that_only_spark_can_assign(files, quiet_error, column, assignment, reason):
    with quiet_error(ParamError, reason):
        stage = GLM(formula="t ~ x", nFolds=3, foldAssignment=assignment, route="files")
        stage.fit(files.withColumn("x", functions.expr(column)))


def test_clusters_and_a_column_of_folds(spark, tmp_path):
    write(tmp_path / "0.parquet", rows := ROWS.assign(firm=(ROWS.id % 23).map("f{}".format)), row_group_size=100)
    params = {"formula": "t ~ x", "covariance": "cluster", "clusterCol": "firm", "foldCol": "g"}
    model, want = GLM(**params, route="files", driverRows=0).fit(spark.read.parquet(str(tmp_path))), fit(rows, **params)
    assert_same_fit(model, want)
    assert_allclose(model.summary.cvMean, want.summary.cvMean, rtol=1e-9)


def test_each_address_is_in_its_own_partition(spark):
    placed = spark.sql(f"SELECT explode(array({', '.join(map(str, addresses(7)))})) AS address").repartition(
        7, "address"
    )
    assert [tuple(row) for row in placed.selectExpr("address", "spark_partition_id()").collect()] == list(
        zip(addresses(7), range(7), strict=True)
    )
