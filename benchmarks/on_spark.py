"""Contenders that run on Spark, all in the same kind of session and after the same warm-up."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import pyarrow as pa

import sparkglm
from benchmarks.clock import Clock
from benchmarks.tables import WARM_UP, names
from benchmarks.targets import PARQUET
from benchmarks.work import CORES, HEAP, Contender, Outcome, needs

Reader = Callable[[Any, str], Any]


def spark_read(spark: Any, path: str) -> Any:
    return spark.read.parquet(path)


def on_spark(
    name: str,
    fit: Callable[[Any], Any],
    describe: Callable[[Any], dict],
    timed: str,
    read: Reader = spark_read,
    repeats: int = 1,
) -> Contender:
    """The clock covers `fit(read(spark, path))`. Then `describe` turns its result into an Outcome's fields."""

    def run(folder: Path) -> Outcome:
        with session() as spark:
            _warm_up(spark, read)
            seconds = []
            for _ in range(repeats):
                spark.catalog.clearCache()
                with Clock() as clock:
                    result = fit(read(spark, str(folder)))
                seconds.append(clock.seconds)
            return Outcome(median(seconds), **describe(result))

    return Contender(name, run, timed + (f"; the median of {repeats} fits" if repeats > 1 else ""), needs("pyspark"))


def ours(
    describe: Callable[[Any], dict] | None = None,
    stage: str = "GLM",
    read: Reader = spark_read,
    repeats: int = 1,
    **params: Any,
) -> Contender:
    """sparkglm. `params` are the stage's; one that depends on the table is a function of the DataFrame."""
    penalised = "regParam" in params or "lambdaSearch" in params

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
        fields = {"passes": summary.numPasses, "reached": summary.deviance, **(describe(model) if describe else {})}
        return {**fields, "warning": None if summary.converged else "it did not converge"}

    result = "coefficients" if penalised else "standard errors"
    timed = f"Parquet to {result}; passes follow one scan (0: fit on the driver)"
    return replace(on_spark("sparkglm", fit, described, timed, read, repeats), limited=False)


def ours_by_both_routes(*args: Any, **params: Any) -> list[Contender]:
    """`ours` by the scan, as after a join; and as `spark.read.parquet` alone allows."""
    scanned = ours(*args, route="scan", **params)
    return [replace(scanned, timed=f"by the scan, {scanned.timed}"), replace(ours(*args, **params), name=PARQUET)]


def mllib_glm(prepare: Callable[[Any], Any], persisted: bool = False, repeats: int = 1, **params: Any) -> Contender:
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
    return on_spark("mllib-persisted" if persisted else "mllib", fit, describe, timed, repeats=repeats)


def floor() -> Contender:
    return on_spark("floor", _scan, lambda rows: {"details": {"rows": rows}}, "one bare mapInArrow scan, no fit")


def assembled(df: Any, p: int) -> Any:
    from pyspark.ml.feature import VectorAssembler

    return VectorAssembler(inputCols=names(p), outputCol="features").transform(df).select("features", "y")


def _scan(df: Any) -> int:
    def count(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield pa.RecordBatch.from_pydict({"rows": [sum(batch.num_rows for batch in batches)]})

    return sum(row.rows for row in df.mapInArrow(count, "rows long").collect())


@contextmanager
def session() -> Iterator[Any]:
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
        .config(map=socket_settings())
        .getOrCreate()
    )
    spark.sparkContext.setLogLevel("ERROR")
    try:
        yield spark
    finally:
        spark.stop()


def _warm_up(spark: Any, read: Reader) -> None:
    """Start the workers and load both libraries, whichever is timed next."""
    from pyspark.ml.regression import GeneralizedLinearRegression

    with TemporaryDirectory() as scratch:
        path = str(WARM_UP.folder(Path(scratch)))
        df = spark.read.parquet(path)
        _scan(df)
        GeneralizedLinearRegression(family="binomial", labelCol="y").fit(assembled(df, 3))
        for route in ("scan", "auto"):
            sparkglm.GLM(formula="y ~ .", family="binomial", route=route, progress=False).fit(read(spark, path))
