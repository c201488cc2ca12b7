from pathlib import Path

import pytest

from sparkglm.cli.arguments import parse_arguments
from sparkglm.cli.job import CsvOptions, build_job

JOB = """
data = "données.csv"
where = "y > 0"
formula = "y ~ x"
family = "gamma"
output = "model"
[derive]
x = "a / 2"
[params]
link = "log"
[csv]
delimiter = "tab"
types = { zone = "text" }
[spark]
spark.driver.memory = "2g"
"sql.ansi.enabled" = false
[score]
output = "scores"
"""


@pytest.fixture
def job(tmp_path):
    def job(action, *flags, encoding="utf-8", text=JOB):
        (tmp_path / "job.toml").write_bytes(text.encode(encoding))
        return build_job(parse_arguments([action, str(tmp_path / "job.toml"), *flags]))

    return job


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_job_file_as_windows_saves_it(job, encoding):
    found = job("fit", encoding=encoding, text=JOB.replace("\n", "\r\n"))
    assert (found.data, found.where, found.output) == ("données.csv", "y > 0", "model")
    assert found.params == {"formula": "y ~ x", "family": "gamma", "link": "log"}
    assert found.csv == CsvOptions(delimiter="\t", types={"zone": "text"})
    assert found.spark == {"spark.driver.memory": "2g", "spark.sql.ansi.enabled": "false"}


def test_flags_override_the_file(job):
    found = job("fit", "--family", "poisson", "--where", "", "--derive", "z=a=1", "--type", "a=number")
    assert found.params == {"formula": "y ~ x", "family": "poisson", "link": "log"}
    assert found.where == ""
    assert found.derive == {"x": "a / 2", "z": "a=1"}
    assert found.csv.types == {"zone": "text", "a": "number"}


def test_scoring_keeps_the_filter_only_for_the_training_data(job):
    same, other = job("score"), job("score", "--data", "new.parquet")
    assert (same.model, same.output, same.data, same.where) == ("model", "scores", "données.csv", "y > 0")
    assert (other.data, other.where, other.csv, other.params) == ("new.parquet", None, CsvOptions(), {})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('formual = "y ~ x"', 'unknown key "formual". Did you mean "formula"?'),
        ('[csv]\ndelimeter = ";"', 'unknown key "csv.delimeter". Did you mean "delimiter"?'),
        ('[score]\nouptut = "a"', 'Did you mean "output"?'),
        ("maxIter = 3", "Params go under [params]"),
        ("data = 3", '"data" must be text in quotes, not 3'),
        ("data = a.csv", "not valid TOML"),
        ('data = "a"\n[params]\nmaxIters = 3', 'Did you mean "maxIter"?'),
        ('family = "gamma"\n[params]\nfamily = "poisson"', "both at the top and under [params]"),
    ],
)
def test_a_faulty_job_file(refusal, text, message):
    Path("job.toml").write_text(text)
    assert message in refusal("fit", "job.toml")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fti", 'Did you mean "fit"?'),
        ("fit --formual y~x", 'Did you mean "--formula"?'),
        ("fit --set link", "PARAM=VALUE"),
        ("fit --formula y~x", "needs --data"),
        ("fit absent.toml", "Cannot read the job file"),
        ("fit policy.csv", "Data goes after --data"),
        ("fit --data policy.csv --formula y~x", 'Did you mean "policies.csv"?'),
        ("fit --data policies.csv --formula y~x --family poison", 'Did you mean "poisson"?'),
        ("fit --data policies.csv --formula y~x --set maxiters=3", 'Did you mean "maxIter"?'),
        ("fit --data policies.csv --formula y~x --type x=nubmer", 'Did you mean "number"?'),
        ("score --data policies.csv --output s.csv", "needs --model"),
        ("score --data policies.csv --model m --output s.xlsx", "cannot be written as"),
        ("show absent", "does not exist"),
    ],
)
def test_a_faulty_command_line_fails_before_spark_starts(refusal, monkeypatch, arguments, message):
    monkeypatch.delattr("sparkglm.cli.actions.open_session")
    Path("policies.csv").write_text("y,x\n1,2\n")
    assert message in refusal(*arguments.split())


def test_help_succeeds(run):
    result = run("fit", "--help")
    assert result.code == 0
    assert "--formula" in result.out
