"""Cells as people type them: the value that was meant, or a message that names the cell."""

import pytest
from pyspark.sql import functions as F

from sparkglm.cli.job import CsvOptions
from sparkglm.cli.needs import DATE_TEXT, Needs
from sparkglm.cli.reading import cells
from sparkglm.cli.reading.profiling import profile_columns
from sparkglm.errors import DataError, DataWarning
from sparkglm.model.recipe import Notation

FORMS = {"unit": "{} yrs", "currency": "USD {}", "apostrophe": "'{}"}
FORMS |= {
    "words": "{} years old",
    "feet": "{} sq ft",
    "metres": "{} m2",
    "hyphens": "{}-year-old",
    "fuel": "{} l/100 km",
}
COLUMNS = {name: [form.format(age) for age in range(19, 43)] for name, form in FORMS.items()} | {
    "dashes": ["1", "2", ".", *"-----"],
    "weights": ["1 kg", "2 kg", "3 kg", "4 kg"],
    "quarters": [f"{year}Q{quarter}" for year in range(2000, 2012) for quarter in (2, 3)],
    "amounts": ["$12", "(3)"],
    "placeholders": [cell for at in range(40) for cell in (f"{at}.5", "-", "-")],
    "codes": ["01", "10"],
    "cases": ["ok", "OK"],
    "widths": ["West", "Ｗｅｓｔ"],
    "digits": ["01", "０１"],
    "regions": ["NA", "None"],
    "stops": ["a", "b", "."],
    "thousands": ["1.858"],
    "dates": ["2024-02-01", "01/02/2024", "1.2.2024", "2024/2/1", "1-Feb-2024", "February 1, 2024", "31/12/2024 9:05"],
    "serial": ["45321"],
    "either": ["01/02/2024"],
    "unreal": ["31/12/2024", "31/02/2024"],
    "mixed": ["31/12/2024", "30/12/2024", "12/31/2024"],
}


@pytest.fixture(scope="module")
def scanned(spark):
    """One scan serves every test."""
    arrays = [F.array(*map(F.lit, column)).alias(name) for name, column in COLUMNS.items()]
    frame = spark.range(1).select(arrays).select(F.inline(F.arrays_zip(*COLUMNS)))
    return frame, profile_columns(frame, list(COLUMNS), list(cells.MISSING), list(cells.MISSING_NUMBER))


@pytest.fixture
def read(scanned, monkeypatch):
    frame, profiles = scanned
    monkeypatch.setattr(cells, "profile_columns", lambda *_: profiles)

    def read(name, kind=None, delimiter=",", **fit):
        typed, _ = cells.type_columns(frame.select(name), {name: kind}, CsvOptions(), Needs({}, **fit), delimiter)
        return [value for (value,) in typed.take(len(COLUMNS[name]))]

    return read


@pytest.mark.parametrize("name", FORMS)
def test_a_number_with_text_is_refused(read, name):
    with pytest.raises(DataError, match=f'"{name}" should hold numbers.*such as "{COLUMNS[name][0]}"'):
        read(name)


def test_quarters_are_levels(read):
    assert read("quarters") == COLUMNS["quarters"]


def test_scoring_warns_of_thousands_where_the_model_has_no_size(read):
    with pytest.warns(DataWarning, match='"1.858" in "thousands".*read with a decimal point'):
        assert read("thousands", sizes={"thousands": None}) == [1.858]


@pytest.mark.parametrize(
    ("name", "delimiter", "message"),
    [
        ("dashes", ",", '"dashes" should hold numbers.*"-".*--na'),
        ("placeholders", ",", 'such as "-"'),
        ("amounts", ",", '"amounts" should hold numbers, but has 2 other'),
        ("thousands", ";", '"1.858" in "thousands".*--decimal'),
    ],
)
def test_doubtful_numbers_are_refused(read, name, delimiter, message):
    with pytest.raises(DataError, match=message):
        read(name, None, delimiter)


@pytest.mark.parametrize(
    ("name", "kind", "message"),
    [
        ("weights", None, '"weights" is read as text.*"1 kg"'),
        ("stops", None, '"stops" has "." as a level'),
        ("codes", None, "--type codes=number"),
        ("cases", None, 'both "OK" and "ok"'),
        ("widths", "factor", 'both "West" and "Ｗｅｓｔ"'),
        ("digits", "factor", '"０１" in full-width digits.*than "01"'),
    ],
)
def test_doubtful_levels_are_kept_with_a_warning(read, name, kind, message):
    with pytest.warns(DataWarning, match=message):
        assert read(name, kind) == COLUMNS[name]


def test_na_among_words_is_missing_with_a_warning(read):
    with pytest.warns(DataWarning, match="--not-na NA"):
        assert read("regions") == [None, "None"]


@pytest.mark.parametrize(
    "fit", [{"whole": {"thousands"}}, {"sizes": {"thousands": 1500.0}}, {"notation": Notation(";", ",")}]
)
def test_scoring_does_not_take_thousands_for_decimals(read, fit):
    with pytest.raises(DataError, match=r'"1.858" in "thousands".*--decimal'):
        read("thousands", **fit)


def test_scoring_takes_the_decimal_mark_and_the_date_order_of_the_fit(read):
    fit = {"whole": {"thousands"}, "notation": Notation(";", ",", "mdy")}
    assert read("thousands", "number", ";", **fit) == [1858]
    assert read("either", DATE_TEXT, ";", **fit) == ["2024-01-02"]


def test_dates_as_people_write_them(read):
    assert read("dates", DATE_TEXT) == ["2024-02-01"] * 6 + ["2024-12-31 9:05"]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("serial", '"serial" should hold dates.*"45321".*day number'),
        ("either", '"01/02/2024" in "either".*--date-order'),
        ("unreal", 'should hold dates.*"31/02/2024"'),
        ("mixed", '"12/31/2024", but the dates are read in the order dmy'),
    ],
)
def test_doubtful_dates_are_refused(read, name, message):
    with pytest.raises(DataError, match=message):
        read(name, DATE_TEXT)


def test_dates_that_the_model_takes_apart_keep_their_layout(read):
    with pytest.raises(DataError, match=r'"serial" had dates like 31/12/2024 in the fit, but has "45321"'):
        read("serial", "text", notation=Notation(dates={"serial": "dmy"}))
