"""What Spark refuses, as errors with no Java stack."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame

from sparkglm.errors import DataError

TOO_LONG = "has a level beyond 64 bits. Cast it to string."


def refuse_stream(rows: DataFrame) -> None:
    if rows.isStreaming:
        raise DataError("This needs all the rows at once, but the data is a stream. Read it with spark.read instead.")


@contextmanager
def unlogged() -> Iterator[None]:
    """pyspark 4 logs each SQL error with its Java stack, even one that is caught. Drop this thread's."""
    try:
        from pyspark.logger import PySparkLogger

        loggers = [PySparkLogger.getLogger(f"{api}QueryContextLogger") for api in ("SQL", "DataFrame")]
    except ImportError:
        loggers = []
    thread = threading.get_ident()

    def is_anothers(record: logging.LogRecord) -> bool:
        return record.thread != thread

    for logger in loggers:
        logger.addFilter(is_anothers)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_anothers)


def first_line(error: PySparkException | str) -> str:
    return re.sub(r"^\[[\w.]+\] | SQLSTATE.*|; line \d+ pos.*", "", str(error).strip().partition("\n")[0])


def refusal_in(error: Exception) -> str:
    """Why a job failed, if a value in the data caused it; otherwise ""."""
    if isinstance(error, PySparkException):
        # SQL's class 22 is the errors that a value causes.
        return (
            first_line(error) if (error.getSqlState() or "").startswith("22") or TOO_LONG in first_line(error) else ""
        )
    # Spark 3.5 gives a task's error only as text, inside py4j's.
    kinds = rf"Spark(?:NumberFormat|Arithmetic|DateTime)Exception: |RuntimeException: (?=.*{re.escape(TOO_LONG)})"
    found = re.search(rf"(?:{kinds})(.*)", str(error))
    return first_line(found[1]) if found else ""
