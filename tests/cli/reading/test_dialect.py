import pytest

from sparkglm.cli.job import CsvOptions
from sparkglm.cli.reading.dialect import HEAD_BYTES, sniff
from sparkglm.errors import DataError

TABLE = "y,région,x\n1,Süd,2.5\n3,Nord,4.5\n"


def dialect(text, encoding="utf-8", names=("y", "x"), **options):
    return sniff(text.encode(encoding), "a.csv", CsvOptions(**options), names)


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_unicode_encodings(encoding, mark):
    found = dialect(mark + TABLE, encoding)
    assert (found.encoding, found.header) == (encoding, ("y", "région", "x"))


def test_a_code_page_is_asked_for():
    with pytest.raises(DataError, match=r"line 1 has the byte 0xE9.*--encoding cp1252"):
        dialect(TABLE, "cp1252")


@pytest.mark.parametrize("names", [("y", "x"), ()])
@pytest.mark.parametrize("delimiter", ";\t|")
def test_decimal_commas_are_not_delimiters(delimiter, names):
    assert dialect(TABLE.replace(",", delimiter).replace(".", ","), names=names).delimiter == delimiter


@pytest.mark.parametrize("names", [("y", "x"), ("y",), ()])
@pytest.mark.parametrize("above", ["Claims, 2024\n\n", "Report,,\n,,\n", "sep=,\nExported\n", "y\n\n"])
def test_the_header_is_found_below_titles(above, names):
    found = dialect(above.replace(", ", " ") + TABLE, names=names)
    assert (found.header_line, found.header) == (3, ("y", "région", "x"))


def test_a_row_of_data_that_holds_words_of_the_job_is_no_header():
    assert dialect("y,born,lives\n1,TX,TX\n2,IN,OR\n", names=("y", "in", "or")).header_line == 1


def test_the_header_line_can_be_given():
    assert dialect("a,b,c\n" + TABLE, names=(), header_line=2).titles == (("a", "b", "c"),)


def test_a_delimiter_after_the_header_alone_is_no_column():
    assert dialect("y,x,\n1,2\n3,4\n").header == ("y", "x")


@pytest.mark.parametrize(("cell", "escape"), [(r'"a \"b\" c"', "\\"), ('"a ""b"" c"', '"'), (r'"C:\dir\"', '"')])
def test_quotes_inside_quotes(cell, escape):
    assert dialect(f"y,note,x\n1,{cell},2\n").escape == escape


def test_a_head_that_ends_inside_a_character():
    head = ("y,x\n" + f"1,{'é' * 2000}\n" * 300).encode()
    assert head[HEAD_BYTES - 2 : HEAD_BYTES] != b"\xc3\xa9"
    assert sniff(head[:HEAD_BYTES], "a.csv", CsvOptions()).header == ("y", "x")


@pytest.mark.parametrize(("text", "message"), [("", "is empty"), ("1,2.5\n3,4\n", "not column names")])
def test_no_header(text, message):
    with pytest.raises(DataError, match=message):
        dialect(text)
