"""The Param reference and the type hints follow the code."""

import ast
import inspect
from pathlib import Path

import pytest

import sparkglm
from scripts import describe_params


def test_the_generated_files_are_current():
    for path, text in describe_params.files().items():
        assert path.read_text(encoding="utf-8") == text, f"{path.name} is out of date. Run: make params"


@pytest.mark.parametrize("name", ["GLM", "GAM", "GLMEvaluator", "SplineBasis"])
def test_the_hints_and_the_signature_name_what_a_stage_has(name):
    kind = getattr(sparkglm, name)
    stage = kind()
    stub = ast.parse(Path(sparkglm.__file__).with_name("ml").joinpath("hints.pyi").read_text(encoding="utf-8"))
    classes = {node.name: node for node in stub.body if isinstance(node, ast.ClassDef)}
    bases = [classes[base.__name__] for base in kind.__mro__ if base.__name__ in classes]
    bases += [classes[parent.id] for base in bases for parent in base.bases]
    defaults = {param.name: stage.extractParamMap().get(param) for param in stage.params}

    accessors = {verb + param[0].upper() + param[1:] for verb in ("get", "set") for param in defaults}
    assert {method.name for base in bases for method in base.body} == {"__init__", *accessors}
    hinted = bases[0].body[0].args
    assert {k.arg: ast.literal_eval(v) for k, v in zip(hinted.kwonlyargs, hinted.kw_defaults, strict=True)} == defaults
    assert {k: v.default for k, v in inspect.signature(kind).parameters.items()} == defaults


def test_a_subclass_with_its_own_constructor_keeps_its_signature():
    class Logistic(sparkglm.GLM):
        def __init__(self, formula):
            super().__init__(formula=formula, family="binomial")

    assert list(inspect.signature(Logistic).parameters) == ["formula"]
    assert Logistic("y ~ x").getFamily() == "binomial"
