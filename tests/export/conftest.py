import os
import subprocess
import sys
from pathlib import Path

import pytest

_NO_PYSPARK = "import sys; sys.modules['pyspark'] = sys.modules['py4j'] = None\n"


@pytest.fixture
def without_spark(tmp_path):
    """Runs a program in a Python where importing pyspark fails and no java is on the path. Gives what it printed."""

    def run(program, *arguments):
        path = os.pathsep.join(filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]))
        environment = {**os.environ, "PATH": "", "JAVA_HOME": "", "PYTHONPATH": path}
        command = [sys.executable, "-c", _NO_PYSPARK + program, *map(str, arguments)]
        done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, encoding="utf-8")
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
