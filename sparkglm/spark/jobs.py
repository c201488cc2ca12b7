"""Stopping our Spark jobs when the user interrupts.

pyspark does not always do so: a notebook's kernel replaces its signal handler, and 3.5's Connect client has none.
"""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from pyspark.sql import DataFrame, Row, SparkSession

_OnTag = Callable[[str], object]


def _tagging(spark: SparkSession) -> tuple[_OnTag, _OnTag, _OnTag]:
    """How to add a tag to this thread's jobs, cancel them by it, and remove it. A tag leaves the job group alone."""
    try:
        context = spark.sparkContext
    except (AttributeError, NotImplementedError):
        return spark.addTag, spark.interruptTag, spark.removeTag
    return context.addJobTag, context.cancelJobsWithTag, context.removeJobTag


@contextmanager
def interruptible(spark: SparkSession) -> Iterator[None]:
    """On Ctrl-C, cancel the jobs that this thread started inside the block, and no others."""
    tag = f"sparkglm-{uuid.uuid4().hex}"
    add, cancel, remove = _tagging(spark)
    # A managed cluster may forbid any of the three. That must neither stop a fit nor hide its own error.
    with suppress(Exception):
        add(tag)
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        with suppress(Exception):
            cancel(tag)
        raise
    finally:
        with suppress(Exception):
            remove(tag)


def collect(rows: DataFrame) -> list[Row]:
    with interruptible(rows.sparkSession):
        return rows.collect()
