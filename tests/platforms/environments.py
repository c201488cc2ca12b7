"""Python environments that hold only some packages, and child processes that see nothing else."""

import os
import subprocess
import sys
import sysconfig
import venv
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path

import psutil
from packaging.requirements import Requirement

from tests.conftest import QUICK_JAVA

ROOT = Path(__file__).parents[2]
#: All that an executor is promised, besides the zip of pyspark that Spark gives it.
ON_EXECUTORS = ("numpy", "scipy", "pyarrow")


def _needed(names, found):
    for name in names:
        distribution = metadata.distribution(name)
        if distribution.name not in found:
            found[distribution.name] = distribution
            needs = map(Requirement, distribution.requires or ())
            _needed([need.name for need in needs if not need.marker or need.marker.evaluate({"extra": ""})], found)
    return found


def make_environment(folder, names):
    """The Python of a new environment, with links to these packages of ours and to those that they require."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
    for distribution in _needed(names, {}).values():
        for top in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            if not (packages / top).exists():
                (packages / top).symlink_to(distribution.locate_file(top))
    return folder / "bin" / "python"


def variables(**added):
    """This process's, less any that lead to the checkout or to another Spark."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "PYSPARK", "SPARK", "PYTEST"))}
    fixed = {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    return kept | fixed | {name: str(value) for name, value in added.items()}


@contextmanager
def started(command, log, **options):
    """A child process, which does not outlive the block. Nor do the JVMs and workers below it."""
    with open(log, "w") as output:
        child = psutil.Popen(list(map(str, command)), stdout=output, stderr=subprocess.STDOUT, **options)
    try:
        yield child
    finally:
        with suppress(psutil.NoSuchProcess):
            for process in [*child.children(recursive=True), child]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        child.wait()


def run(*command, cwd, **added):
    """The standard output of a command that must succeed."""
    command = list(map(str, command))
    given = variables(SPARK_SUBMIT_OPTS=QUICK_JAVA, **added)
    done = subprocess.run(command, cwd=cwd, env=given, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
