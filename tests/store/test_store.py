import dataclasses
import json
import math
import shutil
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sparkglm import store
from sparkglm.errors import ModelFileError, SparkGLMWarning
from sparkglm.store import LocalFolder, Saved, read_local, write_local

TEXTS = ["", "\"'\\", "a\nb\r\n", "crème 雪 🙂", "\u2028", "\x00", "\ud800", "NaN", "$float"]


def stage(uid="old", **fields):
    return dataclasses.replace(Saved("sparkglm.GLMModel", uid, {}, {}, None, {"x": np.arange(900.0)}), **fields)


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def refused(match, action, *args):
    with pytest.raises(ModelFileError, match=match) as caught:
        action(*args)
    assert len(str(caught.value).splitlines()) == 1


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model"


@pytest.fixture
def small_files(monkeypatch):
    monkeypatch.setattr(store.slots, "_CHUNK_BYTES", 1000)
    monkeypatch.setattr(store.slots, "_CHUNKS_PER_FILE", 4)


def test_any_json_data_comes_back_from_strict_json(path):
    data = {
        "texts": TEXTS,
        "keys": dict.fromkeys(TEXTS, 1),
        "numbers": [math.inf, -math.inf, math.nan, -0.0, 5e-324, 0.1 + 0.2, 2**70, 1, 1.0, True, None],
        "like our tags": [{"$float": "inf"}, {"$dict": [[1, 2]]}],
        "other keys": {1: "a", "1": "b", None: "c", math.inf: {}},
    }
    write_local(stage(params=data, default_params={"d": data}, state=data), path)
    back = read_local(path)
    # repr tells 1 from 1.0 and 0.0 from -0.0, and finds NaN equal to itself.
    assert repr(back.state) == repr(back.params) == repr(back.default_params["d"]) == repr(data)

    (line,) = (path / "metadata" / "part-00000.txt").read_text().splitlines()
    assert json.loads(line, parse_constant=pytest.fail)["sparkglm"]["formatVersion"] == 2
    (state,) = [row["bytes"] for row in pq.read_table(path / "sparkglm-0").to_pylist() if row["entry"] == "state"]
    assert json.loads(state, parse_constant=pytest.fail)["texts"] == TEXTS


def test_numpy_values_and_tuples_become_plain_data(path):
    write_local(stage(params={"a": (np.int32(1), np.float32("inf"), np.bool_(True), np.array([0.5]))}), path)
    assert repr(read_local(path).params) == "{'a': [1, inf, True, [0.5]]}"


def test_arrays_come_back_bit_for_bit(path, small_files):
    bits = np.random.default_rng(0).integers(-(2**63), 2**63 - 1, (40, 30, 2))
    arrays = {
        "ints": bits,
        "floats": bits.view(np.float64),
        "NaN payloads and -0": np.array([0x7FF0000000000001, -1, -(2**63)]).view(np.float64),
        "transposed": bits.T,
        "strided": bits.ravel()[::3],
        "scalar": np.array(2.5),
        "": np.empty((0, 3)),
        "state": np.empty(0, np.int64),
    }
    write_local(stage(arrays=arrays), path)
    back = read_local(path).arrays
    assert list(back) == list(arrays)
    for name, array in arrays.items():
        assert (back[name].dtype, back[name].shape, back[name].tobytes()) == (array.dtype, array.shape, array.tobytes())
        assert back[name].flags.writeable


def test_many_levels(path):
    state = {"levels": [f"é{index}\n" for index in range(100_000)]}
    write_local(stage(state=state), path)
    assert read_local(path).state == state


def test_reading_imports_no_pyspark(path):
    write_local(stage(), path)
    code = "import sys; sys.modules['pyspark'] = None; import sparkglm.store as s; print(s.read_local(sys.argv[1]).uid)"
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "old\n"


@pytest.mark.parametrize(
    ("fields", "match"),
    [
        ({"params": {"family": [object()]}}, 'Param "family" holds a object'),
        ({"state": {(1, 2): 3}}, "tuple as a key"),
        ({"arrays": {"x": np.zeros(2, np.float32)}}, "'x' is float32"),
    ],
)
def test_what_cannot_be_saved_is_refused_before_any_write(path, fields, match):
    refused(match, write_local, stage(**fields), path)
    assert not path.exists()


def test_paths_that_hold_no_model(path):
    refused("does not exist", read_local, path)
    write_local(stage(), path / "inner")
    refused("not a saved sparkglm model", read_local, path)
    refused("not a saved sparkglm model", read_local, path / "inner" / "metadata" / "part-00000.txt")
    refused("name of a folder", write_local, stage(), "", True)
    refused("is a URL", read_local, path.as_uri())
    refused("Cannot write", write_local, stage(), path / "inner" / "metadata" / "part-00000.txt" / "below")


def test_newer_format_is_neither_read_nor_replaced(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(store.slots, "FORMAT_VERSION", 99)
        write_local(stage(), path)
    refused("format version 99.*Upgrade", read_local, path)
    refused("format version 99", write_local, stage(), path, True)


@pytest.mark.parametrize("keep", [None, 0, 0.5])
def test_each_missing_or_truncated_file_is_found(path, small_files, keep):
    write_local(stage(), path)
    write_local(stage("new"), path, overwrite=True)
    files = contents(path / "metadata") | contents(path / "sparkglm-1")
    assert len(files) == 4
    for file, content in files.items():
        if keep is None:
            file.unlink()
        else:
            file.write_bytes(content[: int(len(content) * keep)])
        refused("is damaged", read_local, path)
        file.write_bytes(content)
    assert read_local(path).uid == "new"


def test_changed_number_or_param_is_found(path):
    write_local(stage(params={"regParam": 0.25}), path)
    manifest = path / "metadata" / "part-00000.txt"
    line = manifest.read_text()
    manifest.write_text(line.replace("0.25", "0.75"))
    refused("does not match", read_local, path)
    manifest.write_text(line)

    file = path / "sparkglm-0" / "part-00000.parquet"
    rows = pq.read_table(file).to_pylist()
    rows[-1]["bytes"] = b"\x01" + rows[-1]["bytes"][1:]
    pq.write_table(pa.Table.from_pylist(rows), file)
    refused("checksum", read_local, path)


def test_overwrite_replaces_an_empty_folder_a_model_and_a_damaged_model(path):
    path.mkdir()
    refused("already exists", write_local, stage(), path)
    write_local(stage("first"), path, overwrite=True)
    (path / "notes.txt").write_text("mine")
    refused("already exists", write_local, stage(), path)
    for uid, idle in [("second", "sparkglm-0"), ("third", "sparkglm-1")]:
        write_local(stage(uid), path, overwrite=True)
        assert read_local(path).uid == uid
        assert pq.read_table(path / idle).num_rows == 0
    shutil.rmtree(path / "metadata")
    write_local(stage("fourth"), path, overwrite=True)
    assert read_local(path).uid == "fourth"
    assert (path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("", "a file"),
        ("sales.csv", "a,b"),
        ("deep/er/empty", ""),
        ("metadata", "a file"),
        ("metadata/_hidden", "x"),
        ("metadata/part-00000", "[1]"),
        ("metadata/part-00000", '{"class": "org.apache.spark.ml.PipelineModel"}'),
    ],
)
def test_overwrite_leaves_what_is_not_ours(path, name, text):
    (path / name).parent.mkdir(parents=True, exist_ok=True)
    (path / name).write_text(text)
    before = contents(path.parent)
    refused("not a saved sparkglm model", write_local, stage(), path, True)
    assert contents(path.parent) == before


class FailingFolder(LocalFolder):
    """Does `writes` writes, then leaves half a file and fails."""

    def __init__(self, path, writes):
        super().__init__(path)
        self.writes = writes

    def _write(self, part, suffix, content, append):
        self.writes -= 1
        super()._write(part, suffix, content if self.writes >= 0 else content[: len(content) // 2], append)
        if self.writes < 0:
            raise ModelFileError("The disk is full.")


@pytest.mark.filterwarnings("ignore:The last save")
@pytest.mark.parametrize("first", range(4))
@pytest.mark.parametrize("second", range(4))
def test_earlier_model_survives_two_failed_saves_in_a_row(path, small_files, first, second):
    write_local(stage(), path)
    for writes in (first, second):
        refused("disk is full", store.write, stage("failed"), FailingFolder(path, writes), True)
        assert read_local(path).uid == "old"
    write_local(stage("new"), path, overwrite=True)
    assert read_local(path).uid == "new"


def test_falling_back_warns(path):
    write_local(stage("oldest"), path)
    write_local(stage(), path, overwrite=True)
    refused("disk is full", store.write, stage("failed"), FailingFolder(path, 1), True)
    with pytest.warns(SparkGLMWarning, match="did not finish"):
        assert read_local(path).uid == "old"


def test_failure_to_free_the_earlier_slot_does_not_fail_the_save(path):
    write_local(stage(), path)
    with pytest.warns(SparkGLMWarning, match="The model is saved"):
        store.write(stage("new"), FailingFolder(path, 2), True)
    assert read_local(path).uid == "new"
