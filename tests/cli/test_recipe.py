"""What the command derived is part of the model, wherever that goes."""

import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sparkglm import GLMModel, Scorer, store
from sparkglm.cli import main
from sparkglm.cli.session import setting
from sparkglm.errors import DataError, DataWarning
from sparkglm.ml.recipe import TIME_ZONE, apply_recipe
from sparkglm.ml.stages import load_model
from sparkglm.model.recipe import Recipe
from tests.support import fit

#: Saved by the first release, with recipe/. Zone 01 has 1 claim in 4 years, and zone 10 has 6 in 3.
RELEASED = Path(__file__).with_name("saved") / "1" / "derived"
DERIVED = {"zone": "substr(code, 1, 2)", "months": "months / 12"}


@pytest.fixture(scope="module")
def path(spark, tmp_path_factory):
    """y = 1 + 2 x / 1000 + 3 month, exactly, in a file of 107 columns."""
    folder = tmp_path_factory.mktemp("derived")
    rows = "y,x,sold,${note}\n6,1000,31/01/2024,a\n11,2000,01/02/2024,b\n18,4000,15/03/2024,c\n14,5000,02/01/2024,d\n"
    lines = (rows + "7,-999,02/01/2024,e").splitlines()
    unused = "".join(f",c{at}" for at in range(103))
    (folder / "rows.csv").write_text("".join(f"{line}{unused}\n" for line in lines))
    flags = ["--derive", "x=x / 1000", "--derive", "m=month(sold)", "--na=-999", "--output", str(folder / "model")]
    flags += ["--report", str(folder / "report.html")]
    assert main(["fit", "--data", str(folder / "rows.csv"), "--formula", "y ~ x + m", *flags]) == 0
    return folder / "model"


def test_the_recipe_is_in_the_one_checked_save(path):
    assert {entry.name for entry in path.iterdir()} == {"metadata", "sparkglm-0"}


def test_a_model_that_python_loaded_and_saved_scores_the_same(run, refusal, path):
    GLMModel.load(path).copy().withCoefficients({"m": 30}).save(Path("again").resolve())
    Path("new.csv").write_text("x,sold,${note}\n3000,03/04/2024,a\n")
    arguments = ("score", "--model", "again", "--data", "new.csv", "--output", "scores.csv")
    Path("scores.csv").write_text("id,prediction\n1,mine\n")
    assert "--overwrite" in refusal(*arguments)
    assert "overlaps the input" in refusal(*arguments[:-1], "new.csv", "--overwrite")
    assert run(*arguments, "--overwrite").code == 0
    assert pd.read_csv("scores.csv").loc[0, ["${note}", "prediction"]].tolist() == ["a", pytest.approx(1 + 6 + 120)]
    Path("new.csv").write_text("x,sold\n3000,45321\n")
    assert '"sold" should hold dates' in refusal(*arguments, "--overwrite")
    Path("new.csv").write_text("x,sold\n1.858,2024-01-01\n")
    assert '"1.858" in "x"' in refusal(*arguments, "--overwrite")


def test_transform_derives_each_column_once(spark, path):
    model = load_model(str(path))
    rows = spark.sql("VALUES (19., 3000, DATE'2024-04-03'), (1., -999, DATE'2024-04-03') AS rows(y, x, sold)")
    with pytest.warns(DataWarning, match='replaces "x" with x / 1000'):
        scored = model.transform(rows)
    assert [row.prediction for row in scored.collect()] == [pytest.approx(19), None]
    assert model.transform(scored.drop("prediction")).first().prediction == pytest.approx(19)
    with pytest.raises(DataError, match=r'derives "m" \(month\(sold\)\)'):
        model.transform(scored.select("x"))


def test_scoring_uses_the_time_zone_and_the_sizes_of_the_fit(run, refusal, spark):
    """y = hour + w / 1000, exactly, with the hour in UTC."""
    times = pd.to_datetime([3600, 7200, 10800, 18000], unit="s", utc=True).as_unit("us")
    pd.DataFrame({"t": times, "w": [1000.0, 3000, 2000, 1500], "y": [2, 5, 5, 6.5]}).to_parquet("rows.parquet")
    flags = ("--derive", "h=hour(t)", "--formula", "y ~ h + I(w / 1000)", "--conf", f"{TIME_ZONE}=UTC")
    assert run("fit", "--data", "rows.parquet", *flags, "--output", "model").code == 0
    scoring = ("score", "--model", "model", "--output", "scores", "--data")
    with setting(spark, TIME_ZONE, "Asia/Tokyo"):
        assert "time zone" not in run(*scoring, "rows.parquet").err
        assert list(pd.read_parquet("scores").prediction) == pytest.approx([2, 5, 5, 6.5])
        assert spark.conf.get(TIME_ZONE) == "Asia/Tokyo"
        with pytest.warns(DataWarning, match="h.* time zone, which was UTC at the fit and is Asia/Tokyo now"):
            load_model("model").transform(spark.sql("SELECT timestamp_seconds(0) AS t, 1d AS w"))
    Path("new.csv").write_text("t,w\n2024-01-01 09:00,1.858\n")
    assert "the fit had numbers of about 1875" in refusal(*scoring, "new.csv")


def test_a_column_that_another_model_derived_is_computed_again(spark):
    def derived(*recipes):
        rows = spark.sql("SELECT 12 AS x")
        for recipe in recipes:
            rows = apply_recipe(rows, recipe, ["h"], labelled=False)
        return rows.first().h

    assert derived(Recipe({"h": "x"}), Recipe({"h": "x / 24"})) == 0.5
    assert derived(Recipe({"u": "2 * x", "h": "u + 1"}), Recipe({"u": "3 * x", "h": "u + 1"})) == 37
    assert derived(Recipe({"h": "x"}), Recipe({"h": "x"}, na=("12",))) is None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        with pytest.raises(DataError, match=r'needs the original "x".*x = x / 2'):
            derived(Recipe({"x": "x / 2", "h": "x"}, replaces=("x",)), Recipe({"h": "x"}))


def test_an_export_refuses_a_replaced_column(path):
    model = load_model(str(path))
    for export in (model.toJSON, model.toSQL):
        with pytest.raises(DataError, match='replaces the column "x" with x / 1000'):
            export()


def test_a_point_of_the_path_keeps_the_recipe():
    model = fit(pd.DataFrame({"y": [1.0, 2, 4, 3], "x": [0.0, 1, 2, 3]}), formula="y ~ x", lambdas=[0.2, 0.1])
    model._fitted = replace(model._fitted, recipe=Recipe({"x": "log(z)"}))
    assert model.at(0.15)._fitted.recipe == Recipe({"x": "log(z)"})


def test_a_released_model_takes_its_side_file_along(run, spark):
    GLMModel.load(RELEASED).save(Path("again").resolve())
    assert load_model("again")._fitted.recipe.derive == DERIVED
    Path("new.csv").write_text("code,months\n01z,6\n10z,18\n10z,lost\n")
    assert run("score", "--model", "again", "--data", "new.csv", "--output", "scores.csv").code == 0
    np.testing.assert_allclose(pd.read_csv("scores.csv").prediction, [1 / 8, 3, np.nan], rtol=1e-6)


def test_a_program_still_derives_the_columns_of_a_released_model(spark):
    model = load_model(str(RELEASED))
    with pytest.warns(DataWarning, match="months = months / 12"):
        assert model.transform(spark.sql("SELECT '10' AS zone, 1.5 AS months")).first().prediction == pytest.approx(3)
    with pytest.warns(DataWarning, match="months = months / 12"):
        assert Scorer.fromJSON(model.toJSON()).predict({"zone": "10", "months": 1.5}) == pytest.approx(3)


def test_a_side_file_does_not_outlive_its_model(tmp_path):
    shutil.copytree(RELEASED, tmp_path / "model")
    model = fit(pd.DataFrame({"y": [1.0, 2, 4], "months": [0.0, 1, 2]}), formula="y ~ months")
    store.write_local(model._to_saved(), tmp_path / "model", overwrite=True)
    assert load_model(str(tmp_path / "model"))._fitted.recipe is None


def test_a_report_on_107_columns(path):
    assert '<img alt="coefficients"' in path.with_name("report.html").read_text()
    np.testing.assert_allclose(load_model(str(path)).coefficients, [2, 3])


def test_a_long_code_for_a_missing_value_is_named_in_full():
    with pytest.warns(DataWarning, match="Supply 9999999 as a missing value"):
        Recipe(na=("9999999",)).check_without_spark([])
