import numpy as np
import pytest

from sparkglm.expressions.syntax import Name, show
from sparkglm.formula.algebra import read_formula
from tests.support import fit, predict

# colnames(model.matrix(y ~ ...)) in R.
COLUMNS = {
    "a*b": "(Intercept) aq ar bv aq:bv ar:bv",
    "a:b": "(Intercept) ap:bu aq:bu ar:bu ap:bv aq:bv ar:bv",
    "a:b - 1": "ap:bu aq:bu ar:bu ap:bv aq:bv ar:bv",
    "x + b + a - 1": "x bu bv aq ar",
    "a/x": "(Intercept) aq ar ap:x aq:x ar:x",
    "a/b": "(Intercept) aq ar ap:bv aq:bv ar:bv",
    "x:a + b": "(Intercept) bv x:ap x:aq x:ar",
    "x + x:a": "(Intercept) x x:aq x:ar",
    "b:a + a": "(Intercept) aq ar bv:ap bv:aq bv:ar",
    "(a+b+x)^2 - a:b": "(Intercept) aq ar bv x aq:x ar:x bv:x",
    "x %in% a + a": "(Intercept) aq ar x:ap x:aq x:ar",
    ". - a + x:z": "(Intercept) bv x z x:z",
    "0 + x:b + a": "ap aq ar x:bu x:bv",
    "a:x + a:b": "(Intercept) ap:x aq:x ar:x ap:bv aq:bv ar:bv",
    "(a + b)/x": "(Intercept) aq ar bv ap:bu:x aq:bu:x ar:bu:x ap:bv:x aq:bv:x ar:bv:x",
    "x:z:b + x:b": "(Intercept) x:bu x:bv x:z:bu x:z:bv",
    "-1 + x + 1": "(Intercept) x",
}


@pytest.fixture
def rows():
    random = np.random.default_rng(0)
    y, x, z = random.normal(size=(3, 80))
    return {"y": y, "a": random.choice(list("pqr"), 80), "b": random.choice(list("uv"), 80), "x": x, "z": z}


@pytest.mark.parametrize("terms", COLUMNS)
def test_columns_are_those_of_r_and_hold_what_their_names_say(rows, terms):
    model, names = fit(rows, formula=f"y ~ {terms}", labelStyle="r"), COLUMNS[terms].split()
    assert list(model.coef().index) == names
    parts = {"(Intercept)": np.ones(80), **rows, **{f + level: rows[f] == level for f in "ab" for level in rows[f]}}
    design = np.column_stack([np.prod([parts[part] for part in name.split(":")], axis=0) for name in names]) * 1.0
    want = design @ np.linalg.lstsq(design, rows["y"], rcond=None)[0]
    np.testing.assert_allclose(design @ model.coef().fillna(0), want, atol=1e-10)
    np.testing.assert_allclose(predict(model, rows), want, atol=1e-10)


@pytest.mark.parametrize(("style", "name"), [("equals", "b=v:x"), ("r", "bv:x"), ("h2o", "b.v:x")])
def test_label_styles(rows, style, name):
    assert fit(rows, formula="y ~ b * x", labelStyle=style).coef().index[-1] == name


def test_the_dot_leaves_out_labels_offsets_and_reserved_columns():
    formula = read_formula("cbind(s, n - s) ~ . + offset(log(e))", ["s", "n", "x", "e", "w", "z"], reserved=["w"])
    assert formula.terms == ((Name("x"),), (Name("z"),))
    assert [show(part) for part in formula.labels + formula.offsets] == ["s", "n - s", "log(e)"]
