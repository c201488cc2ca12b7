"""suite.py on each platform. Each loads the models of those before it, and the shared session loads them all."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pyspark.ml import PipelineModel

from sparkglm import GAMModel
from tests.platforms.environments import started, variables

pytestmark = pytest.mark.spark
# The limit only turns a hang into a failure.
LONGEST_SECONDS = 900


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return tmp_path_factory.mktemp("saved")


@pytest.mark.parametrize("platform", ["local", "cluster", "connect", "floor"])
def test_the_suite(platform, saved, tmp_path):
    python = os.environ.get("SPARKGLM_FLOOR_PYTHON") if platform == "floor" else sys.executable
    if not python:
        pytest.skip("SPARKGLM_FLOOR_PYTHON is not set. `make test` sets it where there is a python3.11.")
    command = [python, "-m", "pytest", Path(__file__).with_name("suite.py"), "-p", "no:cacheprovider", "--tb=short"]
    command += ["--basetemp", tmp_path / "temporary", "--durations=0", "--durations-min=1"]
    given = variables(
        SPARKGLM_PLATFORM=platform, SPARKGLM_SAVED=saved, PYSPARK_PYTHON=python, PYTEST_DISABLE_PLUGIN_AUTOLOAD=1
    )
    log = tmp_path / "log"
    with started(command, log, cwd=tmp_path, env=given, stdin=subprocess.DEVNULL) as child:
        try:
            assert child.wait(LONGEST_SECONDS) == 0
        finally:
            print(log.read_text())


def test_the_newest_spark_loads_what_each_platform_saved(spark, saved):
    origins = sorted(saved.iterdir())
    if len(origins) < 2:
        pytest.skip("Fewer than two platforms have run.")
    alone = [GAMModel.load(origin / "model").coef() for origin in origins]
    for origin in origins:
        _, gam = PipelineModel.load(str(origin / "pipeline")).stages
        np.testing.assert_allclose(alone, [gam.coef()] * len(alone), atol=1e-6)
