"""Contenders that run on Spark, all in the same kind of session and after the same warm-up."""

import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import pyarrow as pa

import sparkglm
from benchmarks.tables import Table, logistic, names
from benchmarks.work import Contender, Outcome

HEAP = "8g"
WARM_UP = Table("warm-up", 2_000, partial(logistic, p=3))


def on_spark(name: str, fit: Callable[[Any], Any], describe: Callable[[Any], dict], timed: str) -> Contender:
    """The clock covers `fit(spark.read.parquet(...))`. Then `describe` turns its result into an Outcome's fields."""

    def run(folder: Path) -> Outcome:
        spark = _session()
        try:
            _warm_up(spark)
            start = perf_counter()
            result = fit(spark.read.parquet(str(folder)))
            seconds = perf_counter() - start
            return Outcome(seconds, **describe(result))
        finally:
            spark.stop()

    return Contender(name, run, timed, lambda: None if find_spec("pyspark") else "pyspark")


def ours(describe: Callable[[Any], dict] | None = None, stage: str = "GLM", **params: Any) -> Contender:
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
    return on_spark("sparkglm", fit, described, f"Parquet to {result}; passes follow one scan (0: fit on the driver)")


def mllib_glm(prepare: Callable[[Any], Any], persisted: bool = False, **params: Any) -> Contender:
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
    return on_spark("mllib-persisted" if persisted else "mllib", fit, describe, timed)


def floor() -> Contender:
    return on_spark("floor", _scan, lambda rows: {"details": {"rows": rows}}, "one bare mapInArrow scan, no fit")


def assembled(df: Any, p: int) -> Any:
    from pyspark.ml.feature import VectorAssembler

    return VectorAssembler(inputCols=names(p), outputCol="features").transform(df).select("features", "y")


def _scan(df: Any) -> int:
    def count(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield pa.RecordBatch.from_pydict({"rows": [sum(batch.num_rows for batch in batches)]})

    return sum(row.rows for row in df.mapInArrow(count, "rows long").collect())


def _session() -> Any:
    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    from pyspark.sql import SparkSession

    spark = (
        SparkSession.builder.master("local[2]")
        .config("spark.driver.memory", HEAP)
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.sql.shuffle.partitions", "2")
        .getOrCreate()
    )
    spark.sparkContext.setLogLevel("ERROR")
    return spark


def _warm_up(spark: Any) -> None:
    """Start the workers and load both libraries, whichever is timed next."""
    from pyspark.ml.regression import GeneralizedLinearRegression

    with TemporaryDirectory() as scratch:
        df = spark.read.parquet(str(WARM_UP.folder(Path(scratch))))
        _scan(df)
        GeneralizedLinearRegression(family="binomial", labelCol="y").fit(assembled(df, 3))
        sparkglm.GLM(formula="y ~ .", family="binomial", progress=False).fit(df)
