"""Seeded random formulas: each gives a result or one of our errors, runs no code, and reads back once shown."""

import builtins
import pickle
import random
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sparkglm.errors import FormulaError, SparkGLMError, SparkGLMWarning
from sparkglm.expressions.on_arrow import column_type, evaluate
from sparkglm.expressions.operations import interpret
from sparkglm.expressions.spark_sql import to_sql
from sparkglm.expressions.syntax import MAX_DEPTH, parse_expression, parse_sides, show
from sparkglm.formula.algebra import mentioned_columns, read_formula
from tests.support import fit, predict

_RANDOM = np.random.default_rng(0)
ROWS = pa.table(
    {name: _RANDOM.uniform(1, 3, 40) for name in ("y", "x", "z.1", "x y")}
    | {"g": list("abcd") * 10, "ok": [True, False, False, True, True] * 8, "v": list(_RANDOM.random((40, 2)))}
    | {"day": np.datetime64("2020-01-01") + np.arange(40) % 3}
)
TYPES = {field.name: column_type(field.type) for field in ROWS.schema}
COLUMNS = ["x", "x", "x", "z.1", "z.1", "`x y`", "g", "ok", "v", "day"]
CONSTANTS = ["0", "1", "2", "3L", ".5", "1e308", "1e999", "-1", "NA", "TRUE", "Inf", "'a'", '"${x}\\n"', "'2020-01-02'"]
OPERATORS = ["+", "-", "*", "/", "^", "%%", "%/%", "%in%", "<", "==", "&", "|"]
CALLS = ["log({})", "log({}, {})", "floor({})", "F({})", "is.na({})", "pmin({}, {})", "ifelse({}, {}, {})", "c({}, {})"]
CALLS += ["({})", "-{}", "!{}", "I({})", "as.numeric({})", "round({}, {})", "log({}, base = {})"]
SETTINGS = [*CONSTANTS, "4", "5", "1e9", "NULL", "'cc'", "'ps'", "'re'", "'tent'", "'increasing'", "[]", "[1, 2, 3]"]
SETTINGS += ["[3, 4]", "[[1, 2, 3], NULL]", "[[]]", "g", "z.1", "c('cr', 'cc')"]
DEBRIS = [*"()[],=~!`'\"\\$#;{.:*^- \n\0٣²ｘ\ud800", "%in%", "offset(", "strata(", "s(", "Surv(", "cbind(", "k="]
DEBRIS += ["__import__('os')", "eval('1')", "lambda: 1", "x.__class__", "reflect(g, g)", "(" * 70, "9" * 400]


def value(source, depth):
    if depth <= 0:
        return source.choice(COLUMNS if source.random() < 0.7 else CONSTANTS)
    shape = source.choice(CALLS) if source.random() < 0.5 else f"{{}} {source.choice(OPERATORS)} {{}}"
    return shape.format(*(value(source, depth - source.randint(1, 2)) for _ in range(3)))


def terms(source, depth):
    if depth > 0:
        shape = source.choice(["{} + {}"] * 5 + ["{} - {}", "{}:{}", "{} * {}", "({})/{}", "({})^2", "{} %in% {}"])
        return shape.format(terms(source, depth - 1), terms(source, depth - 2))
    keywords = source.sample(["k", "bs", "knots", "sp", "by", "monotone", "fx"], source.randrange(3))
    settings = "".join(f", {keyword} = {source.choice(SETTINGS)}" for keyword in keywords)
    inner = value(source, source.randrange(4))
    smooth = source.choice([f"s(x{settings})", f"te(x, z.1{settings})", f"s({inner})"])
    return source.choice([*source.choices(COLUMNS, k=2), *[f"I({inner})"] * 3, f"offset({inner})", smooth, "0"])


def grown(source):
    return f"{source.choice(['y'] * 6 + ['log(y)', value(source, 1)])} ~ {terms(source, source.randrange(3))}"


def mutated(source):
    text = grown(source)
    for _ in range(source.randint(1, 2)):
        start = source.randrange(len(text))
        end = start + source.randrange(4)
        text = text[:start] + source.choice([source.choice(DEBRIS), "", text[start:end] * 2]) + text[end:]
    return text or "y"


def read(text):
    sides = parse_sides(text)
    assert parse_sides(" ~ ".join(map(show, sides))) == sides
    assert pickle.loads(pickle.dumps(sides)) == sides
    mentioned_columns(text)
    formula = read_formula(text, list(TYPES))
    for part in (*formula.labels, *formula.variables, *formula.offsets):
        assert parse_expression(show(part)) == part
        operation = interpret(part, TYPES)
        to_sql(operation)
        assert len(evaluate(operation, ROWS)) == len(ROWS)


def outcomes(action, texts):
    seen = Counter()
    for text in texts:
        try:
            action(text)
            seen["result"] += 1
        except SparkGLMError:
            seen["refusal"] += 1
        except Exception as error:
            error.add_note(ascii(text))
            raise
    return seen


@pytest.mark.parametrize("make", [grown, mutated])
def test_a_formula_is_read_or_refused_and_never_run(make, monkeypatch):
    source, calls = random.Random(0), []
    texts = [make(source) for _ in range(3000)]
    outcomes(read, texts[:100])  # Imports on first use call exec.
    with monkeypatch.context() as patch:
        for name in ("eval", "exec", "compile"):
            patch.setattr(builtins, name, lambda *arguments, **_: calls.append(arguments))
        seen = outcomes(read, texts)
    assert not calls
    assert min(seen["result"], seen["refusal"]) > 200


@settings(max_examples=200, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.lists(st.sampled_from(DEBRIS + COLUMNS + CONSTANTS + OPERATORS) | st.text(max_size=2), max_size=9).map("".join)
    | st.text("\\xuU{}0179afd\n'", max_size=8).map('I(g == "{}")'.format)
)
def test_any_text_is_read_or_refused(text):
    assert outcomes(read, [f"y ~ {text}"]).total() == 1


def test_random_formulas_have_the_terms_that_r_gives():
    lines, refusals = Path(__file__).with_name("r_terms.tsv").read_text(encoding="utf-8").splitlines(), []
    for text, intercept, offsets, *labels in (line.split("\t") for line in lines):
        try:
            formula = read_formula(text, list("yabcde"))
        except FormulaError as error:
            refusals.append(str(error))
            continue
        assert [":".join(map(show, term)) for term in formula.terms] == labels, text
        assert (formula.intercept is not False, len(formula.offsets)) == (intercept == "1", int(offsets)), text
    # Only where R ignores part of what is written.
    assert all("offset(" in message or "no term on its left" in message for message in refusals)
    assert len(refusals) < len(lines) / 4


def test_a_formula_is_fitted_or_refused():
    def fit_and_score(text):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SparkGLMWarning)
            predict(fit(ROWS, estimator="GAM", formula=text), ROWS)

    source = random.Random(1)
    seen = outcomes(fit_and_score, [grown(source) for _ in range(300)])
    assert min(seen["result"], seen["refusal"]) > 50


@pytest.mark.parametrize("shape", [*CALLS, "({} * 2 * 2 * 2)", "({}^2 * 3 + 4 < 5 & ok | ok)", "hypot({}, 1)", "2^{}"])
def test_no_depth_exhausts_the_stack(shape):
    texts, inner = [], "x"
    for _ in range(MAX_DEPTH + 2):
        inner = shape.format(inner, "x", "x")
        texts.append(f"y ~ I({inner})")
    assert outcomes(read, texts)["refusal"] >= 2
