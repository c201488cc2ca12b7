import datetime
import decimal
import re

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from sparkglm import DataError, DataWarning, FormulaError, ParamError
from tests.support import assert_same_fit, fit, predict

ROWS = {
    "y": [1.0, 3, 2, 5, 4, 8],
    "age": [0.0, 1, 2, 3, 5, 8],
    "g": list("ababab"),
    "w": [1.0, 2, 1, 2, 1, 2],
    "o": [0.1, 0, 0.3, 0, 0.2, 0],
}
DAYS = [datetime.date(2020, 1, 1 + i % 2) for i in range(6)]
BINOMIAL = {"family": "binomial"}

REFUSED = [
    ({}, {"formula": "y ~ Age"}, DataError, 'no column "Age". Did you mean "age"?'),
    ({"g": pa.array([b"a", b"\xe9"] * 3).view(pa.string())}, {"formula": "y ~ g"}, DataError, 'UTF-8, but "g" holds'),
    ({}, {"formula": "y ~ . - agee"}, DataError, 'no column "agee"'),
    ({}, {"weightCol": "W"}, DataError, 'weightCol names "W", which is not a column of the data. Did you mean "w"?'),
    ({}, {"formula": None}, DataError, "For plain columns, set formula or featureCols"),
    ({}, {"formula": "g ~ age"}, DataError, 'needs a numeric label, but "g" is text'),
    ({}, {"formula": "y ~ log(g)"}, DataError, '"log(g)" needs a number, but "g" is text'),
    ({}, {"formula": "y ~ age * g", "absorb": "g"}, ParamError, "after a bar: | g."),
    ({}, {"estimator": "GAM", "formula": "y ~ s(age) + g", "absorb": "g"}, ParamError, "after a bar: | g."),
    ({}, {"formula": "g ~ age", "family": "multinomial", "exposureCol": "w"}, ParamError, "Use weightCol, or leave"),
    ({}, {"formula": "Surv(y, age > 1) ~ g", "family": "cox", "exposureCol": "w"}, ParamError, "at risk in Surv()"),
    ({}, {"formula": "y ~ TI(age, w)"}, FormulaError, "Smooth terms are s(), te() and ti() in a GAM"),
    ({}, {"weightCol": "g"}, DataError, 'needs a numeric weight, but "g" is text'),
    ({"age": DAYS}, {}, DataError, '"age" is date, which cannot be a predictor. Write factor(x) for levels'),
    ({"age": [datetime.datetime(2020, 1, 1)] * 6}, {}, DataError, "On Spark, unix_timestamp"),
    ({"age": [b"x"] * 6}, {}, DataError, '"age" is binary, which cannot be a predictor'),
    ({"age": [[1.0]] * 5 + [[1.0, 2]]}, {}, DataError, '"age" holds vectors of different sizes: 1, 2'),
    ({"y": [-1, -2, 0, 1, 2, 3]}, {"family": "poisson"}, DataError, 'of 0 or more, but "y" has 2 rows below 0'),
    (
        {"y": [0, 0, 1, 1, 2, 3]},
        {"family": "gamma"},
        DataError,
        '2 rows at or below 0. For zeros, use family="tweedie"',
    ),
    ({}, BINOMIAL, DataError, 'two values, or a proportion, but "y" has 1, 2, 3, 4, 5, 8'),
    ({"y": [1] * 6}, BINOMIAL, DataError, 'needs both outcomes, but the label "y" is 1 in every row'),
    ({"y": ["No"] * 6}, BINOMIAL, DataError, 'is "No" in every row'),
    ({}, {"formula": "cbind(y, 4 - y) ~ age", **BINOMIAL}, DataError, '"4 - y" has 2 rows below 0'),
    ({}, {"formula": "cbind(y, w) ~ age"}, FormulaError, 'cbind() of 2 columns does not suit family "gaussian"'),
    ({}, {"formula": "y ~ log(age)"}, DataError, '"log(age)" is infinite in 1 row'),
    ({"w": [1, -1, -2, 1, 1, 1]}, {"weightCol": "w"}, DataError, 'The weight "w" is negative in 2 rows'),
    ({"w": [1, -1, 1, 1, 1, 1]}, {"frequencyCol": "w"}, DataError, 'The frequency "w" is negative in 1 row'),
    ({"w": [0] * 6}, {"weightCol": "w"}, DataError, 'Every row has a weight of zero in "w"'),
    ({"age": [np.nan] * 6}, {}, DataError, 'No rows are left: all 6 with any weight have a missing value ("age" 6)'),
    ({}, {"formula": "y ~ age +"}, FormulaError, 'character 10 of "y ~ age +"'),
    ({}, {"formula": "y ~ poly(age, 0)"}, FormulaError, "degree must be"),
    ({}, {"formula": "y ~ age - 1", "fitIntercept": True}, ParamError, "contradicts the formula"),
    ({}, {"featureCols": ["age"]}, ParamError, "formula and featureCols are two ways"),
    ({}, {"formula": "y ~ g", "referenceLevels": {"g": "z"}}, ParamError, 'gives "z" for "g", which has no such level'),
    ({}, {"formula": "g ~ age", "labelOrder": ["a", "c"], **BINOMIAL}, ParamError, 'the label "g" has "a", "b"'),
]


@pytest.mark.parametrize(("columns", "params", "error", "message"), REFUSED, ids=[case[3][:40] for case in REFUSED])
def test_the_error_names_the_culprit(columns, params, error, message):
    with pytest.raises(error, match=re.escape(message)):
        fit(ROWS | columns, block_rows=4, **{"formula": "y ~ age", **params})


def test_no_rows():
    with pytest.raises(DataError, match="The data has no rows"):
        fit(pa.table(ROWS).slice(0, 0), formula="y ~ age")


@pytest.mark.parametrize(("rows", "message"), [(500, "a different level in each of its 500"), (30_000, "more than")])
def test_an_id_is_refused_as_a_factor(rows, message):
    with pytest.raises(DataError, match=f'"id" has {message}.*too many for a factor'):
        fit({"y": np.arange(rows), "id": [f"r{i}" for i in range(rows)]}, formula="y ~ id", block_rows=4000)


def test_too_wide_an_interaction_is_refused():
    index = np.arange(1000)
    with pytest.raises(DataError, match='columns, of which "a:b" gives 22,350'):
        fit({"y": index, "a": index % 150, "b": index % 151}, formula="y ~ a * b", categoricalCols=["a", "b"])


SPOILED = {"formula": "y ~ age + v", "weightCol": "w", "offsetCol": "o"}
WHOLE = ROWS | {"v": [[2.0], [1.0], [4.0], [1.0], [0.0], [7.0]]}


def spoil(column, value):
    return WHOLE | {column: [[value] if column == "v" else value, *WHOLE[column][1:]]}


@pytest.mark.parametrize("column", ["y", "age", "v", "w", "o"])
@pytest.mark.parametrize("value", [np.inf, -np.inf])
@pytest.mark.parametrize("policy", ["skip", "mean"])
def test_infinity_is_always_an_error(column, value, policy):
    with pytest.raises(DataError, match=f'"{column}" is infinite in 1 row'):
        fit(spoil(column, value), handleMissing=policy, **SPOILED)


@pytest.mark.parametrize("column", ["y", "age", "v", "w", "o"])
@pytest.mark.parametrize("value", [None, np.nan])
def test_a_missing_value_follows_the_policy(column, value):
    rows, rest = spoil(column, value), pa.table(WHOLE).slice(1)
    mean = np.average(np.ravel(WHOLE[column][1:]), weights=WHOLE["w"][1:])
    for policy in ("skip", "mean", "error"):
        if policy == "error" and column != "y":
            with pytest.raises(DataError, match=f'"{column}" is missing in 1 row'):
                fit(rows, handleMissing=policy, **SPOILED)
        elif policy == "mean" and column in ("age", "v"):
            model, filled = fit(rows, handleMissing=policy, **SPOILED), spoil(column, mean)
            assert_same_fit(model, fit(filled, **SPOILED))
            assert_allclose(predict(model, rows), predict(model, filled))
        else:
            with pytest.warns(DataWarning, match=rf'Skipped 1 of 6 rows for missing values \("{column}" 1\)'):
                model = fit(rows, handleMissing=policy, **SPOILED)
            assert model.summary.numSkipped == 1
            assert_same_fit(model, fit(rest, **SPOILED))
            assert np.isnan(predict(model, rows)[0]) == (column not in ("y", "w"))


LEVELS = {"g": list("aabbb"), "y": [1.0, 3, 5, 6, 7]}


@pytest.mark.parametrize(("unseen", "for_new"), [("null", np.nan), ("zero", 2), ("mode", 6)])
@pytest.mark.parametrize(("missing", "for_null"), [("skip", np.nan), ("mean", 6)])
def test_new_and_null_levels_each_follow_their_own_policy(unseen, for_new, missing, for_null):
    model = fit(LEVELS, formula="y ~ g", handleUnseen=unseen, handleMissing=missing)
    assert_allclose(predict(model, {"g": ["a", "c", None]}), [2, for_new, for_null])


def test_scoring_errors_name_the_column():
    model = fit(LEVELS, formula="y ~ g", handleMissing="error")
    with pytest.raises(DataError, match='"g" has levels that the training rows did not: "c"'):
        predict(model, {"g": ["a", "c"]})
    with pytest.raises(DataError, match='"g" has a missing value'):
        predict(model, {"g": ["a", None]})


@pytest.mark.parametrize("kind", [pa.int8(), pa.int64(), pa.float32(), pa.decimal128(10, 2)], ids=str)
def test_every_numeric_type_is_a_number(kind):
    convert = decimal.Decimal if pa.types.is_decimal(kind) else int
    rows = ROWS | {"age": pa.array([convert(15 * value) for value in ROWS["age"]], kind)}
    square = (15 * np.array(ROWS["age"])) ** 2
    assert_allclose(fit(rows, formula="y ~ I(age * age)").coef(), np.polyfit(square, ROWS["y"], 1)[::-1])


@pytest.mark.parametrize(
    ("values", "term", "name"),
    [([False, True] * 3, "g", "g=TRUE"), (DAYS, "factor(g)", "factor(g)=2020-01-02"), ([9, 10] * 3, "F(g)", "F(g)=10")],
)
def test_booleans_dates_and_numbers_as_levels(values, term, name):
    model = fit(ROWS | {"g": values}, formula=f"y ~ {term}")
    assert model.coef().to_dict() == pytest.approx({"(Intercept)": 7 / 3, name: 3})
