import csv
import re

import numpy as np
import pandas as pd
import pytest

from sparkglm import DataWarning, ParamError, SparkGLMError
from sparkglm.export.spreadsheet import write_csv
from tests.export.models import LEVELS, ODD, ODD_NAME, TRAINING, model_of
from tests.support import fit, predict, table

ROWS = TRAINING.drop_columns(["v", "shift"]).to_pandas()


def rate(formula, rows=ROWS, **params):
    return fit(rows, formula=formula, **{"family": "poisson", **params})


def test_one_factor_has_the_closed_form():
    """Each level's rate is its claims over its exposure, and the variance of a log count is 1 / count."""
    got = rate("count ~ g + offset(log(e))", referenceLevels={"g": "b"}).ratingTable(table(ROWS), level=0.9)
    sums = ROWS.groupby("g")[["count", "e"]].sum().loc[["b", "a", "c"]]
    claims, rates = sums["count"].to_numpy(), (sums["count"] / sums["e"]).to_numpy()
    relativities = np.r_[rates[0], rates / rates[0]]
    margins = 1.6448536269514722 * np.sqrt(np.r_[1 / claims[0], 0, 1 / claims[0] + 1 / claims[1:]])
    assert list(got.columns) == ["term", "level", "relativity", "lower", "upper", "exposure"]
    assert got[["term", "level"]].to_numpy().tolist() == [["(Base rate)", ""], ["g", "b"], ["g", "a"], ["g", "c"]]
    np.testing.assert_allclose(got["relativity"], relativities, rtol=1e-6)
    np.testing.assert_allclose(got["lower"], relativities / np.exp(margins), rtol=1e-6)
    np.testing.assert_allclose(got["upper"], relativities * np.exp(margins), rtol=1e-6)
    np.testing.assert_allclose(got["exposure"], [ROWS["e"].sum(), *sums["e"]])


@pytest.mark.parametrize(
    ("intercept", "params"),
    [("", {}), ("- 1", {}), ("", {"regParam": 0.01, "nFolds": 2}), ("", {"absorb": ODD_NAME})],
    ids=["plain", "no intercept", "ridge", "absorbed"],
)
def test_the_rows_that_apply_multiply_to_the_prediction(intercept, params):
    model = rate(f"count ~ g * flag + x + g:z + {ODD} + offset(log(e)) {intercept}", **params)
    got = model.ratingTable(table(ROWS)).set_index(["term", "level"]).sort_index()
    factor, flag = got["relativity"], ROWS["flag"].astype(str).str.upper()
    cells = {"g": ROWS["g"], "flag": flag, "g:flag": ROWS["g"] + ":" + flag, ODD_NAME: ROWS[ODD_NAME]}
    product = ROWS["e"] * factor["(Base rate)", ""] * factor["x", "per unit"] ** ROWS["x"]
    product *= (ROWS["g"] + ":per unit").map(factor["g:z"]) ** ROWS["z"]
    for term, levels in cells.items():
        product *= levels.map(factor[term])
        np.testing.assert_allclose(got["exposure"][term], ROWS["e"].groupby(levels).sum()[factor[term].index])
    np.testing.assert_allclose(product, predict(model, ROWS), rtol=1e-12)
    assert np.isnan(got.loc[("x", "per unit"), "lower"]) == ("regParam" in params)


def test_without_an_offset_exposure_is_weight_and_intervals_are_the_coefficients():
    rows = ROWS.assign(x=ROWS["x"].mask(ROWS.index < 30), twice=2 * ROWS["z"])
    with pytest.warns(DataWarning):
        model = rate("cost ~ g + x + z + twice", rows, family="gamma", link="log", weightCol="e", frequencyCol="select")
    with pytest.warns(DataWarning, match="Skipped 26"):
        got, kept = model.ratingTable(table(rows)), rows.dropna()
    np.testing.assert_allclose(got["exposure"][1:4], (kept["e"] * kept["select"]).groupby(kept["g"]).sum())
    want = np.exp(model.coefTable()[["estimate", "lower", "upper"]]).fillna({"estimate": 1})
    np.testing.assert_allclose(got.drop(1)[["relativity", "lower", "upper"]], want)
    assert model.ratingTable()["exposure"].isna().all()


@pytest.mark.parametrize("formula", ["count ~ g + offset(log(e))", "count ~ offset(log(e))"])
def test_validation_rows_are_no_part_of_the_training_exposure(formula):
    rows = ROWS.assign(held=ROWS.index % 3 == 0)
    model, kept = rate(formula, rows, validationIndicatorCol="held"), rows[~rows["held"]]
    model._training_rows = table(rows)
    got = model.ratingTable()["exposure"]
    np.testing.assert_allclose(got, [kept["e"].sum(), *kept.groupby("g")["e"].sum()][: len(got)])
    assert model.ratingTable(table(rows))["exposure"][0] == pytest.approx(rows["e"].sum())


def test_smooths_are_listed_at_given_values_or_at_their_knots():
    model = rate("count ~ g + s(z, k=4, by=g, sp=1) + s(flag, bs='re', sp=1)", estimator="GAM")
    factor = model.ratingTable(at={"z": [1, 2.5]}).set_index(["term", "level"])["relativity"]
    for g, z in (("a", 1), ("c", 2.5), ("b", 1)):
        product = factor["(Base rate)", ""] * factor["g", g] * factor["s(z):g", f"{z}:{g}"] * factor["s(flag)", "TRUE"]
        assert product == pytest.approx(predict(model, {"g": [g], "z": [z], "flag": [True]})[0], rel=1e-12)
    got = model.ratingTable(table(ROWS)).set_index("term")
    assert [float(at.partition(":")[0]) for at in got["level"]["s(z):g"]] == model.smoothKnots()["s(z):g"]["z"] * 3
    assert got["exposure"]["s(flag)"].tolist() == ROWS.groupby("flag").size().tolist()
    np.testing.assert_allclose(got["upper"]["s(flag)"], np.exp(model.partialEffect("s(flag)")["upper"]))
    with pytest.raises(ParamError, match='at names "x", which no smooth'):
        model.ratingTable(at={"x": [1]})


@pytest.mark.parametrize("name", ["logit", "multinomial", "cox"])
def test_other_links_are_refused(name):
    with pytest.raises(SparkGLMError, match="needs a mean that is a product"):
        model_of(name).ratingTable()


def text_of(cell):
    """The value of a formula that only joins text. Any other formula fails."""
    piece = r'"((?:[^"\n]|""){1,255})"|CHAR\((\d+)\)'
    assert not cell or re.fullmatch(f"=(?:{piece})(?:&(?:{piece}))*", cell), cell
    return "".join(chr(int(code)) if code else text.replace('""', '"') for text, code in re.findall(piece, cell))


def test_csv_keeps_text_as_text_and_every_digit(tmp_path):
    path = tmp_path / "rates.csv"
    want = rate(f"count ~ {ODD}").ratingTable(csv=path)
    assert path.read_bytes().startswith(b"\xef\xbb\xbfterm,level,")
    assert '"=""01"""' in path.read_text("utf-8-sig")
    with path.open(encoding="utf-8-sig", newline="") as file:
        _, *rows = csv.reader(file)
    assert [text_of(row[1]) for row in rows] == ["", *sorted(LEVELS)]
    assert [text_of(row[0]) for row in rows] == want["term"].tolist()
    assert [float(row[2]) for row in rows] == want["relativity"].tolist()
    assert {row[5] for row in rows} == {""}


def test_csv_of_long_text_and_of_text_that_would_close_its_quotes(tmp_path):
    texts = ['"' * 300, "x" * 1000, '"&A1&"', "1-2", "\t@SUM(A1)\r\n"]
    write_csv(pd.DataFrame({"level": texts}), tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [text_of(cell) for (cell,) in list(csv.reader(file))[1:]] == texts


def test_a_file_is_replaced_only_when_asked(tmp_path):
    path, model = tmp_path / "rates.csv", rate("count ~ g")
    path.write_text("mine")
    with pytest.raises(ParamError, match=r"exists.*overwrite=True"):
        model.ratingTable(csv=path)
    assert path.read_text() == "mine"
    rows = len(model.ratingTable(csv=path, overwrite=True))
    assert len(pd.read_csv(path)) == rows
