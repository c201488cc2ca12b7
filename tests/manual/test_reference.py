"""The API reference has an entry for every public name. `make docs` fails if an entry names nothing."""

import re
from pathlib import Path

import sparkglm


def test_every_public_name_has_one_entry():
    text = "".join(page.read_text(encoding="utf-8") for page in Path(__file__).parents[2].glob("docs/api/*.md"))
    entries = re.findall(r"^::: sparkglm\.(?:\w+\.)*(\w+)$", text, re.MULTILINE)
    assert sorted([*entries, "__version__"]) == sorted([*sparkglm.__all__, "GLMSummary", "GLMTrainingSummary"])
