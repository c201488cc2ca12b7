"""A formula's expressions: Spark SQL and NumPy agree with each other, and with R."""

import datetime
import itertools
import math
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from sparkglm import GLM, DataError, FormulaError
from sparkglm.data.arrow_table import ArrowTable
from sparkglm.expressions.on_arrow import evaluate
from sparkglm.expressions.operations import MATH, interpret
from sparkglm.expressions.spark_sql import to_sql
from sparkglm.expressions.syntax import parse_expression

INF, NAN = math.inf, math.nan
NUMBERS = [None, NAN, -INF, -2.5, -1.0, -0.0, 0.0, 0.5, 1.0, 3.0, 1e19, INF]
TEXTS = [None, "", "a", "B", "it's", "a\\b", "${x}", "é", "NaN"]
PAIRS = list(itertools.product(NUMBERS, NUMBERS))


def repeated(values, kind):
    return pa.array(list(itertools.islice(itertools.cycle(values), len(PAIRS))), kind)


TABLE = pa.table(
    {
        "x": [x for x, _ in PAIRS],
        "z": [z for _, z in PAIRS],
        "i": repeated([None, 0, -7, 2**31 - 1, -(2**31)], pa.int32()),
        "m": repeated([None, Decimal("0.3"), Decimal("0"), Decimal("-2.5")], pa.decimal128(5, 2)),
        "b": repeated([None, True, False], pa.bool_()),
        "g": repeated(TEXTS, pa.string()),
        "d": repeated([None, datetime.date(2020, 1, 31), datetime.date(2021, 6, 1)], pa.date32()),
    }
)
SHARED = [
    *(f"{function}(x)" for function in MATH),
    *(f"x {operator} z" for operator in ["+", "-", "*", "/", "^", "%%", "%/%", "==", "!=", "<", ">=", "&", "|"]),
    *["-x", "!x", "x/0", "x^0", "1^x", "sqrt(x)^0", "log(x, 2)", "log(x, z)", "pmin(x, z)", "pmax(x, 0)", "x - -1"],
    *["is.na(x)", "is.na(log(x))", "is.na(g)", "ifelse(x > 0, z, NA)", "ifelse(b, g, 'c')", "ifelse(b, 1, b)"],
    *["x %in% c(0, 3)", "x %in% c(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11)", "g %in% c('', 'a')", "b %in% c(TRUE)"],
    *["i + i", "i * i", "-i", "abs(i)", "i / i", "i %% 2", "m * 3", "m == 0.3", "1 / m", "b + b", "b & NA", "b | x"],
    *['g == "it\'s"', r"g == 'a\\b'", "g == '${x}'", "g < 'a'", "g == 'é'", "g == NA"],
    *["d > '2020-06-01'", "d %in% c('2020-01-31')", "is.na(ifelse(b, d, NA))"],
]
#: What R gives, with NaN as a missing value: the expression, x, z and the value.
FROM_R = [
    ("ln(x)", 0.0, 0.0, -INF),
    ("ln(x)", -1.0, 0.0, None),
    ("log1p(x)", -1.0, 0.0, -INF),
    ("x / z", -2.5, 0.0, -INF),
    ("x / z", 0.0, 0.0, None),
    ("x %% z", -2.5, 3.0, 0.5),
    ("x %/% z", -2.5, 3.0, -1.0),
    ("log(x, 2)", 0.5, 0.0, -1.0),
    ("floor(x)", 1e19, 0.0, 1e19),
    ("x >= z", NAN, 3.0, None),
    ("x & z", None, 0.0, False),
    ("pmin(x, z)", None, 3.0, None),
    ("is.na(x)", NAN, 0.0, True),
    ("round(x)", -2.5, 0.0, -2.0),
    ("is.na(round(x))", NAN, 0.0, True),
    ("round(x) > round(z)", NAN, 3.0, None),
    ("round(x) > round(z)", 3.0, 1.0, True),
    ("int(sign(x))", NAN, 0.0, None),
    ("coalesce(x, z)", NAN, 3.0, 3.0),
    ("nanvl(x, z)", NAN, 3.0, 3.0),
    ("is.na(nanvl(x, z))", NAN, NAN, True),
]


def operation(text):
    return interpret(parse_expression(text), ArrowTable(TABLE).types)


def with_none(values):
    return [None if value != value else value for value in values]


@pytest.fixture(scope="module")
def computed(spark):
    """Each expression's values on Spark, with ANSI mode on and off."""
    texts = list(dict.fromkeys([*SHARED, *(case[0] for case in FROM_R), "is.na(trim(g))"]))
    schema = "x double, z double, i int, m decimal(5,2), b boolean, g string, d date"
    rows = spark.createDataFrame([tuple(row.values()) for row in TABLE.to_pylist()], schema)
    before, results = spark.conf.get("spark.sql.ansi.enabled"), []
    try:
        for ansi in ("true", "false"):
            spark.conf.set("spark.sql.ansi.enabled", ansi)
            found = rows.selectExpr(*(to_sql(operation(text)) for text in texts)).collect()
            results.append(dict(zip(texts, map(with_none, zip(*found, strict=True)), strict=True)))
    finally:
        spark.conf.set("spark.sql.ansi.enabled", before)
    return results


@pytest.mark.parametrize("text", SHARED)
def test_spark_equals_numpy(computed, text):
    local = with_none(evaluate(operation(text), TABLE).to_pylist())
    expected = [pytest.approx(value, rel=1e-14, abs=0) if isinstance(value, float) else value for value in local]
    assert [mode[text] for mode in computed] == [expected, expected]


@pytest.mark.parametrize(("text", "x", "z", "expected"), FROM_R)
def test_spark_equals_r(computed, text, x, z, expected):
    row = list(map(repr, PAIRS)).index(repr((x, z)))
    assert [mode[text][row] for mode in computed] == [expected, expected]


def test_the_text_nan_is_not_missing(computed):
    assert computed[0]["is.na(trim(g))"] == [value is None for value in TABLE["g"].to_pylist()]


def test_numpy_refuses_what_it_cannot_compute():
    with pytest.raises(FormulaError, match="Only Spark can compute hypot"):
        evaluate(operation("hypot(x, z)"), TABLE)
    with pytest.raises(DataError, match="soon"):
        evaluate(operation("d > 'soon'"), TABLE)


@pytest.fixture(scope="module")
def rows(spark):
    return spark.range(24, numPartitions=1).selectExpr(
        "sin(id) AS y",
        "CAST(id AS DOUBLE) AS x",
        "concat(IF(id % 3 = 0, 'a', 'b'), id) AS g",
        "add_months(DATE'2020-01-15', CAST(id AS INT)) AS d",
    )


def test_functions_that_only_spark_has(rows):
    model = GLM(formula="y ~ hypot(x, 3) + upper(substr(g, 1, 1)) + month(d)").fit(rows)
    x = np.arange(24.0)
    design = np.c_[np.ones(24), np.hypot(x, 3), x % 3 != 0, x % 12 + 1]
    expected = np.linalg.lstsq(design, np.sin(x), rcond=None)[0]
    assert list(model.coef().index) == ["(Intercept)", "hypot(x, 3)", "upper(substr(g, 1, 1))=B", "month(d)"]
    np.testing.assert_allclose(model.coef(), expected, rtol=1e-8)
    np.testing.assert_allclose([row.prediction for row in model.transform(rows).collect()], design @ expected)


@pytest.mark.parametrize(
    "term",
    ["nosuch(x)", "hypot(x)", "month(x > 1)", "explode(array(x))", "kurtosis(x)", "lag(x)", "mean(x)", "reflect(g, g)"],
)
def test_a_bad_function_is_a_quiet_formula_error(rows, term, quiet_error):
    with quiet_error(FormulaError, term.partition("(")[0]):
        GLM(formula=f"y ~ {term}").fit(rows)


def test_a_function_that_fails_on_a_value(rows, conf, quiet_error):
    conf("spark.sql.ansi.enabled", "true")
    with quiet_error(DataError, r'"int\(g\)".*a0', jvm_may_log=True):
        GLM(formula="y ~ x + int(g)").fit(rows)


def test_log_of_zero_is_an_error_and_not_a_skipped_row(rows, quiet_error):
    with quiet_error(DataError, r'"log\(x\)" is infinite in 1 row'):
        GLM(formula="y ~ log(x)").fit(rows)
