"""Fixtures that watch or change the shared session, and put it back."""

import logging
import traceback
from contextlib import contextmanager

import pytest


@pytest.fixture
def conf(spark):
    """Sets a Spark SQL option until the test ends."""
    before = {}

    def change(key, value):
        before.setdefault(key, spark.conf.get(key))
        spark.conf.set(key, value)

    yield change
    for key, value in before.items():
        spark.conf.set(key, value)


@pytest.fixture
def quiet_error(spark, monkeypatch):
    """Like `pytest.raises`, and the error must come with no Java stack and nothing in either log."""

    @contextmanager
    def expect(kind, match, jvm_may_log=False):
        # The JVM's standard error was fixed before the test began, so its log is read at the source.
        log4j = spark._jvm.org.apache.logging.log4j
        text, records = spark._jvm.java.io.StringWriter(), []
        appender = log4j.core.appender.WriterAppender.createAppender(None, None, text, "test", False, True)
        appender.start()
        root = log4j.LogManager.getRootLogger()
        spark.sparkContext.setLogLevel("OFF" if jvm_may_log else "WARN")
        root.addAppender(appender)
        try:
            with monkeypatch.context() as patch, pytest.raises(kind, match=match) as caught:
                patch.setattr(logging.Logger, "callHandlers", lambda logger, record: records.append(record))
                yield
        finally:
            root.removeAppender(appender)
            spark.sparkContext.setLogLevel("OFF")
        shown = "".join(traceback.format_exception(caught.value))
        assert "org.apache.spark" not in shown
        assert "py4j" not in shown
        assert [record.name for record in records if record.levelno >= logging.WARNING] == []
        assert text.toString() == ""

    return expect
