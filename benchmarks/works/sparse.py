"""A logistic elastic net on wide sparse vectors. Up to scale 1, columns scale with rows and keep 300 non-zeros each."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from scipy.sparse import csr_matrix

from benchmarks.mllib_logistic import mllib_logistic
from benchmarks.objective import elastic_net
from benchmarks.on_spark import ours
from benchmarks.tables import FILES, Table, bernoulli
from benchmarks.work import Outcome, Work

NONZEROS, ALPHA = 30, 0.5


def draw(rng: np.random.Generator, n: int) -> pa.Table:
    from pyspark.ml.linalg import VectorUDT
    from pyspark.sql.types import StructType

    p = max(n * FILES // 10, NONZEROS)
    beta = np.random.default_rng(99).choice([-1.0, 1.0], p) * (np.arange(p) % 100 == 0)
    # Adding 0, 1, 2, ... to sorted draws makes them distinct.
    indices = np.sort(rng.integers(p - NONZEROS + 1, size=(n, NONZEROS))) + np.arange(NONZEROS)
    values = rng.normal(size=(n, NONZEROS))
    starts = pa.array(np.arange(n + 1) * NONZEROS, pa.int32())
    fields = {
        "type": pa.array(np.zeros(n, np.int8)),
        "size": pa.array(np.full(n, p, np.int32)),
        "indices": pa.ListArray.from_arrays(starts, indices.ravel().astype(np.int32)),
        "values": pa.ListArray.from_arrays(starts, values.ravel()),
    }
    features = pa.StructArray.from_arrays(list(fields.values()), list(fields))
    y = bernoulli(rng, (beta[indices] * values).sum(axis=1) - 1)
    # Spark reads the struct as a vector when the footer says so.
    schema = StructType().add("features", VectorUDT(), metadata={"ml_attr": {"num_attrs": p}}).add("y", "double")
    footer = {"org.apache.spark.sql.parquet.row.metadata": schema.json()}
    return pa.table({"features": features, "y": y}, metadata=footer)


def rows(df: Any) -> int:
    """From the files' footers, with no Spark job."""
    return sum(pq.read_metadata(file).num_rows for file in df.inputFiles())


def penalty(strength: float, n: int) -> float:
    """A column of noise has a gradient of order 1 / √n, so this keeps the active share the same at any scale."""
    return strength / math.sqrt(n)


def mllib_params(strength: float, df: Any) -> dict:
    # MLlib scales by the sample standard deviation; these give it the same objective.
    n = rows(df)
    lam, ratio = penalty(strength, n), (n - 1) / n
    l1, l2 = lam * ALPHA * math.sqrt(ratio), lam * (1 - ALPHA) * ratio
    return {"regParam": l1 + l2, "elasticNetParam": l1 / (l1 + l2)}


def describe(model: Any) -> dict:
    beta = model.coefficients.toArray()
    estimates = {"coefficients": [[model.intercept, *beta.tolist()]]}
    return {"details": {"nonzero": int(np.count_nonzero(beta))}, "estimates": estimates}


def goodness_of_fit(strength: float, folder: Path, outcome: Outcome) -> float:
    table, (coefficients,) = pq.read_table(folder), outcome.estimates["coefficients"]
    n = len(table)
    values, indices = (pc.list_flatten(pc.struct_field(table["features"], f)).to_numpy() for f in ("values", "indices"))
    x = csr_matrix((values, indices, np.arange(n + 1) * NONZEROS), shape=(n, len(coefficients) - 1))
    return elastic_net("binomial", x, table["y"].to_numpy(), coefficients, penalty(strength, n), ALPHA)


def work(name: str, strength: float) -> Work:
    params = {"regParam": lambda df: penalty(strength, rows(df)), "elasticNetParam": ALPHA}
    contenders = [
        ours(describe, "GLM", featuresCol="features", labelCol="y", family="binomial", **params),
        mllib_logistic(lambda df: df, partial(mllib_params, strength)),
    ]
    title = f"logistic, up to 100,000 sparse columns, {NONZEROS} non-zeros a row, α = {ALPHA}, λ = {strength} / √n"
    return Work(
        name, title, Table("sparse", 1_000_000, draw), contenders, "objective", partial(goodness_of_fit, strength)
    )


WORKS = [work("sparse", 2.5), work("sparse-weak", 0.25)]
