"""Logistic regression on correlated numerics."""

from functools import partial
from typing import Any

from benchmarks.in_glum import glum
from benchmarks.on_h2o import h2o_glm
from benchmarks.on_spark import assembled, mllib_glm, ours, ours_by_both_routes, rows_fitted
from benchmarks.tables import Table, logistic
from benchmarks.work import Work

P = 50
TABLE = Table("dense", 4_000_000, partial(logistic, p=P))
MODEL = {"formula": "y ~ .", "family": "binomial"}


def derived(df: Any) -> Any:
    """The filter keeps 99% of the rows, so that it saves next to no work."""
    return df.where(df.x1 > -3).withColumn("x0", 2 * df.x0 + df.x2)


CONTENDERS = [
    *ours_by_both_routes(**MODEL),
    ours(rows_fitted, name="sparkglm-where", frame=derived, expected_route="files", **MODEL),
    glum("binomial"),
    mllib_glm(assembled, family="binomial"),
    mllib_glm(assembled, persisted=True, family="binomial"),
    h2o_glm(family="binomial"),
]
WORKS = [Work("dense", f"logistic, {P} numerics", TABLE, CONTENDERS)]
