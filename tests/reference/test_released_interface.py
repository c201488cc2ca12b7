"""What each release offered to programs: names, signatures, Params, flags and job keys. All of it must stay.

Never write one of these files again. At a release, `python -m tests.reference.test_released_interface COMMIT` adds one.
"""

import argparse
import inspect
import json
import sys
from importlib import import_module
from pathlib import Path
from unittest import mock

import pytest
from pyspark.ml.param import Param

import sparkglm
from sparkglm import store
from sparkglm.cli import arguments, job
from sparkglm.ml.stages import load_model

RELEASES = Path(__file__).with_name("interfaces")
SAVED = Path(__file__).with_name("saved") / "1"
#: Logged MLflow models and the console script name these by their paths.
ENTRY_POINTS = ("sparkglm.cli.main", "sparkglm.export.pyfunc._load_pyfunc")


def parameters(function):
    """[name, kind, default] of each parameter; None for an attribute that is not called."""
    if not inspect.isroutine(function):
        return None
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def is_ours(kind, name):
    owner = next(base for base in kind.__mro__ if name in vars(base))
    return owner.__module__.startswith("sparkglm") and not isinstance(vars(owner)[name], Param)


def public_objects():
    found = {f"sparkglm.{name}": getattr(sparkglm, name) for name in sparkglm.__all__}
    found |= {f"sparkglm.store.{name}": getattr(store, name) for name in store.__all__}
    found |= {f"sparkglm.errors.{name}": found[f"sparkglm.{name}"] for name in sparkglm.__all__ if "Error" in name}
    found |= {f"sparkglm.errors.{name}": found[f"sparkglm.{name}"] for name in sparkglm.__all__ if "Warning" in name}
    for path in ENTRY_POINTS:
        module, _, name = path.rpartition(".")
        found[path] = getattr(import_module(module), name)
    return found | {"summary": type(load_model(str(SAVED / "npk-aliased")).summary)}


def signatures():
    found = {}
    for path, value in public_objects().items():
        found[path] = parameters(value)
        if isinstance(value, type):
            names = [name for name in dir(value) if name[0] != "_" or (name == "__init__" and path != "summary")]
            found |= {f"{path}.{name}": parameters(getattr(value, name)) for name in names if is_ours(value, name)}
    return found


def base_classes():
    def is_public(base):
        return base.__name__ in sparkglm.__all__ or not base.__module__.startswith("sparkglm")

    classes = {path: value for path, value in public_objects().items() if isinstance(value, type)}
    known = ("Estimator", "Model", "Evaluator", "MLReadable", "MLWritable", "ValueError", "UserWarning")
    return {
        path: [base.__name__ for base in kind.__mro__ if is_public(base) and base.__name__ in (*known, *dir(sparkglm))]
        for path, kind in classes.items()
    }


def param_defaults():
    def default_of(stage, param):
        text = repr(stage._defaultParamMap[param]) if stage.hasDefault(param) else None
        return text and text.replace(stage.uid, "")

    stages = [kind() for kind in (sparkglm.GLM, sparkglm.GAM, sparkglm.GLMEvaluator, sparkglm.SplineBasis)]
    stages += [load_model(str(SAVED / name)) for name in ("npk-aliased", "mcycle-knots")]
    stages.append(sparkglm.SplineBasisModel._from_saved(store.read_local(SAVED / "SplineBasisModel")))
    return {
        f"{type(stage).__name__}.{param.name}": default_of(stage, param) for stage in stages for param in stage.params
    }


def flags():
    """For each action and flag: whether it takes a value."""
    with mock.patch.object(argparse.ArgumentParser, "parse_known_args", autospec=True) as parse:
        parse.return_value = argparse.Namespace(), []
        arguments.parse_arguments([])
    (actions,) = parse.call_args.args[0]._subparsers._group_actions
    return {
        f"{name} {flag}": option.nargs != 0
        for name, parser in actions.choices.items()
        for option in parser._actions
        for flag in option.option_strings or [option.dest]
    }


def job_keys():
    tables = {"": job._TOP_KEYS, "score.": job._SCORE_KEYS, "csv.": job._CSV_KEYS}
    return {prefix + key: kind.__name__ for prefix, keys in tables.items() for key, kind in keys.items()}


PARTS = (signatures, base_classes, param_defaults, flags, job_keys)


@pytest.fixture(params=sorted(RELEASES.glob("*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def accepts_the_same_calls(old, new):
    """The old parameters keep their names, places and defaults, and every new one is optional."""
    if old is None or new is None:
        return old is new
    by_position = [[each for each in own if each[1].startswith("POSITIONAL")] for own in (old, new)]
    added = [each for each in new if each not in old]
    return (
        all(each in new for each in old)
        and by_position[1][: len(by_position[0])] == by_position[0]
        and all(default is not None or kind.startswith("VAR_") for _, kind, default in added)
    )


def test_every_name_takes_the_calls_that_it_took(released):
    now = signatures()
    assert released["signatures"].keys() - now.keys() == set()
    assert [name for name, old in released["signatures"].items() if not accepts_the_same_calls(old, now[name])] == []


def test_every_class_keeps_its_bases(released):
    now = base_classes()
    assert [name for name, bases in released["base_classes"].items() if set(bases) - set(now[name])] == []


@pytest.mark.parametrize("part", [param_defaults, flags, job_keys])
def test_params_flags_and_job_keys_stay(released, part):
    now = part()
    assert {name: now.get(name, "gone") for name in released[part.__name__]} == released[part.__name__]


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        (lambda a, b=1, c=2: None, True),
        (lambda a, b=1, *, c: None, False),
        (lambda a, c=2, b=1: None, False),
        (lambda a, b=2: None, False),
        (lambda x, b=1: None, False),
    ],
)
def test_a_break_is_told_from_an_addition(new, accepted):
    assert accepts_the_same_calls(parameters(lambda a, b=1: None), parameters(new)) is accepted


if __name__ == "__main__":
    lines = {part.__name__: [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in part().items()] for part in PARTS}
    text = ",\n".join(f'"{name}": {{\n' + ",\n".join(own) + "\n}" for name, own in lines.items())
    with open(RELEASES / f"{sys.argv[1]}.json", "x", encoding="utf-8") as file:
        file.write(f"{{\n{text}\n}}\n")
