"""Asking Spark to keep rows. It may refuse, or agree and then compute them again, so no result depends on it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pyspark import StorageLevel
from pyspark.sql import DataFrame

from sparkglm.spark.jobs import interruptible


@contextmanager
def persisted(rows: DataFrame, name: str) -> Iterator[bool]:
    """Gives whether Spark agreed."""
    # The level as the JVM means the name. pyspark's levels serialise each batch again, which only costs copies.
    level = getattr(StorageLevel, name)
    try:
        # Serverless compute refuses to persist. Every pass then reads the source again.
        agreed = False
        with suppress(Exception):
            rows.persist(StorageLevel(level.useDisk, level.useMemory, False, level.useMemory, level.replication))
            agreed = True
        with interruptible(rows.sparkSession):
            yield agreed
    finally:
        with suppress(Exception):
            rows.unpersist(blocking=True)
