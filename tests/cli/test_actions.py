import csv
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from sparkglm import GLM
from sparkglm.cli import main

# Zone 01 has 1 claim in 4 years and zone 10 has 6 in 3, once the test row is left out. The fit is the two rates.
POLICIES = "claims,code,months,test\n0,01a,12,false\n1,01b,36,false\n2,10a,12,false\n4,10b,24,false\n99,10a,1,true\n"
JOB = """\ufeff
data = "{folder}/policies.csv"
where = "NOT test"
formula = "n ~ zone + offset(log(months))"
family = "poisson"
output = "{folder}/model"
[derive]
n = "claims"
zone = "substr(code, 1, 2)"
months = "months / 12"
"""
RATES = {"(Intercept)": math.log(1 / 4), "zone=10": math.log(8)}


@pytest.fixture(scope="module")
def fitted(spark, tmp_path_factory):
    """A folder with policies.csv, job.toml and the model that they give. policies.parquet is quicker to read."""
    folder = tmp_path_factory.mktemp("fitted")
    (folder / "policies.csv").write_text(POLICIES)
    pd.read_csv(folder / "policies.csv").to_parquet(folder / "policies.parquet")
    (folder / "job.toml").write_bytes(JOB.format(folder=folder.as_posix()).encode())
    assert main(["fit", str(folder / "job.toml")]) == 0
    return folder


@pytest.fixture(scope="module")
def classifier(spark, tmp_path_factory):
    """Saved from Python. P(Yes) is 1/4 in zone 01 and 2/3 in zone 1."""
    path = tmp_path_factory.mktemp("classifier") / "model"
    rows = pd.DataFrame({"zone": ["01"] * 4 + ["1"] * 3, "y": ["Yes", "No", "No", "No", "Yes", "Yes", "No"]})
    GLM(formula="y ~ zone", family="binomial").fit(spark.createDataFrame(rows)).save(str(path))
    return path


def estimates(result):
    assert result.code == 0, result.err
    return {row["name"]: row["estimate"] for row in json.loads(result.out)["coefficients"]}


def test_show_gives_what_the_job_fitted(run, fitted):
    assert estimates(run("show", fitted / "model", "--json")) == pytest.approx(RATES, abs=1e-6)
    assert "zone = substr(code, 1, 2)" in run("show", fitted / "model").out


def test_scoring_derives_what_fitting_derived(run, fitted):
    Path("new.csv").write_text("Code;Months\n01z;6,0\n10z;18,0\n10z;\n")
    result = run("score", "--model", fitted / "model", "--data", "new.csv", "--output", "scores", "--json")
    assert json.loads(result.out) == {"rows": 3, "rowsWithoutPrediction": 1, "output": "scores", "format": "parquet"}
    assert "warning: No prediction for 1 row" in result.err
    assert list(pd.read_parquet("scores").prediction) == pytest.approx([1 / 8, 3, math.nan], nan_ok=True)


def test_scoring_from_the_job_file_replaces_only_its_own_scores(run, refusal, fitted):
    arguments = ("score", fitted / "job.toml", "--output", "scores", "--output-format", "orc")
    assert run(*arguments).out == "Scored 4 rows into scores\n"
    empty = run(*arguments, "--data", fitted / "policies.parquet", "--where", "false")
    assert empty.out == "Scored 0 rows into scores\n", empty.err
    Path("scores/notes.txt").write_text("mine")
    assert 'holds "notes.txt"' in refusal(*arguments)


def test_csv_scores_are_plain_and_safe_for_spreadsheets(run, classifier):
    Path("new.csv").write_text('zone,note,amount\n01,=SUM(A1),-1.50\n1,"say ""hi"", 2\nlines",007\n,,0\n')
    assert run("score", "--model", classifier, "--data", "new.csv", "--output", "scores.csv").code == 0
    with open("scores.csv", newline="") as file:
        first, second, third = csv.DictReader(file)
    assert [first[name] for name in ("zone", "note", "amount", "predictedLabel")] == ["01", "'=SUM(A1)", "-1.50", "No"]
    assert [second[name] for name in ("note", "amount", "predictedLabel")] == ['say "hi", 2\nlines', "007", "Yes"]
    assert float(first["probability_No"]) == pytest.approx(3 / 4)
    assert float(second["rawPrediction_Yes"]) == pytest.approx(math.log(2))
    assert third["probability_Yes"] == ""


def test_a_failed_scoring_leaves_the_earlier_scores(run, refusal, classifier):
    pd.DataFrame({"zone": ["1", "2"], "id": ["a", "b"]}).to_parquet("new.parquet")
    arguments = ("score", "--model", classifier, "--data", "new.parquet", "--output", "scores.json", "--keep", "id")
    assert run(*arguments, "--set", "handleUnseen=null").code == 0
    assert "--overwrite" in refusal(*arguments)
    message = refusal(*arguments, "--overwrite")
    assert '"zone"' in message
    assert "handleUnseen" in message
    seen, unseen = map(json.loads, Path("scores.json").read_text().splitlines())
    assert (seen["id"], "zone" in seen, unseen["probability"]) == ("a", False, None)
    assert seen["probability"] == pytest.approx([1 / 3, 2 / 3])
    assert sorted(os.listdir()) == ["new.parquet", "scores.json"]


def test_a_table_with_warnings_on_standard_error(run, spark):
    spark.sql("CREATE OR REPLACE TEMP VIEW cli_rows AS VALUES (1, 0), (3, 1), (5, 2.), (9, NULL) AS rows(y, x)")
    result = run("fit", "--data", "cli_rows", "--set", "labelCol=y", "--set", "featureCols=x", "--json", "--quiet")
    assert estimates(result) == pytest.approx({"(Intercept)": 1, "x": 2})
    assert result.err.startswith("warning: Skipped 1 of 4 rows")


def test_a_file_system_that_only_spark_reaches(run, refusal, fitted, tmp_path):
    (tmp_path / "mount" / "theirs").mkdir(parents=True)
    (tmp_path / "mount" / "theirs" / "part-0.csv").write_text("mine")
    (tmp_path / "mount" / "policies.csv").write_text(POLICIES)
    root = "viewfs://cli/disk"
    flags = ("--conf", f"fs.viewfs.mounttable.cli.link./disk={(tmp_path / 'mount').as_uri()}")
    fitting = ("fit", fitted / "job.toml", *flags, "--data", f"{root}/policies.csv", "--output", f"{root}/model")
    assert estimates(run(*fitting, "--json")) == pytest.approx(RATES)
    scoring = ("score", *flags, "--data", fitted / "policies.parquet", "--model", f"{root}/model", "--output")
    for _ in range(2):
        assert run(*scoring, f"{root}/scores").code == 0
    assert list(pd.read_parquet("mount/scores").prediction) == pytest.approx([1 / 4, 3 / 4, 2, 4, 1 / 6])
    assert "does not hold scores" in refusal(*scoring, f"{root}/theirs")


@pytest.mark.parametrize(
    ("action", "output", "message"),
    [
        ("fit", "data", "overlaps the input"),
        ("fit", "data/policies.csv", "overlaps the input"),
        ("fit", "theirs", "not a model that can be replaced"),
        ("fit", "theirs/notes.csv/model", "is a file, not a folder"),
        ("score", ".", "overlaps the input"),
        ("score", "link/policies.csv", "overlaps the input"),
        ("score", "theirs", "does not hold scores"),
        ("score", "theirs/notes.csv", "give --overwrite"),
    ],
)
def test_output_is_refused_before_any_work(refusal, fitted, monkeypatch, action, output, message):
    monkeypatch.delattr("sparkglm.cli.actions.open_session")
    files = {Path("data/policies.csv"): POLICIES, Path("theirs/notes.csv"): "mine"}
    for path, text in files.items():
        path.parent.mkdir()
        path.write_text(text)
    Path("link").symlink_to("data")
    assert message in refusal(action, fitted / "job.toml", "--data", "data/policies.csv", "--output", output)
    assert {path: path.read_text() for path in files} == files


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--formula", "y ~ xx"), 'Did you mean "x"?'),
        (("--where", "yy > 0"), "The row filter (yy > 0) cannot be computed"),
        (("--derive", "z=x +"), 'The derived column "z" (x +) cannot be computed'),
        (("--derive", "x=CAST(raise_error('no luck') AS DOUBLE)"), "no luck"),
        (("--delimiter", ";"), "--delimiter is for CSV files"),
        (("--data", "no_such_table"), 'no file, folder or table "no_such_table"'),
        (("--format", "orc"), "cannot be read as orc"),
    ],
)
def test_failures_in_spark_take_one_line(refusal, spark, flags, message):
    pd.DataFrame({"y": [1.0, 2.0, 4.0], "x": [0.0, 1.0, 2.0]}).to_parquet("rows.parquet")
    assert message in refusal("fit", "--data", "rows.parquet", "--formula", "y ~ x", *flags)


def test_a_spark_of_its_own_is_quiet_and_the_model_is_replaced(fitted):
    hidden = ("PYSPARK_PYTHON", "SPARK_LOCAL_IP", "SPARK_REMOTE")
    flags = ("--data", fitted / "policies.parquet", "--json", "--set", "progress=false")
    result = subprocess.run(
        [sys.executable, "-m", "sparkglm", "fit", fitted / "job.toml", *flags],
        env={name: value for name, value in os.environ.items() if name not in hidden},
        capture_output=True,
        text=True,
        check=True,
    )
    assert json.loads(result.stdout)["numInstances"] == 4
    assert [line.split()[0] for line in result.stderr.splitlines()] == [
        "Starting",
        "Reading",
        "Fitting",
        "Fitted",
        "Saved",
    ]
