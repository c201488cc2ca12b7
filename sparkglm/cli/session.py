"""The Spark session that the command runs in: the one that it is given, or a quiet local one of its own."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from sparkglm.cli.messages import Console, spark_cause
from sparkglm.errors import ParamError, SparkGLMError

_OLDEST_JAVA = 17
_GET_JAVA = f"Install Java {_OLDEST_JAVA} or later (as in: apt install default-jre-headless), or set JAVA_HOME to one."
# Without this, Spark 4 reads no Windows code page.
_CODE_PAGES = "spark.sql.legacy.javaCharsets"


@contextlib.contextmanager
def open_session(master: str | None, conf: Mapping[str, str], console: Console) -> Iterator[SparkSession]:
    """A session that was already running is left as it was found. One started here is stopped."""
    master = master or conf.get("spark.master")
    with contextlib.ExitStack() as stack:
        spark = SparkSession.getActiveSession()
        submitted = "PYSPARK_GATEWAY_PORT" in os.environ
        if spark is not None or submitted:
            if master:
                console.warning(f'Spark is already running, so the master "{master}" is not used.')
            if spark is None:
                spark = stack.enter_context(_start({} if console.verbose else {"spark.log.level": "WARN"}, conf))
            else:
                for key, value in conf.items():
                    stack.enter_context(setting(spark, key, value))
        elif (master or "").startswith("sc://") or (not master and "SPARK_REMOTE" in os.environ):
            spark = stack.enter_context(_start({"spark.remote": master or os.environ["SPARK_REMOTE"]}, conf))
        else:
            spark = stack.enter_context(_launch(master or "local[*]", conf, console))
        # A managed cluster may forbid it, and only files in a code page need it.
        with contextlib.suppress(ParamError):
            stack.enter_context(setting(spark, _CODE_PAGES, "true"))
        yield spark


def check_java() -> None:
    """Look for Java where Spark's launcher does."""
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=os.path.join(home, "bin") if home else None)
    if java is None:
        problem = f'JAVA_HOME is "{home}", which has no bin/java.' if home else "Spark needs Java, and none was found."
        raise SparkGLMError(f"{problem} {_GET_JAVA}")
    answer = subprocess.run([java, "-version"], capture_output=True, text=True, errors="replace", check=False)
    # Up to Java 8, versions read 1.8.0.
    version = re.search(r'version "(?:1\.)?(\d+)', answer.stderr + answer.stdout)
    if version is None:
        raise SparkGLMError(f'Spark needs Java, and "{java}" does not run. {_GET_JAVA}')
    if int(version[1]) < _OLDEST_JAVA:
        raise SparkGLMError(f'"{java}" is Java {version[1]}, which is too old. {_GET_JAVA}')


def driver_heap_mb(memory_bytes: int) -> int:
    """Half of the memory, as the Python workers need the rest. Past 31 GB the JVM's pointers double in size."""
    return min(max(memory_bytes // 2 // 2**20, 1024), 31 * 1024)


def _memory_bytes() -> int:
    """The machine's memory, or the container's where that is less."""
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes, default=8 * 2**30)


def socket_settings() -> dict[str, str]:
    """Unix sockets between the JVM and its Python workers, as loopback TCP can stall. Spark before 4.1 ignores them."""
    # A socket's path holds about 100 bytes, of which Spark's name takes 43, so TMPDIR may be too long.
    if os.name != "posix" or not os.access("/tmp", os.W_OK | os.X_OK):
        return {}
    return {"spark.python.unix.domain.socket.enabled": "true", "spark.python.unix.domain.socket.dir": "/tmp"}


def _launch(master: str, conf: Mapping[str, str], console: Console) -> SparkSession:
    check_java()
    console.progress(f"Starting Spark ({master})")
    defaults = {"spark.master": master, "spark.ui.showConsoleProgress": "false", **socket_settings()}
    if master.startswith("local"):
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        defaults |= {
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.driver.memory": os.environ.get("SPARK_DRIVER_MEMORY") or f"{driver_heap_mb(_memory_bytes())}m",
            "spark.ui.enabled": "false",
            "spark.sql.shuffle.partitions": str(2 * (os.cpu_count() or 1)),
        }
    settings = {key: value for key, value in conf.items() if key != "spark.master"}
    if console.verbose:
        return _start(defaults, settings)
    with tempfile.TemporaryFile() as log:
        try:
            with _inherited_by_children(log):
                return _start(defaults, settings)
        except Exception as error:
            log.seek(0)
            lines = re.findall(r"^(?!WARNING|Picked up|Run with)\S.*", log.read().decode(errors="replace"), re.M)
            cause = " ".join(lines[:2]) if "JAVA_GATEWAY_EXITED" in str(error) and lines else error
            raise SparkGLMError(f"Spark did not start: {spark_cause(cause)} (--verbose shows its log)") from error


def _start(defaults: Mapping[str, str], conf: Mapping[str, str]) -> SparkSession:
    builder = SparkSession.Builder()
    for key, value in {"spark.app.name": "sparkglm", **defaults, **conf}.items():
        builder = builder.config(key, value)
    return builder.getOrCreate()


@contextlib.contextmanager
def _inherited_by_children(log: IO[bytes]) -> Iterator[None]:
    """The JVM keeps the standard streams that it starts with, so all that it ever prints goes to `log`."""
    originals = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    try:
        for descriptor in originals:
            os.dup2(log.fileno(), descriptor)
        yield
    finally:
        for descriptor, original in originals.items():
            os.dup2(original, descriptor)
            os.close(original)


@contextlib.contextmanager
def setting(spark: SparkSession, key: str, value: str) -> Iterator[None]:
    """Set a Spark option, and restore it afterwards."""
    try:
        before = spark.conf.get(key, None)
        spark.conf.set(key, value)
    except PySparkException as error:
        raise ParamError(f'Spark is already running, and refuses to set "{key}": {spark_cause(error)}') from error
    try:
        yield
    finally:
        if before is None:
            spark.conf.unset(key)
        else:
            spark.conf.set(key, before)
