"""`transform` beside the Scorer and the SQL of each dialect, and on a stream."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sparkglm import GLM, DataError, FormulaError, Scorer
from tests.export.models import NEW, TRAINING, UNSEEN, assert_same, model_of, outputs_of


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Parquet keeps NaN apart from null on every version of Spark."""
    folder = tmp_path_factory.mktemp("rows")
    for name, rows in {"training": TRAINING, "new": NEW, "unseen": UNSEEN}.items():
        pq.write_table(rows, folder / f"{name}.parquet")
    return folder


@pytest.fixture(scope="module")
def frames(spark, folder):
    return {path.stem: spark.read.parquet(str(path)) for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("factors", {}),
        ("factors", {"handleUnseen": "mode", "handleMissing": "mean"}),
        ("crossed", {"handleUnseen": "zero"}),
        ("smooths", {"handleUnseen": "null"}),
        *((name, {}) for name in ("expressions", "bases", "tensor", "vector-by-factor", "logit")),
        *((name, {}) for name in ("multinomial", "ordinal-probit", "mgaussian")),
    ],
    ids=str,
)
def test_every_export_gives_what_transform_does(frames, name, settings):
    duckdb = pytest.importorskip("duckdb")
    model = model_of(name, linkPredictionCol="linkPrediction", **settings)
    frame, rows = (frames["unseen"], UNSEEN) if settings else (frames["new"], NEW)
    outputs, scorer = outputs_of(model), Scorer.fromJSON(model.toJSON())
    in_sql = [f"{model.toSQL(output=output)} AS sql_{output}" for output in outputs]
    scored = model.transform(frame).selectExpr(*outputs, *in_sql).collect()
    with duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False}) as database:
        database.register("rows", rows.append_column("row_id", pa.array(range(len(rows)))))
        columns = ", ".join(model.toSQL("duckdb", output) for output in outputs)
        from_duckdb = database.execute(f"SELECT {columns} FROM rows ORDER BY row_id").fetchall()
    for i, output in enumerate(outputs):
        transformed, want = [row[output] for row in scored], scorer.predict(rows, output)
        assert_same(transformed, want, output)
        for got in ([row[f"sql_{output}"] for row in scored], [row[i] for row in from_duckdb]):
            assert_same(got, want, output)
            assert [value is None for value in got] == [value is None for value in transformed]


def test_the_other_links_in_sparks_sql(frames):
    models = list(map(model_of, ("cloglog", "cauchit", "softplus", "sqrt", "gamma", "tweedie", "cox")))
    scored = frames["new"].selectExpr(*(f"{model.toSQL()} AS p{i}" for i, model in enumerate(models))).collect()
    for i, model in enumerate(models):
        assert_same([row[i] for row in scored], Scorer.fromJSON(model.toJSON()).predict(NEW), repr(model))


def test_a_new_level_fails_the_query_by_name(frames):
    with pytest.raises(Exception, match=r'"g" has a level that the training rows did not.* Level: B'):
        frames["unseen"].selectExpr(model_of("logit").toSQL()).collect()


def test_a_function_of_sparks_own_goes_only_to_sparks_sql(frames):
    formula = "round(cost) ~ factor(dayofweek(day)) + log(length(concat(g, select * 9))) + offset(log(e))"
    model = GLM(formula=formula, family="poisson", progress=False).fit(frames["training"])
    scored = model.transform(frames["new"]).selectExpr("prediction", model.toSQL()).collect()
    assert_same([row[1] for row in scored], np.array([row[0] for row in scored], float))
    for export in (model.toJSON, lambda: model.toSQL("duckdb")):
        with pytest.raises(FormulaError, match=r'Only Spark can compute dayofweek\(\), in "factor\(dayofweek'):
            export()
    by_day = TRAINING.select(["day", "e"]).to_pandas().groupby("day")["e"].sum()
    np.testing.assert_allclose(model.ratingTable()["exposure"][:4], [by_day.sum(), *by_day])


def test_the_rating_table_leaves_out_the_validation_rows(frames):
    stage = GLM(formula="count ~ g + offset(log(e))", family="poisson", validationIndicatorCol="flag", progress=False)
    kept = TRAINING.select(["g", "e", "flag"]).to_pandas().query("not flag").groupby("g")["e"].sum()
    np.testing.assert_allclose(stage.fit(frames["training"]).ratingTable()["exposure"], [kept.sum(), *kept])


def test_transform_scores_a_stream(spark, frames, tmp_path):
    (source := tmp_path / "source").mkdir()
    pq.write_table(NEW.slice(0, 30), source / "0.parquet")
    stream = spark.readStream.schema(frames["new"].schema).parquet(str(source))
    with pytest.raises(DataError, match="the data is a stream"):
        GLM(formula="x ~ z", progress=False).fit(stream)
    models = {name: model_of(name, predictionCol=name) for name in ("factors", "smooths", "multinomial")}
    for model in models.values():
        stream = model.transform(stream)
    assert stream.isStreaming
    writer = stream.writeStream.format("memory").queryName("streamed_scores")
    query = writer.option("checkpointLocation", str(tmp_path / "checkpoint")).start()
    try:
        query.processAllAvailable()
        # Spark must not see the file before it is whole.
        pq.write_table(NEW.slice(30), tmp_path / "1.parquet")
        (tmp_path / "1.parquet").rename(source / "1.parquet")
        query.processAllAvailable()
        scored = spark.table("streamed_scores").collect()
    finally:
        query.stop()
        spark.catalog.dropTempView("streamed_scores")
    for name, model in models.items():
        assert_same([row[name] for row in scored], Scorer.fromJSON(model.toJSON()).predict(NEW), name)
