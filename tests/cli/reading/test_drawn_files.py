"""The CSV reader on random files, whose content is known."""

import contextlib

import pytest

from sparkglm.cli.job import CsvOptions
from sparkglm.cli.location import Location
from sparkglm.cli.needs import Needs
from sparkglm.cli.reading.cells import type_columns
from sparkglm.cli.reading.csv_table import read_rows
from sparkglm.cli.reading.dialect import sniff
from sparkglm.errors import DataError
from tests.cli.reading.drawn_files import damaged, draw_file, draw_numbers


def test_the_dialect_is_the_one_that_was_written():
    for seed in range(300):
        drawn = draw_file(seed)
        found = sniff(drawn.content, "a.csv", CsvOptions(), drawn.used)
        expected = drawn.encoding, drawn.delimiter, '"', drawn.header_line, tuple(drawn.header)
        assert (found.encoding, found.delimiter, found.escape, found.header_line, found.header) == expected, seed


def test_a_damaged_file_has_a_header_or_is_refused():
    for seed in range(300):
        drawn = draw_file(seed)
        with contextlib.suppress(DataError):
            assert sniff(damaged(drawn.content, seed), "a.csv", CsvOptions(), drawn.used).header, seed


# Its header has a line break in a cell, as Excel saves one.
@pytest.mark.parametrize("seed", [10])
def test_the_rows_are_those_that_were_written(spark, tmp_path, seed):
    drawn = draw_file(seed)
    (tmp_path / "a.csv").write_bytes(drawn.content)
    dialect = sniff(drawn.content, "a.csv", CsvOptions(), drawn.used)
    frame, _ = read_rows(spark, Location(str(tmp_path / "a.csv")), dialect, drawn.used, "keep")
    assert [[cell or "" for cell in row] for row in frame.collect()] == drawn.rows


@pytest.mark.parametrize(("mark", "seeds"), [(",", range(6))])
def test_numbers_have_the_values_that_were_written(spark, mark, seeds):
    cells, values = zip(*(draw_numbers(seed, mark, rows=8) for seed in seeds), strict=True)
    rows = ", ".join("(" + ", ".join(f'"{cell}"' for cell in row) + ")" for row in zip(*cells, strict=True))
    frame = spark.sql(f"VALUES {rows}")
    typed, notation = type_columns(frame, dict.fromkeys(frame.columns), CsvOptions(), Needs({}), ";")
    assert notation.decimal == mark
    assert [list(column) for column in zip(*typed.collect(), strict=True)] == list(values)
