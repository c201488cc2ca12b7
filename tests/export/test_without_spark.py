import json

import numpy as np
import pyarrow.parquet as pq

from sparkglm import Scorer, store
from tests.export.models import NEW, PARAMS, model_of

SCORE = """
import json, pathlib, sparkglm
import pyarrow.parquet as pq

rows = pq.read_table("rows.parquet")
scorers = {path.stem: sparkglm.Scorer.fromJSON(path.read_text()) for path in pathlib.Path().glob("*.json")}
print(json.dumps({name: scorer.predict(rows).tolist() for name, scorer in scorers.items()}))
assert "numba" not in sys.modules and "tqdm" not in sys.modules, "A logged model does not require these."
"""
SHOW = """
from sparkglm.cli import main

assert main(["show", "model"]) == 0
print("=====")
assert main(["show", "model", "--json"]) == 0
assert main(["show", "absent"]) == 1
"""


def test_every_model_is_scored(without_spark, tmp_path):
    pq.write_table(NEW, tmp_path / "rows.parquet")
    for name in PARAMS:
        (tmp_path / f"{name}.json").write_text(model_of(name).toJSON())
    got = json.loads(without_spark(SCORE))
    for name in PARAMS:
        np.testing.assert_allclose(got[name], Scorer.fromJSON(model_of(name).toJSON()).predict(NEW), rtol=1e-13)


def test_show_prints_the_summary(without_spark, tmp_path):
    model = model_of("smooths")
    store.write_local(model._to_saved(), tmp_path / "model")
    text, data = without_spark(SHOW).split("\n=====\n")
    assert text == str(model.summary)
    assert json.loads(data) == model.summary.toDict()
