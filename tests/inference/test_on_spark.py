import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparkglm import GLM, DataError, GLMModel
from sparkglm.inference import robust
from tests.inference.models import claims
from tests.support import assert_same_fit, diagnose, fit, table

ROWS = claims(1500, 60)
MODEL = {"formula": "y ~ z + x + h + g", "family": "poisson"}


@pytest.fixture(scope="module")
def rows(spark):
    return spark.createDataFrame(ROWS).repartition(3)


def test_clusters_meet_across_partitions(rows, monkeypatch):
    monkeypatch.setattr(robust, "GATHERED", 5000)
    params = {**MODEL, "formula": "y ~ x + h", "covariance": "cluster", "clusterCol": "g"}
    assert_same_fit(GLM(driverRows=0, **params).fit(rows), fit(ROWS, **params))
    with pytest.raises(DataError, match='cluster "c" is missing'):
        GLM(**{**params, "clusterCol": "c"}).fit(rows.selectExpr("*", "IF(z > 2, double('nan'), w) AS c"))


def test_absorb_selection_and_diagnostics_survive_saving(spark, rows, tmp_path):
    params = {**MODEL, "absorb": "g", "selection": "backward", "selectionCriterion": "BIC"}
    GLM(driverRows=0, **params).fit(rows).save(str(tmp_path / "model"))
    model, local = GLMModel.load(str(tmp_path / "model")), fit(ROWS, **params)
    assert_same_fit(model, local)
    assert list(model.selectionSteps().term[1:]) == ["z"]
    assert model.levelCounts().equals(local.levelCounts())
    assert model.looScore(rows) == pytest.approx(local.looScore(table(ROWS)))

    new = ROWS.head(5).assign(y=[1.0, 2.0, np.nan, 0.0, 3.0], x=[np.nan, 4, 5, 6, 7])
    got, want = model.diagnose(spark.createDataFrame(new)), diagnose(local, new)
    assert got.columns == [*new, *want, "prediction"]
    assert_allclose(got.toPandas()[list(want)].astype(float), want, rtol=1e-6)
    assert got.where("leverage IS NULL").count() == 2
