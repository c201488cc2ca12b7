"""A Spark session of each kind, on loopback. Run as a program, this is a Spark Connect server."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pyspark
from pyspark.sql import SparkSession

from tests.platforms.environments import ON_EXECUTORS, QUICK_JAVA, ROOT, make_environment, started, variables

_SETTINGS = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.extraJavaOptions": QUICK_JAVA,
    "spark.executor.extraJavaOptions": QUICK_JAVA,
    "spark.log.level": "OFF",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.shuffle.partitions": "2",
}
OTHER_VERSION = "0.0.1"


def _classic(master, settings=None):
    return SparkSession.builder.master(master).config(map=_SETTINGS | (settings or {})).getOrCreate()


@contextmanager
def local(folder):
    with _classic("local[2]") as spark:
        yield spark


@contextmanager
def cluster(folder):
    """Two executor processes, whose Python has no sparkglm, pandas or numba."""
    # Spark's workers write inside its home, so it gets one of its own.
    home, installed = folder / "home", Path(pyspark.__file__).parent
    home.mkdir()
    for part in ("bin", "jars", "python"):
        (home / part).symlink_to(installed / part)
    os.environ["SPARK_HOME"] = str(home)
    os.environ["SPARK_SCALA_VERSION"] = next(installed.glob("jars/spark-core_*")).name.split("_")[1].split("-")[0]
    os.environ["PYSPARK_PYTHON"] = str(make_environment(folder / "bare", ON_EXECUTORS))
    settings = {
        "spark.scheduler.minRegisteredResourcesRatio": "1",
        "spark.scheduler.maxRegisteredResourcesWaitingTime": "300s",
        "spark.cores.max": "2",
    }
    with _classic("local-cluster[2,1,1024]", settings) as spark:
        yield spark


@contextmanager
def connect(folder):
    """A client with no JVM. The server's workers have another sparkglm, which can do nothing."""
    other = folder / "other" / "sparkglm"
    other.mkdir(parents=True)
    (other / "__init__.py").write_text(f"__version__ = {OTHER_VERSION!r}")
    (other / "version.py").write_text(f"VERSION = {OTHER_VERSION!r}")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    ready, log = folder / "ready", folder / "server.log"
    given = variables(PYTHONPATH=f"{other.parent}{os.pathsep}{ROOT}", SPARK_LOCAL_DIRS=os.environ["SPARK_LOCAL_DIRS"])
    with started([sys.executable, "-m", __name__, port, ready], log, env=given, stdin=subprocess.PIPE) as server:
        while not ready.exists():
            assert server.poll() is None, log.read_text()
            time.sleep(0.1)
        spark = SparkSession.builder.remote(f"sc://127.0.0.1:{port}").getOrCreate()
        yield spark
        spark.stop()


def _serve(port, ready):
    settings = {
        "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
    }
    with _classic("local[2]", settings):
        Path(ready).touch()
        sys.stdin.read()


SESSIONS = {"local": local, "cluster": cluster, "connect": connect, "floor": local}

if __name__ == "__main__":
    _serve(*sys.argv[1:])
