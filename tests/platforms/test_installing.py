"""The package outside the checkout: from a wheel, from a git URL, and as a zip for spark-submit."""

import json
import shutil
import sys
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pyspark
import pytest
from packaging.requirements import Requirement
from pyspark import cloudpickle

from sparkglm.spark.shipping import ship
from sparkglm.spark.tasks import merge_values
from tests.platforms.environments import ON_EXECUTORS, ROOT, make_environment, run

pytestmark = pytest.mark.spark
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
DECLARED = [Requirement(need).name for need in PROJECT["dependencies"] + PROJECT["optional-dependencies"]["spark"]]
# With no index, pip fails unless the environment already has all that the package asks for.
OFFLINE = ("--quiet", "--no-index", "--no-build-isolation", "--no-cache-dir", "--disable-pip-version-check")
FIT = ("--data", "rows.csv", "--formula", "y ~ g", "--family", "poisson", "--set", "driverRows=0", "--output", "model")


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """A repository with the checkout's files as they are now. A build leaves folders behind, so it happens here."""
    clone = tmp_path_factory.mktemp("clone")
    for name in ("sparkglm", "tests", "jobs", "scripts", "benchmarks"):
        shutil.copytree(ROOT / name, clone / name, ignore=shutil.ignore_patterns("__pycache__"))
    for file in filter(Path.is_file, ROOT.glob("[!.]*")):
        shutil.copy(file, clone)
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    for arguments in (["init"], ["add", "."], ["commit", "--message", "Copy"]):
        run(*git, *arguments, cwd=clone)
    return clone


@pytest.fixture(scope="module")
def wheel(clone):
    run(sys.executable, "-m", "pip", "wheel", *OFFLINE, "--no-deps", "--wheel-dir", "dist", ".", cwd=clone)
    (wheel,) = clone.glob("dist/*.whl")
    return wheel


@pytest.fixture
def work(tmp_path):
    (tmp_path / "rows.csv").write_text("g,y\na,1\na,2\na,6\nb,4\nb,5\nb,12\n")
    return tmp_path


def assert_group_means(printed):
    estimates = {row["name"]: row["estimate"] for row in json.loads(printed)["coefficients"]}
    assert estimates == pytest.approx({"(Intercept)": np.log(3), "g=b": np.log(7 / 3)})


def test_the_wheel_holds_the_whole_package_and_nothing_else(clone, wheel):
    package = clone / "sparkglm"
    held = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert held == {file.relative_to(clone).as_posix() for file in package.rglob("*") if file.is_file()}


def installed(url, work):
    """The Python of a new environment that has the package from this URL."""
    python = make_environment(work / "environment", [*DECLARED, "pip", "setuptools"])
    run(python, "-m", "pip", "install", *OFFLINE, "--no-compile", f"sparkglm[spark] @ {url}", cwd=work)
    assert run(python, "-c", "import sparkglm; print(sparkglm.__file__)", cwd=work).startswith(str(work))
    return python


def test_a_git_url_installs_the_files_of_the_wheel(clone, wheel, work):
    # pip 23 takes a git URL only if it has a host.
    python = installed(clone.as_uri().replace("file://", "git+file://localhost"), work)
    (packages,), archive = work.glob("environment/lib/*/site-packages"), zipfile.ZipFile(wheel)
    for name in (name for name in archive.namelist() if name.startswith("sparkglm/")):
        assert (packages / name).read_bytes() == archive.read(name)
    assert python.with_name("sparkglm").exists()


def test_install_the_wheel_and_fit(wheel, work):
    python = installed(wheel.as_uri(), work)
    assert_group_means(run(python.with_name("sparkglm"), "fit", *FIT, "--json", cwd=work, PYSPARK_PYTHON=python))


def test_spark_submit_with_a_zip_where_nothing_has_sparkglm(wheel, work):
    shutil.copy(wheel, work / "sparkglm.zip")
    shutil.copy(ROOT / "jobs" / "fit.py", work)
    driver = make_environment(work / "driver", [name for name in DECLARED if name != "pyspark"])
    home = Path(pyspark.__file__).parent
    options = ("--master", "local[2]", "--conf", "spark.ui.enabled=false", "--py-files", "sparkglm.zip")
    pythons = {"PYSPARK_DRIVER_PYTHON": driver, "PYSPARK_PYTHON": make_environment(work / "worker", ON_EXECUTORS)}
    run(home / "bin" / "spark-submit", *options, "fit.py", *FIT, cwd=work, SPARK_HOME=home, **pythons)
    assert_group_means(run(sys.executable, "-m", "sparkglm", "show", work / "model", "--json", cwd=ROOT))


def test_a_worker_that_lacks_a_library_names_it_and_its_python(tmp_path):
    python = make_environment(tmp_path / "worker", ["numpy", "pyarrow", "pyspark"])
    (tmp_path / "task").write_bytes(cloudpickle.dumps(ship(merge_values)))
    worker = "import pickle\ntry: pickle.load(open('task', 'rb'))([])\nexcept ImportError as error: print(error)"
    message = run(python, "-c", worker, cwd=tmp_path)
    assert message.startswith(f'sparkglm needs "scipy" on the executors, and {python} lacks it.')
