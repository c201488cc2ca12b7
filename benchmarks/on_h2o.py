"""Contenders that run on an H2O node of their own, which listens on loopback and reports nothing."""

import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.clock import Clock
from benchmarks.tables import WARM_UP
from benchmarks.work import CORES, HEAP, Contender, Outcome, needs

HOST = "127.0.0.1"
START_SECONDS = 120
#: Without `lambda_=0` H2O adds a penalty of its own choice, and gives no p-values.
UNPENALISED = {"lambda_": 0, "solver": "irlsm", "compute_p_values": True}


def on_h2o(
    fit: Callable[..., Any],
    describe: Callable[[Any], dict],
    timed: str,
    given: Callable[[Path], dict] = lambda folder: {},
) -> Contender:
    """The clock covers `fit(h2o.import_file(...), **given(folder))`, but not `given`, nor the start of the JVM."""

    def run(folder: Path) -> Outcome:
        settings = given(folder)
        with TemporaryDirectory() as scratch, _node(Path(scratch)) as h2o:
            _glm(h2o.import_file(str(WARM_UP.folder(Path(scratch)))), family="binomial")
            with Clock() as clock:
                result = fit(h2o.import_file(str(folder)), **settings)
            return Outcome(clock.seconds, **describe(result))

    return Contender("h2o", run, timed, needs("h2o"))


def h2o_glm(**params: Any) -> Contender:
    """An unpenalised GLM of y on the other columns."""

    def describe(model: Any) -> dict:
        return {"passes": int(model.summary()["number_of_iterations"][0]), "reached": model.residual_deviance()}

    return on_h2o(lambda frame: _glm(frame, **params), describe, "import_file to p-values; passes are its iterations")


def train(model: Any, frame: Any, **columns: Any) -> Any:
    """Fit y, with text as factors."""
    factors = [name for name, kind in frame.types.items() if kind == "string"]
    for name in [*factors, "y"] if model.family == "binomial" else factors:
        frame[name] = frame[name].asfactor()
    model.train(y="y", training_frame=frame, **columns)
    return model


def _glm(frame: Any, **params: Any) -> Any:
    from h2o.estimators import H2OGeneralizedLinearEstimator

    model = train(H2OGeneralizedLinearEstimator(**UNPENALISED, **params), frame)
    model.coef_with_p_values()
    return model


@contextmanager
def _node(scratch: Path) -> Iterator[Any]:
    os.environ.update(DO_NOT_TRACK="1", no_proxy=HOST)
    import h2o

    port, flatfile, log = _free_ports(), scratch / "flatfile", scratch / "log"
    # With a flat file, the node does not look for others by multicast.
    flatfile.write_text(f"{HOST}:{port}\n")
    jar = Path(find_spec("h2o").origin).parent / "backend" / "bin" / "h2o.jar"
    command = ["java", f"-Xmx{os.environ[HEAP]}", "-Dsys.ai.h2o.telemetry.disabled=true", "-jar", jar]
    command += ["-ip", HOST, "-web_ip", HOST, "-port", str(port), "-flatfile", flatfile, "-name", scratch.name]
    command += ["-nthreads", str(CORES), "-ice_root", scratch, "-no_latest_check", "-allow_unsupported_java"]
    with log.open("w") as output, subprocess.Popen(command, stdout=output, stderr=output, cwd=scratch) as jvm:
        try:
            deadline = time.monotonic() + START_SECONDS
            while "Open H2O Flow" not in (printed := log.read_text()) or "Cloud of size 1 formed" not in printed:
                if jvm.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"H2O did not start:\n{printed[-2000:]}")
                time.sleep(0.2)
            h2o.connect(ip=HOST, port=port, verbose=False, strict_version_check=False, telemetry=False)
            h2o.no_progress()
            with h2o.connection():
                yield h2o
        finally:
            jvm.kill()


def _free_ports() -> int:
    """The first of two free ports in a row."""
    while True:
        with socket.socket() as first, socket.socket() as second:
            first.bind((HOST, 0))
            port = first.getsockname()[1]
            with suppress(OSError, OverflowError):
                second.bind((HOST, port + 1))
                return port
