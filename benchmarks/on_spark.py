"""Contenders that run on Spark, all in the same kind of session, and each after a small fit of its own kind."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import pyarrow as pa

import sparkglm
from benchmarks.clock import Clock
from benchmarks.tables import WARM_UP
from benchmarks.work import CORES, HEAP, Contender, Outcome, needs

Frame = Callable[[Any], Any]

#: With these, Spark neither splits a file nor puts two in one partition.
PARTITION_PER_FILE = {"spark.sql.files.maxPartitionBytes": "1g", "spark.sql.files.openCostInBytes": "1073741824"}


def unchanged(df: Any) -> Any:
    return df


def on_spark(
    name: str,
    fit: Callable[[Any], Any],
    describe: Callable[[Any], dict],
    timed: str,
    warm_up: Callable[[Any], Any],
    frame: Frame = unchanged,
    repeats: int = 1,
    partition_per_file: bool = False,
) -> Contender:
    """The clock covers `fit(frame(spark.read.parquet(path)))`. Then `describe` gives an Outcome's fields."""

    def run(folder: Path) -> Outcome:
        with session(PARTITION_PER_FILE if partition_per_file else {}) as spark, TemporaryDirectory() as scratch:
            warm_up(frame(spark.read.parquet(str(WARM_UP.folder(Path(scratch))))))
            seconds = []
            for _ in range(repeats):
                spark.catalog.clearCache()
                with Clock() as clock:
                    df = frame(spark.read.parquet(str(folder)))
                    result = fit(df)
                seconds.append(clock.seconds)
            if partition_per_file and (count := df.rdd.getNumPartitions()) != (files := len(df.inputFiles())):
                raise RuntimeError(f"Spark made {count} partitions of {files} files.")
            return Outcome(median(seconds), **describe(result))

    return Contender(name, run, timed + (f"; the median of {repeats} fits" if repeats > 1 else ""), needs("pyspark"))


def ours(
    describe: Callable[[Any], dict] | None = None,
    stage: str = "GLM",
    name: str = "sparkglm",
    frame: Frame = unchanged,
    repeats: int = 1,
    partition_per_file: bool = False,
    expected_route: str | None = None,
    **params: Any,
) -> Contender:
    """sparkglm. `params` are the stage's; one that depends on the table is a function of the DataFrame."""
    penalised, route = "regParam" in params or "lambdaSearch" in params, params.get("route")

    def warm_up(df: Any) -> None:
        # driverRows=0 starts the workers.
        settings = {"route": route or "auto", "driverRows": 0, "progress": False}
        sparkglm.GLM(formula="y ~ .", family="binomial", **settings).fit(df).coefTable()
        if penalised:
            # This loads numba, and Spark's shuffle for the folds.
            sparkglm.GLM(
                formula="y ~ .", family="binomial", regParam=0.01, elasticNetParam=0.5, nFolds=2, progress=False
            ).fit(df)

    def fit(df: Any) -> Any:
        settings = {name: value(df) if callable(value) else value for name, value in params.items()}
        model = getattr(sparkglm, stage)(progress=False, **settings).fit(df)
        if penalised:
            model.coef()
        else:
            model.coefTable()
        return model

    def described(model: Any) -> dict:
        summary = model.summary
        check_route(summary.route, route or expected_route)
        fields = {"passes": summary.numPasses, "reached": summary.deviance, "route": summary.route}
        fields["warning"] = None if summary.converged else "it did not converge"
        return fields | (describe(model) if describe else {})

    timed = f"Parquet to {'coefficients' if penalised else 'standard errors'}"
    return on_spark(name, fit, described, timed, warm_up, frame, repeats, partition_per_file)


def ours_by_both_routes(*args: Any, **params: Any) -> list[Contender]:
    """`ours` with no word about the route, which must then be the files; and told to scan."""
    return [ours(*args, expected_route="files", **params), ours(*args, name="sparkglm-scan", route="scan", **params)]


def check_route(taken: str, expected: str | None) -> None:
    if expected not in (None, taken):
        raise RuntimeError(f'The fit took the route "{taken}", and this benchmark is of "{expected}".')


def rows_fitted(model: Any) -> dict:
    return {"details": {"rows": model.summary.numInstances}}


def mllib_glm(
    prepare: Frame, persisted: bool = False, frame: Frame = unchanged, repeats: int = 1, **params: Any
) -> Contender:
    """GeneralizedLinearRegression on `prepare(df)`, which holds just the columns that it reads."""

    def fit(df: Any) -> Any:
        from pyspark.ml.regression import GeneralizedLinearRegression

        # It persists nothing itself, and so reads the files again in every iteration.
        rows = prepare(df).persist() if persisted else prepare(df)
        model = GeneralizedLinearRegression(labelCol="y", **params).fit(rows)
        return model, model.coefficients, model.summary.coefficientStandardErrors

    def describe(result: Any) -> dict:
        summary = result[0].summary
        return {"passes": summary.numIterations, "reached": summary.deviance}

    timed = "GeneralizedLinearRegression, Parquet to standard errors; passes are its iterations"
    return on_spark("mllib-persisted" if persisted else "mllib", fit, describe, timed, warm_up_mllib, frame, repeats)


def warm_up_mllib(df: Any) -> None:
    from pyspark.ml.regression import GeneralizedLinearRegression

    GeneralizedLinearRegression(family="binomial", labelCol="y").fit(assembled(df).persist())


def bare_scan(frame: Frame = unchanged) -> Contender:
    timed = "one mapInArrow that only counts, with the numbers as one array column"
    return on_spark("bare-scan", _scan, lambda rows: {"details": {"rows": rows}}, timed, _scan, frame)


def assembled(df: Any) -> Any:
    from pyspark.ml.feature import VectorAssembler

    predictors = [name for name in df.columns if name != "y"]
    return VectorAssembler(inputCols=predictors, outputCol="features").transform(df).select("features", "y")


def _scan(df: Any) -> int:
    """Spark hands over one array column faster than its elements as columns, so this is the stricter reference."""
    from pyspark.sql.functions import array

    def count(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield pa.RecordBatch.from_pydict({"rows": [sum(batch.num_rows for batch in batches)]})

    numbers = [name for name, kind in df.dtypes if kind == "double"]
    packed = df.select(array(*numbers).alias("numbers"), *(name for name in df.columns if name not in numbers))
    return sum(row.rows for row in packed.mapInArrow(count, "rows long").collect())


@contextmanager
def session(settings: dict[str, str] | None = None) -> Iterator[Any]:
    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    from pyspark.sql import SparkSession

    from sparkglm.cli.session import socket_settings

    spark = (
        SparkSession.builder.master(f"local[{CORES}]")
        .config("spark.driver.memory", os.environ[HEAP])
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.sql.shuffle.partitions", CORES)
        .config(map=socket_settings() | (settings or {}))
        .getOrCreate()
    )
    spark.sparkContext.setLogLevel("ERROR")
    try:
        yield spark
    finally:
        spark.stop()
