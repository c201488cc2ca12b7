"""Which Spark SQL functions a formula, or a saved model, can reach."""

import json

import pytest

from sparkglm import GLM, DataError, FormulaError, GLMModel
from sparkglm.cli.job import Job
from sparkglm.cli.needs import scoring_needs
from sparkglm.expressions.functions import ROW_FUNCTIONS
from sparkglm.expressions.operations import interpret
from sparkglm.expressions.syntax import parse_expression
from sparkglm.model.recipe import Recipe
from tests.support import fit

REFUSED = ["reflect", "REFLECT", "try_reflect", "reflect2", "Java_Method", "identifier", "secret", "http_request"]
REFUSED += ["xpath_string", "from_xml", "input_file_name", "rand", "my_udf", "db.upper", "Kurtosis", "wee\u212aday"]


@pytest.mark.parametrize("function", REFUSED)
def test_only_listed_functions_are_called(function):
    with pytest.raises(FormulaError, match=function):
        interpret(parse_expression(f"log(length({function}(g, 'a')))"), {"g": "text"})


def test_a_misspelt_function_gets_a_suggestion():
    with pytest.raises(FormulaError, match='Did you mean "sqrt"'):
        interpret(parse_expression("sqr(x)"), {"x": "number"})


@pytest.mark.parametrize("function", ["reflect", "java_method", "try_reflect", "registered"])
def test_a_saved_model_cannot_call_code(spark, function):
    spark.udf.register("registered", lambda *_: 1.0, "double")
    state, arrays = fit({"x": [1.0, 2, 4], "y": [1.0, 3, 4]}, formula="y ~ sqrt(x)")._state()
    edited = json.dumps(state).replace("sqrt(x)", f"{function}('java.lang.Math', 'sqrt', x)")
    model = GLMModel._from_state(json.loads(edited), arrays)
    with pytest.raises(FormulaError, match=function):
        model.transform(spark.range(1).selectExpr("1D AS x"))


def test_the_listed_functions_are_sparks_own(spark):
    if tuple(map(int, spark.version.split(".")[:2])) < (4, 1):
        pytest.skip("Some are new in Spark 4.1.")
    assert not ROW_FUNCTIONS - {name for (name,) in spark.sql("SHOW SYSTEM FUNCTIONS").collect()}


def test_spark_computes_long_and_deep_expressions(spark):
    ladder = "".join(f"ifelse(x <= {i}, {i * i}, " for i in range(60)) + "0" + ")" * 60
    rows = spark.range(20, numPartitions=1).selectExpr("id AS x", "id * id + 500 * id + 3 * sin(id) AS y")
    model = GLM(formula=f"y ~ {ladder} + I({' + '.join('x' * 500)}) + I(sin(x){' * 1' * 126})").fit(rows)
    assert model.coef().tolist() == pytest.approx([0, 1, 1, 3], abs=1e-6)


def derived(sql, **own):
    return scoring_needs({"x": "number"}, Recipe({"x": sql}), Job(derive=own))[1]


@pytest.mark.parametrize(
    "sql",
    [
        "reflect('java.lang.Math', 'sqrt', a)",
        "1 + JAVA_METHOD \n('java.lang.Math', 'sqrt', a)",
        "`reflect`('java.lang.Math', 'sqrt', a)",
        "reflect/**/('java.lang.Math', 'sqrt', a)",
        "reflect\u180e('java.lang.Math', 'sqrt', a)",
        "IDENTIFIER('ref' || 'lect')('java.lang.Math', 'sqrt', a)",
        "concat('\\'', reflect('java.lang.Math', 'sqrt', a), '\\'')",
        "db . upper(a)",
        "(SELECT TRANSFORM(a) USING 'cat')",
        "'${env:NAME}'",
    ],
)
def test_a_saved_recipe_cannot_call_code_unless_the_user_gives_it_again(sql):
    with pytest.raises(DataError, match=r"a saved model may not run.*--derive"):
        derived(sql)
    assert derived(sql, x=sql) == {"x": sql}


@pytest.mark.parametrize(
    "sql",
    [
        "CASE WHEN (a > 1) AND (`b (€)` IN ('reflect(', \"--\")) THEN log(a) ELSE -(a) END",
        "CAST(regexp_extract(région, '(\\\\d+)$') AS DECIMAL(10, 2)) + extract(year FROM day)",
        "a - lag(a) OVER (PARTITION BY identifier ORDER BY day)",
    ],
)
def test_a_saved_recipe_may_be_ordinary_sql(sql):
    assert derived(sql) == {"x": sql}
