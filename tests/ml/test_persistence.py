import dataclasses
import math
import shutil
import sys
import types

import numpy as np
import pytest
from pyspark.ml import Estimator, Model, Pipeline, PipelineModel
from pyspark.ml.evaluation import Evaluator
from pyspark.ml.feature import SQLTransformer
from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.tuning import CrossValidator, CrossValidatorModel
from pyspark.sql import functions as F

import sparkglm
from sparkglm import store
from sparkglm.errors import ModelFileError, SparkGLMWarning
from sparkglm.ml.persistence import Persistent
from sparkglm.spark.files import SparkFolder

TEXTS = ["", "\"'\\", "a\nb\r\n", "crème 雪", "\u2028"]


class ShiftParams(Params):
    shift = Param(Params._dummy(), "shift", "added to the mean", TypeConverters.toFloat)
    extra = Param(Params._dummy(), "extra", "any JSON data")

    def __init__(self):
        super().__init__()
        self._setDefault(shift=0.0)


class Mean(Estimator, ShiftParams, Persistent):
    __module__ = "sparkglm.ml.stand_ins"

    def _fit(self, dataset):
        mean = dataset.agg(F.avg("y")).first()[0]
        return self._copyValues(MeanModel(np.array([mean + self.getOrDefault("shift")])))


class MeanModel(Model, ShiftParams, Persistent):
    __module__ = "sparkglm.ml.stand_ins"

    def __init__(self, values, levels=TEXTS):
        super().__init__()
        self.values, self.levels = values, levels

    def _transform(self, dataset):
        return dataset.withColumn("prediction", F.lit(float(self.values[0])))

    def _state(self):
        return {"levels": self.levels}, {"values": self.values}

    @classmethod
    def _from_state(cls, state, arrays):
        return cls(arrays["values"], state["levels"])


class Closeness(Evaluator, Persistent):
    __module__ = "users_module"

    def _evaluate(self, dataset):
        return -dataset.agg(F.avg(F.abs(F.col("y") - F.col("prediction")))).first()[0]


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    for stage in (Mean, MeanModel):
        monkeypatch.setitem(vars(sparkglm), stage.__name__, stage)
    monkeypatch.setitem(sys.modules, "users_module", types.SimpleNamespace(Closeness=Closeness))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model"


def model(value=1.0):
    return MeanModel(np.array([value]))


def refused(match, action, *args):
    with pytest.raises(ModelFileError, match=match) as caught:
        action(*args)
    message = str(caught.value)
    assert len(message.splitlines()) == 1
    assert "java." not in message
    assert caught.value.__context__ is None or caught.value.__suppress_context__


def test_uid_params_and_defaults_are_restored_without_spark(path):
    stage = Mean()._setDefault(shift=math.inf)._set(extra=None)
    store.write_local(stage._to_saved(), path)
    back = Mean._from_saved(store.read_local(path))
    assert back.uid == back.shift.parent == stage.uid
    assert back.extractParamMap() == {stage.shift: math.inf, stage.extra: None}
    assert back.isSet("extra")
    assert not back.isSet("shift")


def test_a_param_that_was_cleared_stays_cleared():
    class Shifted(Mean):
        def __init__(self):
            super().__init__()
            self._set(shift=5.0)

    stage = Shifted()
    stage.clear(stage.shift)
    assert Shifted._from_saved(stage._to_saved()).getOrDefault("shift") == 0.0


def test_our_classes_get_the_public_path_and_a_subclass_keeps_its_own():
    subclass = type("Mine", (Mean,), {"__module__": "sparkglm_addon.stages"})
    assert Mean()._to_saved().class_name == "sparkglm.Mean"
    assert subclass()._to_saved().class_name == "sparkglm_addon.stages.Mine"


def test_wrong_class_and_unknown_param():
    refused(r"holds a sparkglm.MeanModel.*Use MeanModel.load", Mean._from_saved, model()._to_saved())
    refused('lacks: "novel"', Mean._from_saved, dataclasses.replace(Mean()._to_saved(), params={"novel": 1}))


def test_each_route_reads_and_replaces_what_the_other_wrote(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(store.slots, "_CHUNK_BYTES", 1000)
    monkeypatch.setattr(store.slots, "_CHUNKS_PER_FILE", 8)
    path = tmp_path / "é [1] {a,b} 100%20 *?#+"
    values = np.random.default_rng(0).integers(-(2**63), 2**63 - 1, (50, 20)).view(np.float64)
    extra = {"texts": TEXTS, "limits": [-math.inf, math.nan]}
    stage = MeanModel(values)._set(extra=extra, shift=math.inf)
    conf = spark.sql("SET").collect()

    def check(back):
        assert (back.uid, back.levels, back.getOrDefault("shift")) == (stage.uid, TEXTS, math.inf)
        assert repr(back.getOrDefault("extra")) == repr(extra)
        assert (back.values.shape, back.values.tobytes()) == (values.shape, values.tobytes())

    stage.save(path)
    check(MeanModel._from_saved(store.read_local(path)))
    check(MeanModel.load(path))
    store.write_local(stage._to_saved(), path, overwrite=True)
    check(MeanModel.load(f"file:{path}/"))
    model(7.0).write().overwrite().save(str(path))
    assert store.read_local(path).arrays["values"].tolist() == [7.0]
    assert spark.sql("SET").collect() == conf


def test_pipeline_and_its_model(spark, tmp_path):
    data = spark.range(5)
    pipeline = Pipeline(stages=[SQLTransformer(statement="SELECT id * 2 AS y FROM __THIS__"), Mean()._set(shift=0.5)])
    pipeline.save(str(tmp_path / "pipeline"))
    Pipeline.load(str(tmp_path / "pipeline")).fit(data).save(str(tmp_path / "fitted"))
    assert PipelineModel.load(str(tmp_path / "fitted")).transform(data).first().prediction == 4.5


def test_cross_validator_and_its_model(spark, tmp_path):
    data = spark.range(20, numPartitions=1).select(F.lit(3.0).alias("y"))
    mean = Mean()
    grid = [{mean.shift: 2.0}, {mean.shift: 0.25}]
    validator = CrossValidator(estimator=mean, estimatorParamMaps=grid, evaluator=Closeness(), numFolds=2, seed=1)
    validator.save(str(tmp_path / "validator"))
    CrossValidator.load(str(tmp_path / "validator")).fit(data).save(str(tmp_path / "fitted"))
    back = CrossValidatorModel.load(str(tmp_path / "fitted"))
    assert back.avgMetrics == [-2.0, -0.25]
    assert back.bestModel.values.tolist() == [3.25]


def test_paths_that_are_absent_taken_or_not_ours(spark, tmp_path, path):
    refused("does not exist", MeanModel.load, path)
    path.mkdir()
    refused("not a saved sparkglm model", MeanModel.load, path)
    refused("already exists", model().save, path)
    model().write().overwrite().save(path)
    refused("already exists", model().save, path)
    refused("Use MeanModel.load", Mean.load, path)

    file = tmp_path / "other" / "empty.csv"
    file.parent.mkdir()
    file.touch()
    SQLTransformer(statement="SELECT 1").save(str(tmp_path / "mllib"))
    before = sorted(tmp_path.rglob("*"))
    for foreign in (file, file.parent, tmp_path, tmp_path / "mllib"):
        refused("not a saved sparkglm model", model().write().overwrite().save, foreign)
        refused("not a saved sparkglm model", MeanModel.load, foreign)
    refused("Spark cannot write.*empty.csv", model().save, file / "below")
    refused("Spark cannot read.*nosuchscheme", MeanModel.load, "nosuchscheme:/model")
    assert sorted(tmp_path.rglob("*")) == before


def test_damaged_files(spark, path):
    model().save(path)
    for file in sorted(path.glob("*/part-*")):
        content = file.read_bytes()
        for damaged in (content[:100], b""):
            file.write_bytes(damaged)
            refused("is damaged", MeanModel.load, path)
        file.unlink()
        refused("is damaged", MeanModel.load, path)
        file.write_bytes(content)
    assert MeanModel.load(path).values.tolist() == [1.0]


def test_newer_format(spark, path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(store.slots, "FORMAT_VERSION", 99)
        store.write_local(model()._to_saved(), path)
    refused("format version 99", MeanModel.load, path)


@pytest.mark.parametrize("column", ["bytes", "value"], ids=["in the data", "in the metadata"])
def test_a_spark_job_that_fails_leaves_the_earlier_model(spark, path, monkeypatch, recwarn, column):
    store.write_local(model(1.0)._to_saved(), path)
    frame = SparkFolder._frame

    def failing(self, table):
        if column in table.column_names:
            return spark.range(1, numPartitions=1).select(F.raise_error("disk full").cast("string").alias(column))
        return frame(self, table)

    with monkeypatch.context() as patch:
        patch.setattr(SparkFolder, "_frame", failing)
        refused("Spark cannot write.*disk full", model(2.0).write().overwrite().save, path)
    assert MeanModel.load(path).values.tolist() == [1.0]
    assert any(warning.category is SparkGLMWarning for warning in recwarn) == (column == "value")

    model(3.0).write().overwrite().save(path)
    moved = shutil.move(path, path.with_name("moved"))
    assert MeanModel.load(moved).values.tolist() == [3.0]
