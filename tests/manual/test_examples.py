"""Every Python example of the manual runs, with no warning of ours, and every link leads somewhere.

A page's examples run in order in one namespace, in an empty folder. They may use `spark`, `path`, sparkglm's public
names and the tables of tables.py. A path under /mnt is moved into that folder.
"""

import os
import re
import sys
from pathlib import Path
from unittest import mock

import pytest

import sparkglm
from sparkglm.families import registry
from tests.manual.tables import draw_tables

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    """Each is padded, so that a traceback shows the page's own line."""
    text = page.read_text(encoding="utf-8")
    blocks = re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in blocks]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def tables(spark):
    return {name: spark.createDataFrame(rows).coalesce(1) for name, rows in draw_tables().items()}


@pytest.fixture
def apart(tmp_path, monkeypatch):
    """Undoes what an example changes in the process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "FAMILIES", dict(registry.FAMILIES))
    monkeypatch.setattr(registry, "_LINKS", dict(registry._LINKS))
    # Loading an MLflow model puts its copy of the package on the path.
    monkeypatch.setattr(sys, "path", list(sys.path))
    with mock.patch.dict(os.environ, MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_DFS_TMP=str(tmp_path / "staging")):
        yield
        if mlflow := sys.modules.get("mlflow"):
            mlflow.set_tracking_uri(None)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page.name != "extending.md"], ids=lambda page: page.name
)
def test_the_examples_run(page, spark, tables, tmp_path, apart):
    if any("/mnt/data/policies" in example for example in examples(page)):
        tables["policies"].write.parquet(str(tmp_path / "data/policies"))
    names = {name: getattr(sparkglm, name) for name in sparkglm.__all__}
    names |= {"spark": spark, "path": str(tmp_path / "saved"), **tables}
    for example in examples(page):
        exec(compile(example.replace('"/mnt/', f'"{tmp_path.as_posix()}/'), page, "exec"), names)


@pytest.mark.parametrize("page", [ROOT / "README.md", ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    """`make docs` checks the links of the other pages."""
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", re.sub("`[^`]*`", "", prose(page))):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.+)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], link


def test_the_readme_lists_every_page_and_notebook():
    listed = prose(ROOT / "README.md")
    files = [*PAGES[1:], *ROOT.glob("notebooks/*.ipynb")]
    assert [file.name for file in files if f"]({file.relative_to(ROOT).as_posix()})" not in listed] == []
