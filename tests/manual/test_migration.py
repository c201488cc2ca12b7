"""docs/migration.md names only what exists here, and leaves out no argument of the libraries that Python can read."""

import ast
import inspect
import re
from functools import reduce
from pathlib import Path

import pytest
from pyspark.ml.classification import LogisticRegression
from pyspark.ml.regression import GeneralizedLinearRegression, LinearRegression

import sparkglm
from tests.support import fit

PAGE = (Path(__file__).parents[2] / "docs/migration.md").read_text(encoding="utf-8")


def spans(column, section=""):
    """The code in one column of the tables that have a column "Here", in the section that starts so."""
    text = "".join(part for part in PAGE.split("\n## ") if part.startswith(section))
    tables = re.findall(r"^\|[^|]+\| Here \|.*\n((?:\|.*\n?)+)", text, re.MULTILINE)
    cells = [row.split("|")[column] for table in tables for row in table.splitlines()]
    return [span for cell in cells for span in re.findall("`(.+?)`", cell)]


def arguments(*functions):
    return {name for function in functions for name in inspect.signature(function).parameters} - {"self"}


def test_each_counterpart_exists():
    model = fit({"x": [1.0, 2.0, 3.0, 4.0], "y": [1.0, 3.0, 2.0, 5.0]}, estimator="GAM", formula="y ~ x")
    assert len(spans(2)) > 100
    for span in spans(2):
        name, rest = re.match(r"([\w.]+)(.*)", span).groups()
        if name.startswith("model."):
            member = reduce(getattr, name.split(".")[1:-1], model)
            assert name.split(".")[-1] in dir(member), span
            assert set(re.findall(r"(\w+)=", rest)) <= (
                arguments(getattr(member, name.split(".")[-1])) if rest else set()
            )
        elif rest.startswith("="):
            assert sparkglm.GAM(**{name: ast.literal_eval(rest[1:])}).isSet(name)
        else:
            assert model.hasParam(name) or name in ("fit", *sparkglm.__all__), span


def test_the_notes_set_only_params_that_exist():
    settings = re.findall(r"`(\w+)=([^`]+)`", re.sub(r"`(monotone|region)=[^`]+`", "", PAGE))
    assert settings
    for name, value in settings:
        assert sparkglm.GAM(**{name: ast.literal_eval(value)}).isSet(name)


def test_every_argument_of_mllib_is_mapped():
    theirs = arguments(GeneralizedLinearRegression.__init__, LinearRegression.__init__, LogisticRegression.__init__)
    assert theirs <= set(spans(1, "MLlib"))


def test_every_argument_of_h2o_is_mapped():
    estimators = pytest.importorskip("h2o.estimators")
    glm, gam = estimators.H2OGeneralizedLinearEstimator, estimators.H2OGeneralizedAdditiveEstimator
    assert arguments(glm.__init__, gam.__init__, glm.train) <= set(spans(1, "H2O"))
