"""What must work on every platform. test_platforms.py runs this file once for each, in a process of its own.

Each result on Spark is compared with the same fit on Arrow, which the other tests compare with R.
"""

import json
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from pyspark.errors import AnalysisException
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.functions import array_to_vector
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions

from sparkglm import GAM, GLM, DataError, GAMModel, GLMEvaluator, GLMModel, SegmentedModel, read_parquet
from sparkglm.ml import outputs, segmented
from tests import support
from tests.platforms.gate import gate, has_ended, wait_until
from tests.platforms.sessions import OTHER_VERSION, SESSIONS

PLATFORM = os.environ["SPARKGLM_PLATFORM"]
#: A folder for each platform that has run, with the models that it saved.
SAVED = Path(os.environ["SPARKGLM_SAVED"])
COUNTS = {"formula": "count ~ x + g + offset(log(exposure))", "family": "poisson"}
CURVE = {"formula": "amount ~ s(x, k=6) + g", "predictionCol": "curve"}
ON_SPARK = {"route": "scan", "driverRows": 0, "progress": False}

SIZE = 300
_I = np.arange(SIZE)
FRAME = pd.DataFrame(
    {
        "id": _I,
        "x": np.sin(_I),
        "g": np.array(["a", "b", "é"])[_I % 3].astype(object),
        "exposure": 1 + _I % 4 / 2,
        "count": (_I * 7919 % 5 + 2 * (np.sin(_I) > 0.2)).astype(float),
        "amount": np.sin(3 * np.sin(_I)) + _I * 7919 % 101 / 100,
        "kind": np.array(["p", "q", "r"])[(_I * 7919 % 7 + (np.sin(_I) > 0)) % 3].astype(object),
        "event": (7 + 2 * np.sin(_I) > _I * 31 % 11).astype(float),
        "site": _I % 61,
    }
)


def only_on(*platforms):
    return lambda test: test if PLATFORM in platforms else None


# The other tests of the project already show these on local Spark.
elsewhere = only_on("cluster", "connect", "floor")
on_other_apis = only_on("connect", "floor")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp(PLATFORM)


@pytest.fixture(scope="module")
def spark(folder):
    os.environ["SPARK_LOCAL_DIRS"] = str(folder / "blocks")
    with SESSIONS[PLATFORM](folder) as session:
        yield session


@pytest.fixture(scope="module")
def rows(spark, folder):
    (data := folder / "data").mkdir()
    for part in range(2):
        FRAME[part::2].to_parquet(data / f"{part}.parquet", index=False)
    return spark.read.parquet(str(data))


@pytest.fixture(scope="module")
def glm(rows):
    return GLM(**COUNTS, **ON_SPARK).fit(rows)


@pytest.fixture(scope="module")
def gam(rows):
    return GAM(**CURVE, **ON_SPARK).fit(rows)


def on_arrow(frame=FRAME, **params):
    return support.fit(frame, estimator="GAM" if "s(" in params["formula"] else "GLM", **params)


def columns(scored, *names):
    found = sorted(scored.select("id", *names).collect(), key=lambda row: row[0])
    return [[row[name] for row in found] for name in names]


def assert_scores(scored):
    """The predictions of COUNTS and CURVE."""
    counts, curve = columns(scored, "prediction", "curve")
    np.testing.assert_allclose(counts, support.predict(on_arrow(**COUNTS), FRAME), rtol=1e-6)
    np.testing.assert_allclose(curve, support.predict(on_arrow(**CURVE), FRAME), atol=1e-6)


def test_the_platform_is_what_it_claims(spark):
    def describe(batches):
        from importlib import import_module, util

        import pyarrow

        found = {name: util.find_spec(name) is not None for name in ("sparkglm", "pandas", "numba")}
        found["version"] = found["sparkglm"] and import_module("sparkglm").__version__
        found["zipped"] = "pyspark.zip" in import_module("pyspark").__file__
        for _ in batches:
            yield pyarrow.record_batch([[json.dumps(found)]], ["found"])

    (worker,) = {row[0] for row in spark.range(2, numPartitions=2).mapInArrow(describe, "found string").collect()}
    worker = json.loads(worker)
    if PLATFORM == "cluster":
        assert worker == {"sparkglm": False, "pandas": False, "numba": False, "version": False, "zipped": True}
        assert len(executors()) == 2
    if PLATFORM == "connect":
        assert worker["version"] == OTHER_VERSION
        assert not hasattr(spark, "_jvm")
    if PLATFORM == "floor":
        versions = [sys.modules[name].__version__ for name in ("pyspark", "numpy", "pandas", "pyarrow", "scipy")]
        assert [version.rpartition(".")[0] for version in versions] == ["3.5", "1.23", "1.5", "14.0", "1.11"]
    sockets = [s for child in psutil.Process().children(recursive=True) for s in child.net_connections("tcp")]
    assert {s.laddr.ip.removeprefix("::ffff:") for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


@elsewhere
def test_passes_on_spark(rows, glm, gam):
    for model, params in ((glm, COUNTS), (gam, CURVE)):
        assert model.summary.numPasses > 0
        support.assert_same_fit(model, on_arrow(**params))
    assert_scores(gam.transform(glm.transform(rows)))


@elsewhere
def test_alone_save_overwrite_and_load(glm, gam):
    """Both models have the path in turn."""
    path = str(SAVED / PLATFORM / "model")
    glm.save(path)
    assert str(GLMModel.load(path).summary) == str(glm.summary)
    gam.write().overwrite().save(path)
    assert str(GAMModel.load(path).summary) == str(gam.summary)


@elsewhere
def test_a_pipeline_that_fits_on_the_driver(rows, glm):
    fitted, path = Pipeline(stages=[GLM(**COUNTS), GAM(**CURVE)]).fit(rows), str(SAVED / PLATFORM / "pipeline")
    assert [stage.summary.numPasses for stage in fitted.stages] == [0, 0]
    PipelineModel([glm]).save(path)
    fitted.write().overwrite().save(path)
    assert_scores(PipelineModel.load(path).transform(rows))


@elsewhere
@pytest.mark.parametrize("origin", sorted({path.name for path in SAVED.iterdir()} - {PLATFORM}))
def test_what_another_platform_saved(rows, origin):
    assert_scores(PipelineModel.load(str(SAVED / origin / "pipeline")).transform(rows))


@on_other_apis
def test_classes(rows):
    params = {"formula": "kind ~ x", "family": "multinomial"}
    model, expected = GLM(**params).fit(rows), on_arrow(**params)
    odds = np.exp(np.c_[np.zeros(SIZE), np.c_[np.ones(SIZE), FRAME["x"]] @ expected.coef().to_numpy()])
    shares, classes = odds / odds.sum(axis=1, keepdims=True), np.array(["p", "q", "r"])
    scored = model.transform(rows)
    probability, label = columns(scored, "probability", "predictedLabel")
    np.testing.assert_allclose([vector.toArray() for vector in probability], shares, rtol=1e-6)
    assert label == list(classes[shares.argmax(axis=1)])
    loss = -np.log(shares[_I, classes.searchsorted(FRAME["kind"].to_numpy(str))]).mean()
    assert GLMEvaluator(metricName="logLoss").evaluate(scored) == pytest.approx(loss)


@on_other_apis
def test_vectors_and_a_missing_one(spark, rows, monkeypatch):
    dense = rows.select("id", array_to_vector(functions.array("x", "exposure")).alias("features"), "event")
    model = GLM(family="binomial", labelCol="event").fit(dense)
    expected = on_arrow(formula="event ~ x + exposure", family="binomial").coef().to_numpy()
    np.testing.assert_allclose(model.coef(), expected, rtol=1e-6)
    vectors = [Vectors.dense(0.5, 2.0), Vectors.sparse(2, {1: 3.0}), None]
    scored = model.transform(spark.createDataFrame(list(enumerate(vectors)), dense.select("id", "features").schema))
    prediction, probability = columns(scored, "prediction", "probability")
    means = 1 / (1 + np.exp(-np.array([[1, 0.5, 2], [1, 0, 3]]) @ expected))
    assert prediction == [pytest.approx(means[0]), pytest.approx(means[1]), None]
    assert [vector and vector[1] for vector in probability] == prediction
    monkeypatch.setattr(outputs, "is_native", lambda *_: False)
    assert columns(model.transform(scored.select("id", "features")), "prediction") == [pytest.approx(prediction)]


@on_other_apis
def test_a_new_level_fails_only_in_a_row_that_is_kept(spark, rows):
    model = on_arrow(FRAME[FRAME["site"] < 60], formula="amount ~ factor(site)")
    kept = rows.join(spark.range(60), "id", "left_semi")
    (prediction,) = columns(model.transform(kept).where("prediction > -9"), "prediction")
    np.testing.assert_allclose(prediction, FRAME.groupby("site")["amount"].mean()[:60])
    with pytest.raises(Exception, match=r'"factor\(site\)" has (a level|levels) that the training rows did not.*: 60'):
        model.transform(rows).collect()


@elsewhere
@pytest.mark.parametrize(
    "params",
    [
        {"formula": "amount ~ x + g", "covariance": "cluster", "clusterCol": "site"},
        {"formula": "Surv(amount + 2, event) ~ x", "family": "cox"},
    ],
    ids=["clustered", "cox"],
)
def test_fits_that_shuffle(rows, params):
    support.assert_same_fit(GLM(**params, **ON_SPARK).fit(rows), on_arrow(**params), figures=["deviance"])


@elsewhere
def test_read_parquet(spark, rows, folder):
    params = {"formula": "amount ~ x + g"}
    # Spark Connect hides its plans, so only there is the special call needed.
    path = str(folder / "data")
    frame = read_parquet(spark, path) if PLATFORM == "connect" else spark.read.parquet(path).where("x < 1e9")
    support.assert_same_fit(GLM(**params, **ON_SPARK | {"route": "files"}).fit(frame), on_arrow(**params))


@only_on("floor")
def test_a_lasso_with_folds(rows):
    """The oldest numba compiles the descent. With one column, the answer is a soft threshold."""
    model = GLM(formula="amount ~ x", regParam=0.1, elasticNetParam=1, standardization=False, nFolds=3).fit(rows)
    (variance, covariance), _ = np.cov(FRAME["x"], FRAME["amount"], bias=True)
    assert model.coef()["x"] == pytest.approx((covariance - 0.1) / variance)


@only_on("connect")
def test_70_partitions_whose_cache_is_missed(spark):
    """Connect gives uuid() a new seed in each query, so no query finds the stored blocks."""
    rows = spark.range(0, 7000, 1, 70).selectExpr("double(id) AS y").selectExpr("*", "uuid() AS key")
    model = GLM(formula="y ~ 1", computeMetrics=False).fit(rows)
    assert (model.summary.numInstances, model.intercept) == (7000, pytest.approx(3499.5))


@on_other_apis
def test_folds_hold_in_any_order(rows):
    model = on_arrow(formula="amount ~ x + g", nFolds=3)
    amounts, predictions = columns(model.outOfFold(rows.dropDuplicates()), "amount", "prediction")
    folds = model.foldMetrics()
    assert np.sum(np.subtract(amounts, predictions) ** 2) == pytest.approx(folds.meanDeviance @ folds.weight)


@on_other_apis
def test_diagnose_and_evaluate(rows, glm):
    expected, names = on_arrow(**COUNTS), ["leverage", "devianceResidual"]
    found = columns(glm.diagnose(rows, names), *names)
    np.testing.assert_allclose(found, support.diagnose(expected, FRAME, names).T, atol=1e-6)
    assert glm.evaluate(rows).deviance == pytest.approx(expected.summary.deviance)
    scored = glm.transform(rows, {glm.predictionCol: "a.b"})
    assert GLMEvaluator(predictionCol="a.b").evaluate(scored) == pytest.approx(expected.summary.deviance / SIZE)


@on_other_apis
def test_a_tariff_in_bands_is_explained_and_checked(rows, glm):
    tariff = {"formula": "count ~ band(x, 3) + lump(g, n=1)", "family": "poisson", "exposureCol": "exposure"}
    model, expected = GLM(**tariff, **ON_SPARK).fit(rows), on_arrow(**tariff)
    means, (parts,) = support.predict(expected, FRAME), columns(model.explain(rows), "contributions")
    np.testing.assert_allclose(np.exp(np.sum(parts, axis=1)) * FRAME.exposure, means, rtol=1e-6)
    by_kind = pd.Series(means).groupby(FRAME.kind).sum()
    np.testing.assert_allclose(model.actualVsExpected(rows, "kind").expected, by_kind, rtol=1e-6)
    assert model.actualVsExpected(rows, "amount").expected.sum() == pytest.approx(means.sum())
    assert model.doubleLift(glm, rows, 3).actual.sum() == pytest.approx(FRAME["count"].sum())


@on_other_apis
def test_a_value_that_spark_refuses_gives_our_error(spark, rows):
    before = spark.conf.get("spark.sql.ansi.enabled")
    spark.conf.set("spark.sql.ansi.enabled", "true")
    try:
        with pytest.raises(DataError, match="Spark cannot compute") as caught:
            GLM(formula="amount ~ double(g)").fit(rows)
    finally:
        spark.conf.set("spark.sql.ansi.enabled", before)
    assert "org.apache" not in str(caught.value)


@only_on("local", "connect", "floor")
def test_where_persist_tags_and_settings_are_refused(spark, rows, monkeypatch):
    def refuse(*arguments, **options):
        if PLATFORM == "connect":
            raise AnalysisException("[NOT_SUPPORTED] Not on this kind of compute.")
        # What py4j raises for a method that is closed to Python.
        spark._jvm.java.lang.Math.abs("no such method")

    # Names that differ only in case make a fit ask whether Spark tells them apart.
    rows, params = rows.selectExpr("*", "0 AS ID"), {"formula": "amount ~ x + g"}
    closed = {type(rows): ("persist", "unpersist"), type(spark.conf): ("set",), type(spark): ("addTag",)}
    if PLATFORM != "connect":
        closed[type(spark.sparkContext)] = ("addJobTag", "removeJobTag")
        monkeypatch.setattr(type(spark.sparkContext), "defaultParallelism", property(refuse))
    get = type(spark.conf).get

    def get_few(conf, key, *default):
        # pyspark reads settings of its own, which no platform can close.
        by_pyspark = sys._getframe(1).f_globals["__name__"].startswith("pyspark.")
        return get(conf, key, *default) if by_pyspark else refuse()

    monkeypatch.setattr(type(spark.conf), "get", get_few)
    for owner, methods in closed.items():
        for method in methods:
            monkeypatch.setattr(owner, method, refuse)
    support.assert_same_fit(GLM(**params, **ON_SPARK).fit(rows), on_arrow(**params))


@only_on("local", "connect")
def test_fits_from_several_threads(spark, rows):
    """Two of them are the same fit, and one fails while the others run."""
    formulas = ["amount ~ x", "amount ~ x", "count ~ g + exposure"]
    before = sorted(map(tuple, spark.sql("SET").collect()))
    with ThreadPoolExecutor(4) as pool:
        fits = [pool.submit(GLM(formula=formula, **ON_SPARK).fit, rows) for formula in formulas]
        failing = pool.submit(GLM(formula="amount ~ x", family="gamma", **ON_SPARK).fit, rows)
    assert isinstance(failing.exception(), DataError)
    for fit, formula in zip(fits, formulas, strict=True):
        support.assert_same_fit(fit.result(), on_arrow(formula=formula))
    assert sorted(map(tuple, spark.sql("SET").collect())) == before


@only_on("local", "connect", "floor")
@pytest.mark.parametrize("handler", ["python"] if PLATFORM == "connect" else ["python", "pyspark"])
def test_ctrl_c_stops_the_jobs_and_frees_the_blocks(spark, rows, folder, tmp_path, handler):
    """A script has pyspark's signal handler. A notebook's kernel puts Python's back."""
    held = []

    def blocks():
        return [name for _, _, names in os.walk(folder / "blocks") for name in names if name.startswith("rdd_")]

    def interrupt(worker):
        held.extend(blocks())
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    before = signal.getsignal(signal.SIGINT)
    if handler == "python":
        signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with gate(tmp_path, interrupt) as (link, worker):
            with pytest.raises(KeyboardInterrupt):
                GLM(**COUNTS, **ON_SPARK, link=link, storageLevel="DISK_ONLY").fit(rows)
            wait_until(lambda: has_ended(worker()), "the task is stopped")
    finally:
        signal.signal(signal.SIGINT, before)
    assert held
    assert not blocks()
    assert not (spark.getTags() if PLATFORM == "connect" else spark.sparkContext.getJobTags())
    assert rows.count() == SIZE


def executors():
    """Those that this process started."""
    below = [process for process in psutil.Process().children(recursive=True) if not has_ended(process)]
    return [process for process in below if any(word.endswith("ExecutorBackend") for word in process.cmdline())]


@only_on("cluster")
def test_an_executor_that_dies_in_mid_pass(rows, tmp_path):
    """rand() has a seed for each partition, so the lost blocks come back the same."""
    log, params = str(tmp_path / "reads"), {**COUNTS, "formula": COUNTS["formula"] + " + noise"}

    def noting(batches):
        with open(log, "a") as file:
            file.write("+")
        yield from batches

    def kill(worker):
        (executor,) = set(executors()) & set(worker.parents())
        executor.kill()

    rows = rows.withColumn("noise", functions.rand())
    with gate(tmp_path, kill) as (link, worker):
        model = GLM(**params, **ON_SPARK, link=link).fit(rows.mapInArrow(noting, rows.schema))
    worker()
    assert len(Path(log).read_text()) > rows.rdd.getNumPartitions()
    support.assert_same_fit(model, on_arrow(rows.toArrow(), **params))


@only_on("cluster")
def test_a_source_that_changed_when_its_blocks_were_lost(spark, tmp_path):
    path = tmp_path / "rows.csv"
    FRAME.to_csv(path, index=False)
    rows = spark.read.csv(str(path), header=True, inferSchema=True)

    def change_and_kill(worker):
        # The file keeps its length and each column its values, but the labels move to other rows.
        FRAME.assign(count=FRAME["count"].to_numpy()[::-1]).to_csv(path, index=False)
        for executor in executors():
            executor.kill()

    with gate(tmp_path, change_and_kill) as (link, _), pytest.raises(DataError, match="changed between two passes"):
        GLM(**COUNTS, **ON_SPARK, link=link).fit(rows)


@on_other_apis
def test_segments_are_fitted_in_tasks_saved_and_joined(rows, tmp_path, monkeypatch):
    stage = GLM(formula="event ~ x", family="binomial", segmentCols="g")
    stage.fit(rows).save(str(tmp_path / "models"))
    monkeypatch.setattr(segmented, "MOST_SHIPPED", 0)
    with_vectors = rows.withColumn("v", array_to_vector(functions.array("x")))
    prediction, vectors = columns(SegmentedModel.load(tmp_path / "models").transform(with_vectors), "prediction", "v")
    np.testing.assert_allclose(prediction, stage.fit(FRAME).transform(FRAME)["prediction"])
    assert [vector[0] for vector in vectors] == FRAME["x"].tolist()


@on_other_apis
@pytest.mark.parametrize(
    "params",
    [
        {"formula": "count ~ x", "family": "poisson", "zeros": "hurdle", "zeroFormula": "~ exposure"},
        {"formula": "amount ~ s(x, id, k=8) + ti(x, exposure, k=3)"},
        {"formula": "amount ~ x + (1 | g) | site"},
    ],
    ids=["hurdle", "surfaces", "effects"],
)
def test_two_parts_surfaces_and_effects(rows, params):
    model, expected = (GAM if "s(" in params["formula"] else GLM)(**params, **ON_SPARK).fit(rows), on_arrow(**params)
    (prediction,) = columns(model.transform(rows), "prediction")
    np.testing.assert_allclose(prediction, support.predict(expected, FRAME), atol=1e-5)
