"""For every type of column, one meaning in transform, the Scorer and each dialect of SQL."""

import datetime
import importlib.util
import warnings
from contextlib import contextmanager
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from sparkglm import GLM, DataWarning, FormulaError, GLMEvaluator, GLMModel, Scorer

ID = np.arange(60)
Y = np.sin(ID)


def generated(spark, *columns):
    return spark.range(60, numPartitions=1).selectExpr("id", "sin(id) AS y", *columns)


def fit(rows, formula, **params):
    return GLM(formula=formula, progress=False, **params).fit(rows)


def least_squares(*columns):
    design = np.column_stack([np.ones(60), *columns])
    return design @ np.linalg.lstsq(design, Y, rcond=None)[0]


def in_spark(model, rows):
    scored = model.transform(rows).selectExpr("id", "prediction", f"{model.toSQL()} AS sql").collect()
    return dict(zip(("transform", "Spark SQL"), np.array(sorted(scored), float).T[1:], strict=True))


def elsewhere(model, table):
    routes = {"Scorer": Scorer.fromJSON(model.toJSON()).predict(table)}
    if importlib.util.find_spec("duckdb"):
        import duckdb

        with duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False}) as database:
            database.register("rows", table)
            found = database.execute(f"SELECT {model.toSQL('duckdb')} FROM rows").fetchall()
        routes["DuckDB"] = np.array(found, float)[:, 0]
    return routes


def assert_all(routes, want):
    for route, found in routes.items():
        np.testing.assert_allclose(found, want, rtol=1e-7, atol=1e-9, err_msg=route)


def reloaded(model):
    return GLMModel._from_saved(model._to_saved())


@contextmanager
def time_zone(spark, zone):
    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", zone)
    try:
        yield
    finally:
        spark.conf.set("spark.sql.session.timeZone", before)


@pytest.fixture
def collations(spark):
    if int(spark.version.partition(".")[0]) < 4:
        pytest.skip("collations came with Spark 4")


NOON = datetime.datetime(2024, 3, 10, 12, 0, 0, 250000)
#: Two values of each type, in Spark SQL and in Arrow.
PAIRS = {
    "tinyint": (("-128", "127"), pa.array([-128, 127], pa.int8())),
    "smallint": (("-3", "32767"), pa.array([-3, 32767], pa.int16())),
    "int": (("16777216", "16777217"), pa.array([2**24, 2**24 + 1], pa.int32())),
    "bigint": ((f"{2**60}", f"{2**60 + 1}"), pa.array([2**60, 2**60 + 1])),
    "float": (("0.1", "1e10"), pa.array([0.1, 1e10], pa.float32())),
    "double": (("1e-7", "0.1D + 0.2D"), pa.array([1e-7, 0.1 + 0.2])),
    "decimal(9, 2)": (("0.30", "7"), pa.array([Decimal("0.30"), Decimal(7)], pa.decimal128(9, 2))),
    "decimal(38, 18)": (("0", "0.0000001"), pa.array([Decimal(0), Decimal("1e-7")], pa.decimal128(38, 18))),
    "decimal(20, 0)": ((f"{2**60}", f"{2**60 + 1}"), pa.array(map(Decimal, [2**60, 2**60 + 1]), pa.decimal128(20))),
    "boolean": (("false", "true"), pa.array([False, True])),
    "date": (("'0999-01-01'", "'2024-02-29'"), pa.array([datetime.date(999, 1, 1), datetime.date(2024, 2, 29)])),
    "timestamp": (("'2024-03-10'", f"'{NOON}'"), pa.array([datetime.datetime(2024, 3, 10), NOON])),
    "timestamp_ntz": (("'2024-03-10'", f"'{NOON}'"), pa.array([datetime.datetime(2024, 3, 10), NOON])),
    "varchar(3)": (("'a'", "'a '"), pa.array(["a", "a "])),
}


def test_a_factor_of_every_type(spark):
    columns, arrays = [], {}
    for i, (kind, ((off, on), values)) in enumerate(PAIRS.items()):
        columns.append(f"IF(id % {i + 2} = 0, CAST({on} AS {kind}), CAST({off} AS {kind})) AS c{i}")
        arrays[f"c{i}"] = values.take(1 * (ID % (i + 2) == 0))
    rows = generated(spark, *columns)
    model = fit(rows, "y ~ " + " + ".join(f"factor({name})" for name in arrays))
    want = least_squares(*(ID % (i + 2) == 0 for i in range(len(PAIRS))))
    assert_all(in_spark(model, rows) | elsewhere(model, pa.table(arrays)), want)


def test_a_number_an_array_and_a_comparison_of_every_type(spark):
    columns = {
        "t": ("tinyint(id % 7 * 20)", pa.array(ID % 7 * 20, pa.int8())),
        "f": ("float(id % 11 / 10)", pa.array(ID % 11 / 10).cast(pa.float32())),
        "m": ("CAST(id % 13 / 10 AS DECIMAL(30, 20))", pa.array([Decimal(int(i)) / 10 for i in ID % 13])),
        "b": ("id % 5 = 0", pa.array(ID % 5 == 0)),
        "a": ("array(float(id % 3), float(id % 4))", pa.array(np.c_[ID % 3, ID % 4].tolist(), pa.list_(pa.float32()))),
        "d": ("date_add(DATE'2024-01-01', int(id % 9))", pa.array(np.datetime64("2024-01-01") + ID % 9)),
        "n": (
            "make_timestamp_ntz(2024, 1, 1 + int(id % 8), 12, 0, 0)",
            pa.array(np.datetime64("2024-01-01T12", "us") + ID % 8 * np.timedelta64(1, "D")),
        ),
    }
    rows = generated(spark, *(f"{sql} AS {name}" for name, (sql, _) in columns.items()))
    terms = "I(t * t) + f + I(f > 0.2) + m + I(m == 0.3) + I(b * 2) + a + I(d > '2024-01-03') + I(d < n)"
    model = fit(rows, f"y ~ {terms} + I(n >= '2024-01-04 12:00:00')")
    single = (ID % 11 / 10).astype(np.float32).astype(float)
    numbers = (ID % 7) ** 2, single, single > 0.2, ID % 13, ID % 13 == 3, ID % 5 == 0, ID % 3, ID % 4
    want = least_squares(*numbers, ID % 9 > 2, ID % 9 <= ID % 8, ID % 8 >= 3)
    assert_all(in_spark(model, rows) | elsewhere(model, pa.table({k: v for k, (_, v) in columns.items()})), want)


def test_long_runs_of_operators(spark):
    rows = generated(spark, "IF(id < 59, int(id % 7), NULL) AS item")
    total, either = "item" + " - item + item + 1 - id" * 30, " | ".join(f"item == {-i}" for i in range(70))
    model = fit(rows.where("id < 59"), f"y ~ I({total}) + I({either})")
    design = np.c_[np.ones(60), ID % 7 + 30 * (1 - ID), ID % 7 == 0][:59]
    want = np.r_[design @ np.linalg.lstsq(design, Y[:59], rcond=None)[0], np.nan]
    assert_all(in_spark(model, rows), want)


def test_char_is_padded_on_every_route(spark, tmp_path):
    plain = generated(spark, "elt(int(id % 3) + 1, 'a', 'bb', 'cccc') AS g", "IF(id % 4 = 0, 'x', 'x y') AS h")
    spark.sql(f"CREATE TABLE chars (id BIGINT, y DOUBLE, g CHAR(4), h CHAR(3)) USING parquet LOCATION '{tmp_path}'")
    try:
        plain.write.insertInto("chars")
        rows = spark.table("chars")
        model = reloaded(fit(rows, "y ~ g + I(h == 'x') + I(id * (h %in% c('x y   ', 'z')))"))
        want = least_squares(ID % 3 == 1, ID % 3 == 2, ID % 4 == 0, ID * (ID % 4 > 0))
        assert list(model.coef().index[1:3]) == ["g=bb  ", "g=cccc"]
        for frame in (rows, plain):
            table = pa.Table.from_pylist([row.asDict() for row in sorted(frame.collect())])
            assert_all(in_spark(model, frame) | elsewhere(model, table), want)
    finally:
        spark.sql("DROP TABLE chars")


def spelled(spark, collation, *spellings):
    choice = f"elt(int(id % {len(spellings)}) + 1, {', '.join(map(repr, spellings))})"
    return generated(spark, f"collate({choice}, '{collation}') AS g" if collation else f"{choice} AS g")


def test_a_collation_makes_one_level_of_its_equal_spellings(spark, collations):
    rows = spelled(spark, "UTF8_LCASE_RTRIM", "a", "it's", "οδος", "A", "It's ", "ΟΔΟΣ")
    model = reloaded(fit(rows, 'y ~ g + I(id * (g == "IT\'S")) + I(id^2 * (g < "B"))'))
    assert list(model.coef().index[1:3]) == ["g=It's ", "g=ΟΔΟΣ"]
    want = least_squares(ID % 3 == 1, ID % 3 == 2, ID * (ID % 3 == 1), ID**2 * (ID % 3 == 0))
    others = ["a  ", "IT'S", "Οδοσ"]
    assert_all(in_spark(model, spelled(spark, None, *others)), want)
    assert_all(in_spark(model, rows) | elsewhere(model, pa.table({"id": ID, "g": others * 20})), want)
    assert model.evaluate(rows.where("id < 3")).deviance == pytest.approx(((Y - want)[:3] ** 2).sum())


def test_a_collation_that_only_spark_has(spark, collations):
    rows = spelled(spark, "UNICODE_CI_AI", "é", "b", "E", "B")
    model = fit(rows.orderBy("y"), "y ~ g")
    assert list(model.coef().index) == ["(Intercept)", "g=E"]
    assert_all(in_spark(model, spelled(spark, None, "È", "b")), least_squares(ID % 2))
    for export in (model.toJSON, lambda: model.toSQL("duckdb")):
        with pytest.raises(FormulaError, match='collation UNICODE_CI_AI, which "g" has'):
            export()


def test_a_collated_label(spark, collations):
    rows = spelled(spark, "UTF8_LCASE", "no", "yes", "NO", "No", "Yes")
    model = fit(rows, "g ~ 1", family="binomial")
    assert model.classes == ["NO", "Yes"]
    assert GLMEvaluator(metricName="accuracy").evaluate(model.transform(rows)) == pytest.approx(3 / 5)


def test_timestamps_keep_the_zone_of_the_fit(spark):
    # Tokyo is 9 hours ahead of UTC. New York's clocks go back at 06:00 UTC on this day.
    start, hours = np.datetime64("2024-11-03T00", "us"), ID % 20
    columns = f"timestamp_seconds({start.astype(int) // 10**6} + 3600 * (id % {{}})) AS {{}}"
    with time_zone(spark, "Asia/Tokyo"):
        rows = generated(spark, columns.format(20, "t"), columns.format(7, "u"))
        functions = reloaded(fit(rows, "y ~ hour(t) + dayofmonth(t)"))
        portable = reloaded(fit(rows, "y ~ factor(u) + I(t > '2024-11-03 14:30:00')"))
        truncated = fit(rows, "y ~ factor(date_trunc('day', t))")
        labelled = fit(rows.where("id % 7 < 2"), "u ~ 1", family="binomial", threshold=0.1)
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataWarning)
            truncated.transform(rows)
    with time_zone(spark, "America/New_York"):
        assert_all(in_spark(functions, rows), least_squares((hours + 9) % 24, hours >= 15))
        want = least_squares(np.eye(7)[ID % 7, 1:], hours > 5)
        assert_all(in_spark(portable, rows), want)
        event = labelled.transform(rows).selectExpr("unix_micros(predictedLabel)").first()[0]
        assert event == start.astype(int) + 3600 * 10**6
        with pytest.warns(DataWarning, match="date_trunc.* was Asia/Tokyo at the fit and is America/New_York now"):
            truncated.transform(rows)
    with pytest.warns(DataWarning, match='Run the SQL with spark.sql.session.timeZone set to "Asia/Tokyo"'):
        truncated.toSQL()
    instants = {"t": start + hours * np.timedelta64(1, "h"), "u": start + ID % 7 * np.timedelta64(1, "h")}
    zoned = pa.table({name: pa.array(times, pa.timestamp("us", "UTC")) for name, times in instants.items()})
    local = pa.table({name: times + np.timedelta64(9, "h") for name, times in instants.items()})
    for table in (zoned, local):
        assert_all(elsewhere(portable, table), want)
    portable._fitted = replace(portable._fitted, context=replace(portable._fitted.context, time_zone="+09:00"))
    assert_all(elsewhere(portable, zoned), want)
