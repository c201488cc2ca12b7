"""Stopping our Spark jobs when the user interrupts.

pyspark does not always do so: a notebook's kernel replaces its signal handler, and 3.5's Connect client has none.
"""

import signal
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from types import FrameType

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
def _at_once_on_interrupt(cancel: Callable[[], None]) -> Iterator[None]:
    """Call `cancel` as soon as Ctrl-C raises. toArrow holds the exception until its job ends, then raises another."""
    previous = signal.getsignal(signal.SIGINT)
    if not callable(previous) or threading.current_thread() is not threading.main_thread():
        yield
        return
    raised: list[BaseException] = []

    def handle(number: int, frame: FrameType | None) -> None:
        try:
            if getattr(previous, "__module__", "").startswith("pyspark."):
                # pyspark's handler calls the JVM, which fails if this thread was waiting for the JVM already.
                with ThreadPoolExecutor(1) as pool:
                    pool.submit(previous, number, frame).result()
            else:
                previous(number, frame)
        except BaseException as error:
            raised.append(error)
            # Another thread has a connection of its own.
            threading.Thread(target=cancel, daemon=True).start()
            raise

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    except Exception:
        if raised:
            raise raised[0] from None
        raise
    finally:
        signal.signal(signal.SIGINT, previous)


@contextmanager
def interruptible(spark: SparkSession) -> Iterator[None]:
    """On Ctrl-C, cancel the jobs that this thread started inside the block, and no others."""
    tag = f"sparkglm-{uuid.uuid4().hex}"
    add, cancel_tagged, remove = _tagging(spark)

    # A managed cluster may forbid any of the three. That must neither stop a fit nor hide its own error.
    def cancel() -> None:
        with suppress(Exception):
            cancel_tagged(tag)

    with suppress(Exception):
        add(tag)
    try:
        with _at_once_on_interrupt(cancel):
            yield
    except (KeyboardInterrupt, SystemExit):
        cancel()
        raise
    finally:
        with suppress(Exception):
            remove(tag)


def collect(rows: DataFrame) -> list[Row]:
    with interruptible(rows.sparkSession):
        return rows.collect()
