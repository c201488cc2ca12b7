"""Files as people save them: the clean file's rows, or a message that names the cause and the cell."""

import json
from pathlib import Path

import pytest

from sparkglm.cli.arguments import parse_arguments
from sparkglm.cli.job import CsvOptions, Job, build_job, read_job_file
from sparkglm.cli.location import Location
from sparkglm.cli.needs import Needs
from sparkglm.cli.reading.csv_table import read_rows
from sparkglm.cli.reading.data import find_data, read_data
from sparkglm.cli.reading.dates import used_as_dates
from sparkglm.cli.reading.dialect import sniff
from sparkglm.errors import DataError, DataWarning, ParamError

RECORDS = [{"x": 1, "y": 2.5}, {"x": 3, "y": 4.5}]
LINES = [json.dumps(record) for record in RECORDS]
SALES = "shop,x,y\na,1,10.5\nb,2,20.5\nc,3,30.5\nd,5,40.5\n"
SALES_ROWS = [(1, 10.5), (2, 20.5), (3, 30.5), (5, 40.5)]


@pytest.fixture
def read(spark, tmp_path):
    def read(content, name="a.csv", **options):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        job = Job(data=str(tmp_path / name), csv=CsvOptions(**options))
        frame, _ = read_data(spark, job, Needs({"x": None, "y": None}))
        return [(row.x, row.y) for row in frame.collect()]

    return read


@pytest.mark.parametrize(
    "content", [",\n".join(LINES) + ",\n", json.dumps(RECORDS, indent=1).encode("utf-16")], ids=len
)
def test_json_gives_every_record(read, content):
    assert read(content, "a.json") == [(1, 2.5), (3, 4.5)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n".join(json.dumps(record, indent=1) for record in RECORDS), "several records that each span lines"),
        (f"{LINES[0]}\n{LINES[1]} {LINES[0]}\n", 'line that is not one JSON record: .{"x": 3'),
        (f"[{LINES[0]}]\n[\n{LINES[1]}]\n", "several records"),
        ("\n".join(LINES).encode("utf-16"), "is UTF-16.*Save it as UTF-8"),
    ],
    ids=len,
)
def test_json_is_never_read_in_part(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content, "a.json")


def test_files_that_spark_passes_over_are_named(read, tmp_path):
    for name in ("b.csv", "_b.csv", "a/old.csv", "_SUCCESS", "._b.csv"):
        (path := tmp_path / "parts" / name).parent.mkdir(exist_ok=True, parents=True)
        path.write_text(SALES if name == "b.csv" else "other;columns\n")
    with pytest.warns(DataWarning) as caught:
        assert read(None, "parts") == SALES_ROWS
    nested, hidden = (str(warning.message) for warning in caught if warning.category is DataWarning)
    assert "Left out 1 file" in nested
    assert "a/old.csv" in nested
    assert "Left out 1 file" in hidden
    assert "parts/_b.csv" in hidden


@pytest.mark.parametrize(
    "ending", ["Total:,all,102\nAverage,2.75,25.5\n", ",11,102.0\n,2.75,25.5\n,,\nSource: survey,,\n"]
)
def test_a_last_row_of_totals_is_left_out(read, ending):
    with pytest.warns(DataWarning, match="102.*holds totals|11.*holds totals"):
        assert read(SALES + ending) == SALES_ROWS


def test_totals_that_may_be_data_are_kept(spark, tmp_path):
    def rows(text, on_totals):
        (tmp_path / "a.csv").write_text(text)
        dialect = sniff(text.encode(), "a.csv", CsvOptions())
        return read_rows(spark, Location(str(tmp_path / "a.csv")), dialect, (), on_totals)[0].count()

    assert rows(SALES + "Total,11,102\n", "keep") == 5
    with pytest.warns(DataWarning, match=r"Total,11,102.* may hold totals"):
        assert rows(SALES + "Total,11,102\ne,1,1\n", "drop") == 6


@pytest.mark.parametrize(
    ("sql", "dates"),
    [
        ("y ~ x + factor(month(Sold))", {"sold"}),
        ("datediff(`end day`, start) + date_add(a, n)", {"end day", "start", "a"}),
        ("CAST(a AS DATE) > b AND c >= '2024-01-01' AND extract(YEAR FROM d) = 1", {"a", "c", "d"}),
        ("month(to_date(a, 'dd/MM/yyyy')) + year(to_date(b))", {"b"}),
        ("if(c LIKE '%/%', 1, month(c)) + month(own)", set()),
    ],
)
def test_the_columns_that_a_job_takes_for_dates(sql, dates):
    assert used_as_dates({"own": "date_add(DATE'1899-12-30', int(own))"}, [sql]) == dates


@pytest.mark.parametrize("path", [r"C:\temp\new.csv", r"C:\Users\me\a.csv", r"data\policies.csv"])
def test_a_windows_path_in_double_quotes(tmp_path, path):
    (tmp_path / "job.toml").write_text(f'data = "{path}"\n')
    with pytest.raises(ParamError, match="path with backslashes in 'single' quotes"):
        read_job_file(str(tmp_path / "job.toml"))


def test_a_windows_path_on_another_system():
    with pytest.raises(DataError, match="Windows path"):
        find_data(Job(data=r"C:\data\policies.csv"))


@pytest.mark.parametrize(
    ("flags", "overwrite"),
    [("", True), ("--output a.csv", True), ("--output mine.csv", False), ("--output mine.csv --overwrite", True)],
)
def test_a_job_file_allows_overwriting_only_of_the_file_that_it_names(tmp_path, flags, overwrite):
    (tmp_path / "job.toml").write_text('data = "d"\noutput = "m"\n[score]\noutput = "a.csv"\noverwrite = true\n')
    assert build_job(parse_arguments(["score", str(tmp_path / "job.toml"), *flags.split()])).overwrite == overwrite


@pytest.mark.parametrize("name", ["flights", "flights-gam"])
def test_the_demos_may_replace_their_scores(name):
    assert build_job(parse_arguments(["score", str(Path(__file__).parents[3] / "conf" / f"{name}.toml")])).overwrite
