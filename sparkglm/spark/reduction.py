"""Bringing results to the driver: merged first where they are many, and in several jobs where they are large."""

import itertools
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
from pyspark.sql import DataFrame, SparkSession

from sparkglm.data.merging import merge
from sparkglm.errors import DataError
from sparkglm.spark.frames import read_frames, row_bytes
from sparkglm.spark.shipping import ship
from sparkglm.spark.storage import persisted
from sparkglm.spark.tasks import RESULT_SCHEMA, merge_values, number_values

#: The most that one reduction brings to the driver, unless two results are larger.
COLLECTED_BYTES = 128 << 20
_LIMIT = "spark.driver.maxResultSize"
# Spark counts its own framing and each task's metrics against the limit too.
_USABLE = 0.75


def _usable(size: str) -> int:
    """The bytes that we may use of a limit in Spark's notation, such as 135m or 1.5 GiB. Zero means no limit."""
    number, unit = re.findall(r"([0-9.]+) *([kmgtp]?)", size.lower())[0]
    return int(_USABLE * float(number) * 1024 ** " kmgtp".index(unit or " ")) or 1 << 60


def job_bytes(spark: SparkSession) -> int:
    """The most that one job may bring to the driver."""
    # Serverless compute hides the setting.
    with suppress(Exception):
        return _usable(spark.conf.get(_LIMIT, None) or "1g")
    return _usable("1g")


def collect_values(rows: DataFrame) -> list[Any]:
    data = rows.select("data")
    if hasattr(type(data), "toArrow"):
        return list(read_frames(map(row_bytes, data.toArrow().column(0).chunks)))
    return list(read_frames(row[0] for row in data.collect()))


def fetch_values(rows: DataFrame, expected_bytes: int) -> list[Any]:
    """`collect_values`, in as many jobs as spark.driver.maxResultSize calls for."""
    byte_limit = job_bytes(rows.sparkSession)
    if expected_bytes <= byte_limit:
        try:
            return collect_values(rows)
        except Exception as error:
            # The size was a guess, and the limit may be hidden. Spark's refusal states it.
            if not (limit := re.search(rf"bigger than {_LIMIT} \((.+?)\)", str(error))):
                raise
            byte_limit = _usable(limit[1])
    if "piece" not in rows.columns:
        rows = rows.select("data").mapInArrow(ship(number_values), RESULT_SCHEMA)
    with persisted(rows, "DISK_ONLY"):
        return list(read_frames(_in_pieces(rows, byte_limit)))


def _in_pieces(results: DataFrame, byte_limit: int) -> Iterator[bytes]:
    """The rows' bytes in order. Checksums show that they are all of one evaluation, should Spark make several."""
    place = "(shiftleft(CAST(task AS BIGINT), 32) + piece)"
    index = sorted(map(tuple, results.selectExpr(place, "length(data)", "crc32(data)").collect()))
    jobs = np.cumsum([length for _, length, _ in index]) // min(byte_limit, COLLECTED_BYTES)
    for _, group in itertools.groupby(zip(jobs, index, strict=True), key=lambda pair: pair[0]):
        wanted = [entry for _, entry in group]
        rows = results.where(f"{place} BETWEEN {wanted[0][0]} AND {wanted[-1][0]}").selectExpr(f"{place} AS n", "data")
        if hasattr(type(rows), "toArrow"):
            found = dict(zip(*(column.to_pylist() for column in rows.toArrow().columns), strict=True))
        else:
            found = {row[0]: row[1] for row in rows.collect()}
        if [(at, len(found[at]), zlib.crc32(found[at])) for at in sorted(found)] != wanted:
            raise DataError(
                f"A result is larger than {_LIMIT} allows, and Spark neither kept it nor computed it the same way "
                "twice, so it cannot be fetched in pieces. Raise that setting."
            )
        yield from (found.pop(at) for at, _, _ in wanted)


def reduce_tree(results: DataFrame, tasks: int, result_bytes: int, depth: int) -> Any:
    """Merge one value from each of `tasks`: in `depth` levels if they are too much for the driver, more if need be."""
    result_bytes = max(result_bytes, 1)
    most = max(min(max(COLLECTED_BYTES // result_bytes, 2), job_bytes(results.sparkSession) // result_bytes), 1)
    fan_in = max(math.ceil(tasks ** (1 / depth)), 2)
    while tasks > most:
        tasks = math.ceil(tasks / fan_in)
        # Sorting restores each frame's rows, and fixes the order of the sums.
        grouped = results.repartition(tasks, "task").sortWithinPartitions("task", "piece")
        results = grouped.mapInArrow(ship(merge_values), RESULT_SCHEMA)
    with np.errstate(all="ignore"):
        return reduce(merge, fetch_values(results, tasks * result_bytes), None)
