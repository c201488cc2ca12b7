"""Imports keep to the order of the layers, and heavy libraries stay where they belong."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import sparkglm

ROOT = Path(sparkglm.__file__).parent
FOLDERS = (
    "store",
    "families",
    "design",
    "passes",
    "solvers",
    "inference",
    "fitting",
    "export",
    "plots",
    "spark",
    "ml",
    "cli",
)
LAYERS = ("version", "errors", "arrays", *FOLDERS, "__main__", "__init__")
#: The layers that may import each library.
USERS = {
    "pyspark": {"spark", "ml", "cli"},
    "matplotlib": {"plots", "ml"},
    "numba": {"solvers"},
    "mlflow": {"export"},
}


def imports():
    """(file, its layer, the parts of an imported name), for imports inside functions too."""
    for path in sorted(ROOT.rglob("*.py")):
        file = path.relative_to(ROOT)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{file} has a relative import"
                prefix = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
                for alias in node.names:
                    yield file, file.parts[0].removesuffix(".py"), prefix + alias.name.split(".")


IMPORTS = list(imports())


def test_imports_point_to_earlier_layers():
    ours = [(file, layer, name[1]) for file, layer, name in IMPORTS if name[0] == "sparkglm" and name[1:]]
    assert {layer for _, layer, _ in ours} >= set(FOLDERS)
    assert [(str(file), used) for file, layer, used in ours if LAYERS.index(used) > LAYERS.index(layer)] == []


def test_no_module_takes_anothers_private_name():
    assert [(str(file), name) for file, _, name in IMPORTS if name[0] == "sparkglm" and name[-1][0] == "_"] == []


@pytest.mark.parametrize("library", USERS)
def test_a_library_stays_in_its_layers(library):
    assert {layer for _, layer, name in IMPORTS if name[0] == library} == USERS[library]


def test_the_manual_lists_the_layers_in_this_order():
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
    assert tuple(re.findall(r"^\| `(\w+)/` \|", page, re.MULTILINE)) == FOLDERS


def test_what_executors_run_needs_none_of_the_drivers_libraries():
    modules = ["spark.tasks", "spark.parquet_tasks", *(f"passes.{p.stem}" for p in ROOT.glob("passes/[a-z]*.py"))]
    code = "".join(f"import sparkglm.{name}\n" for name in modules) + "import sys; print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    )
    assert "sparkglm.passes.kernels" in loaded
    assert not loaded & {"numba", "matplotlib", "tqdm", "pyspark.ml", "sparkglm.fitting"}
