"""Fits after a broadcast join, which leaves no files to read."""

from collections.abc import Callable
from typing import Any

from benchmarks.on_spark import assembled, bare_scan, mllib_glm, ours, rows_fitted
from benchmarks.tables import Table
from benchmarks.work import Work
from benchmarks.works import dense, ins

KEYS = 100


def joined(df: Any) -> Any:
    """Every row finds one key, by later digits of x0, and gains a predictor z that no other column determines."""
    small = df.sparkSession.range(KEYS).selectExpr("id AS key", "sin(id) AS z")
    keyed = df.selectExpr("*", f"pmod(floor(x0 * 10000), {KEYS}) AS key")
    return keyed.join(small.hint("broadcast"), "key").drop("key")


def work(table: Table, model: dict, prepare: Callable[[Any], Any]) -> Work:
    family = {name: value for name, value in model.items() if name != "formula"}
    contenders = [
        ours(rows_fitted, frame=joined, expected_route="scan", **model),
        # A local Spark keeps the blocks in files. This is the path that a cluster takes.
        ours(
            rows_fitted,
            name="sparkglm-cached",
            frame=joined,
            expected_route="scan",
            storageLevel="MEMORY_ONLY",
            **model,
        ),
        bare_scan(joined),
        mllib_glm(prepare, persisted=True, frame=joined, **family),
    ]
    title = f"the model of {table.name}, with one more column from a broadcast join"
    return Work(f"{table.name}-join", title, table, contenders)


WORKS = [work(dense.TABLE, dense.MODEL, assembled), work(ins.TABLE, ins.MODEL, ins.encoded)]
