"""SQL on DuckDB, against the scoring code. test_on_spark.py compares both with `transform`."""

import numpy as np
import pyarrow as pa
import pytest
from scipy import special

import sparkglm
from sparkglm import ParamError, Scorer
from sparkglm.export import sql
from sparkglm.expressions.dialects import DIALECTS, grouped
from sparkglm.expressions.on_arrow import evaluate
from sparkglm.expressions.operations import MATH, interpret
from sparkglm.expressions.syntax import parse_expression
from sparkglm.families.links import BUILT_IN, Power
from sparkglm.families.links_sql import inverse_link
from tests.export.models import NEW, PARAMS, TRAINING, UNSEEN, assert_same, model_of, outputs_of
from tests.support import fit

duckdb = pytest.importorskip("duckdb")


@pytest.fixture(scope="module")
def run():
    """Gives the values of an expression for the rows of an Arrow table."""

    def run(expression, rows):
        database.register("rows", rows.append_column("row_id", pa.array(range(len(rows)))))
        return [value for (value,) in database.execute(f"SELECT {expression} FROM rows ORDER BY row_id").fetchall()]

    with duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False}) as database:
        yield run


def assert_scores_alike(run, model, rows):
    scorer = Scorer.fromJSON(model.toJSON())
    for output in outputs_of(model):
        assert_same(run(model.toSQL("duckdb", output), rows), scorer.predict(rows, output), output)


@pytest.mark.parametrize("name", PARAMS)
def test_every_model_and_output(run, name):
    assert_scores_alike(run, model_of(name), NEW)


@pytest.mark.parametrize("missing", ["skip", "mean"])
@pytest.mark.parametrize("unseen", ["null", "zero", "mode"])
@pytest.mark.parametrize("name", ["factors", "crossed", "smooths", "vector-by-factor", "lasso"])
def test_missing_values_and_new_levels(run, name, unseen, missing):
    assert_scores_alike(run, model_of(name, handleUnseen=unseen, handleMissing=missing), UNSEEN)


def test_a_missing_input_gives_null_and_no_exposure_zero(run):
    got = run(model_of("factors").toSQL("duckdb"), NEW)
    assert [got[row] for row in (0, 1, 9, 11, 12)] == [None, None, None, 0, None]


@pytest.mark.parametrize("unseen", ["error", "mode"])
def test_a_level_seen_only_with_weight_zero_adds_nothing(run, unseen):
    rows = pa.table({"g": list("abbbc"), "w": [1, 1, 1, 1, 0], "y": [1.0, 2, 3, 4, 9]})
    with pytest.warns(sparkglm.DataWarning):
        model = fit(rows, formula="y ~ g", weightCol="w", handleUnseen=unseen)
    assert run(model.toSQL("duckdb"), rows) == pytest.approx([1, 3, 3, 3, 1])


@pytest.mark.parametrize(
    ("name", "settings", "rows", "message"),
    [
        ("logit", {}, {"x": [1.0, 1.0], "g": ["a", "new"]}, '"g" has a level that .* Level: new'),
        ("probit", {}, {"x": [-np.inf], "g": ["a"]}, '"x" has an infinite value'),
        ("logit", {"handleMissing": "error"}, {"x": [np.nan], "g": ["a"]}, '"x" has a missing value'),
        ("vector", {}, {"v": [[1.0, 2.0]], "e": [0.0]}, '"v" needs 3 elements.* 2'),
        ("vector", {}, {"v": [[1.0, 2.0, 3.0]], "e": [np.inf]}, 'the offset "e" has an infinite value'),
    ],
)
def test_the_query_fails_where_transform_would(run, name, settings, rows, message):
    model = model_of(name, **settings)
    with pytest.raises(sparkglm.DataError):
        Scorer.fromJSON(model.toJSON()).predict(rows)
    with pytest.raises(Exception, match=message):
        run(model.toSQL("duckdb"), pa.table(rows))


def test_a_new_level_is_no_error_in_a_row_that_is_skipped(run):
    assert run(model_of("logit").toSQL("duckdb"), UNSEEN.slice(22, 1)) == [None]


EDGES = [None, np.nan, -np.inf, np.inf, -800.0, -2.5, -1.0, -1e-12, 0.0, 1e-12, 0.3, 1.0, 2.0, 2.0**29, 800.0]
TEXTS = [None, "", "a", "B", "é"]


@pytest.mark.parametrize(
    "expression",
    [
        *(f"{function}(a)" for function in MATH),
        *(f"a {operator} b" for operator in ("+", "-", "*", "/", "%%", "%/%", "<", ">=", "==", "!=", "&", "|")),
        *("a^2", "a^0", "a^-1", "a^0.5", "sign(a)^b", "tanh(a)^sign(b)", "-a", "--a", "a - -1", "!a", "1 / 3 + a"),
        *("a / 0", "log(-1) + a", "log(a, 3)", "ceil(log2(a))", "pmin(a, b)", "pmax(a, NA)", "is.na(a - b)"),
        *("ifelse(a > 0, b, NA)", "a %in% c(0, 0.3)", "as.numeric(a > b)", "t < 'a'", "t %in% c('', 'B')"),
        *("ifelse(a > 0, t, 'x') == 'x'", "ifelse(a > 0, 'B', 'b') < 'a'"),
    ],
)
def test_expressions_at_their_edges(run, expression):
    a, b = zip(*((a, b) for a in EDGES for b in EDGES), strict=True)
    rows = pa.table({"a": a, "b": b, "t": TEXTS * (len(a) // len(TEXTS))})
    operation = interpret(parse_expression(expression), {"a": "number", "b": "number", "t": "text"})
    got, want = run(DIALECTS["duckdb"].value(operation), rows), evaluate(operation, rows).to_pylist()
    np.testing.assert_allclose(np.array(got, float), np.array(want, float), rtol=1e-14)


@pytest.mark.parametrize("link", [*BUILT_IN.values(), Power(-0.3), Power(0.3)], ids=lambda link: link.name)
def test_inverse_links_keep_their_digits_in_the_tails(run, link):
    eta = np.r_[np.linspace(-36, 36, 289), -600, 600, -1e6]
    got = run(inverse_link(DIALECTS["duckdb"], link, '"eta"'), pa.table({"eta": eta}))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(got, link.inverse(eta), rtol=1e-12, atol=1e-300)


def test_more_terms_than_a_parser_takes_in_one_chain(run):
    assert run(grouped(["a"] * 1500, " + "), pa.table({"a": [2]})) == [3000]


def test_a_link_of_ones_own_is_scored_but_has_no_sql(run):
    density = lambda eta: special.expit(2 * eta) * special.expit(-2 * eta) * 2  # noqa: E731
    sparkglm.register_link(
        "half-logit", link=lambda mu: special.logit(mu) / 2, inverse=lambda e: special.expit(2 * e), derivative=density
    )
    model = fit(TRAINING, formula="event ~ x + g", family="binomial", link="half-logit")
    want = Scorer.fromJSON(model_of("logit").toJSON())
    np.testing.assert_allclose(Scorer.fromJSON(model.toJSON()).predict(NEW), want.predict(NEW), rtol=1e-5)
    got = np.array(run(model.toSQL("duckdb", "linkPrediction"), NEW), float)
    np.testing.assert_allclose(2 * got, want.predict(NEW, "linkPrediction"), atol=1e-5)
    with pytest.raises(ParamError, match='link="half-logit" is Python code'):
        model.toSQL()
    with pytest.raises(ParamError, match="register_link"):
        Scorer.fromJSON(model.toJSON().replace("half-logit", "another"))


def test_duckdb_runs_the_text_that_postgresql_gets(run):
    model = model_of("factors")
    assert_same(run(model.toSQL("postgresql"), NEW), Scorer.fromJSON(model.toJSON()).predict(NEW), "prediction")
    with pytest.raises(duckdb.Error, match=r'"g" has a level that .* Level: new'):
        run(model_of("logit").toSQL("postgresql"), pa.table({"x": [1.0], "g": ["new"]}))


def test_bad_arguments_are_refused(monkeypatch):
    with pytest.raises(ParamError, match=r"dialect is 'mysql'.*postgresql"):
        model_of("gamma").toSQL("mysql")
    with pytest.raises(ParamError, match="output is 'probability'"):
        model_of("gamma").toSQL(output="probability")
    monkeypatch.setattr(sql, "MAX_LENGTH", 100)
    with pytest.raises(ParamError, match="stops at 100"):
        model_of("gamma").toSQL()
