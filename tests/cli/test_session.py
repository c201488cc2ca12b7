import pytest

from sparkglm.cli.messages import Console, explain, spark_cause
from sparkglm.cli.session import check_java, driver_heap_mb, open_session
from sparkglm.errors import SparkGLMError


@pytest.fixture
def java(tmp_path, monkeypatch):
    monkeypatch.delenv("JAVA_HOME", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))

    def install(banner):
        (tmp_path / "java").write_text(f"#!/bin/sh\necho '{banner}' >&2\n")
        (tmp_path / "java").chmod(0o755)

    return install


def test_no_java(java):
    with pytest.raises(SparkGLMError, match=r"none was found\. Install Java 17"):
        check_java()


@pytest.mark.parametrize(
    ("banner", "message"),
    [
        ('java version "1.8.0_402"', "is Java 8"),
        ('openjdk version "11.0.22" 2024-01-16', "is Java 11"),
        ("Unable to locate a Java Runtime.", "does not run"),
    ],
)
def test_unfit_java(java, banner, message):
    java(banner)
    with pytest.raises(SparkGLMError, match=message):
        check_java()


def test_java_home_comes_before_the_path(java, monkeypatch):
    java('openjdk version "21" 2023-09-19')
    check_java()
    monkeypatch.setenv("JAVA_HOME", "/no/such/jdk")
    with pytest.raises(SparkGLMError, match='JAVA_HOME is "/no/such/jdk"'):
        check_java()


def test_no_pyspark():
    assert "pip install pyspark" in explain(ModuleNotFoundError(name="pyspark"))


def test_the_heap_is_half_of_the_memory_within_bounds():
    assert [driver_heap_mb(gigabytes * 2**30) for gigabytes in (1, 16, 512)] == [1024, 8192, 31744]


def test_the_deepest_java_cause_is_the_message():
    text = (
        "An error occurred while calling o1.save.\n: org.apache.spark.SparkException: Job aborted.\n\tat a.B.c(B:1)\n"
        "Caused by: java.io.IOException: No space left on device\n\tat d.E.f(E:2)"
    )
    assert spark_cause(text) == "No space left on device"


def test_a_running_session_is_left_as_it_was(spark):
    before = spark.sql("SET").collect()
    with open_session(
        None, {"spark.sql.shuffle.partitions": "7", "spark.sql.caseSensitive": "true"}, Console()
    ) as used:
        assert used.conf.get("spark.sql.shuffle.partitions") == "7"
    assert spark.sql("SET").collect() == before
