import gzip

import pytest

from sparkglm.cli.job import CsvOptions, Job
from sparkglm.cli.messages import Console
from sparkglm.cli.needs import Needs
from sparkglm.cli.reading.data import read_data
from sparkglm.cli.session import open_session
from sparkglm.errors import DataError, DataWarning

CLEAN = "y,région,x\n1,Süd €,1234.5\n2,Nord,-0.25\n3,Nord,\n"
ROWS = [(1, "Süd €", 1234.5), (2, "Nord", -0.25), (3, "Nord", None)]
NEEDS = Needs(dict.fromkeys(["y", "région", "x"]))


@pytest.fixture
def read(spark, tmp_path):
    def read(content, name="a.csv", needs=NEEDS, **options):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        with open_session(None, {}, Console()):
            frame, _ = read_data(spark, Job(data=str(tmp_path / name), csv=CsvOptions(**options)), needs)
            return [tuple(row[name] for name in needs.kinds or frame.columns) for row in frame.collect()]

    return read


SAVED = {
    "mark, quotes and CRLF": ('\ufeff"y","région","x"' + CLEAN[10:].replace("\n", "\r\n"), "a.CSV", {}),
    "Excel's Unicode text": (CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), "a.txt", {}),
    "code page": (CLEAN.encode("cp1252"), "a [1].csv", {"encoding": "windows-1252"}),
    "German": ("y;région;x\n1;Süd €;1.234,5\n2;Nord;\u22120,25\n3;Nord;NA\n;;\n", "a", {}),
    "padded": (' Y , RE\u0301GION ,X,\n\n1, Su\u0308d € , "1,234.5",\n  \n2,Nord,-25e-2,\n3,Nord,?,', "a.csv", {}),
    "gzip": (gzip.compress(CLEAN.replace("Nord,\n", "Nord,lost\n").encode()), "a.csv.gz", {"na": ("lost",)}),
    "quoted line break": (
        '\ufeff"y",n,région,x\n1,"a\n""b"",",Süd €,1234.5\n2,,Nord,-.25\n3,,Nord,#N/A\n',
        "a.csv",
        {},
    ),
    "full-width digits": ("y,région,x\n１,Süd €\u3000,１２３４．５\n２,Nord,－0.25\n３,Nord,ＮＡ\n", "a.csv", {}),
    "CR and spaces in numbers": ("y;région;x\r1;Süd €;1\xa0234,5\r2;Nord;-0,25\r3;Nord;NULL", "a.csv", {}),
    "JSON with NA": (
        '[{"y": 1, "région": "Süd €", "x": 1234.5},\n{"y": 2, "région": "Nord", "x": -0.25},\n'
        '{"y": 3, "région": "Nord", "x": "NA"}]',
        "a.json",
        {},
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(read, form):
    content, name, options = SAVED[form]
    assert repr(read(content, name, **options)) == repr(ROWS)


def test_titles_are_skipped_with_a_warning(read):
    with pytest.warns(DataWarning, match="line 4, which skips 2 rows.*--header-line"):
        assert read("Claims report\nExported,2024,by,the,office\n\n" + CLEAN) == ROWS


def test_a_quoted_line_break_past_the_head(read):
    rows = read("y,région,x\n" + "1,a,2\n" * 1500 + '3,"b\nc",4\n')
    assert (len(rows), rows[-1]) == (1501, (3, "b\nc", 4))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "4,Nord,unknown\n", '"x" should hold numbers.*"unknown".*--na unknown.*--type x=text'),
        (CLEAN + "4,Nord,1,5\n", "1 row without the 3 fields.*4,Nord,1,5"),
        (CLEAN + "4,No", "1 row without the 3 fields"),
        ('y,x,région\n1,2,a\n1,2,"b\n3,4,c\n5,6,d\n', "never closed"),
        ('y,x,région\n1,2,"b\n3,4,"c"\n5,6,d\n', "stray quote"),
        (CLEAN.encode() + b"4,Nord,1\n" * 120_000 + b"5,S\xfcd,1\n", "not all UTF-8.*--encoding"),
        ("y,x,X\n1,2,3\n", 'two columns named "x"'),
        ("y,région,x\n", "no rows"),
        (b"PK\x03\x04", "workbook"),
    ],
    ids=lambda value: None if isinstance(value, int) else ascii(value[-20:]),
)
def test_a_doubtful_file_is_refused_with_the_remedy(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_options_and_declared_factors_are_followed_and_other_columns_are_not_checked(read):
    content = "y;région;x;w;kids;id\n01;NA;TRUE;1.234;1;7\n02;a;false;2;2;8\n03;a;false;3;3+;x9\n"
    needs = Needs({**NEEDS.kinds, "w": None, "kids": "factor"})
    rows = read(content, needs=needs, types={"y": "number"}, not_na=("NA",), decimal=",")
    assert rows == [(1, "NA", True, 1234.0, "1"), (2, "a", False, 2.0, "2"), (3, "a", False, 3.0, "3+")]


def test_row_numbers_stay_out_of_a_dot(read):
    with pytest.warns(DataWarning, match='"_c0" has no header'):
        assert read('"","y","x"\n"1",5,6\n', needs=Needs({}, everything=True)) == [(5, 6)]


def test_files_of_a_folder_must_agree(read, tmp_path):
    (tmp_path / "parts").mkdir()
    for name in ("1.csv", "2.csv"):
        (tmp_path / "parts" / name).write_bytes(CLEAN.encode())
    assert read(None, "parts/*.csv") == ROWS * 2
    (tmp_path / "parts" / "3.csv").write_bytes("x,région,y\n1,a,2\n".encode())
    with pytest.raises(DataError, match="same header"):
        read(None, "parts")


def test_a_delta_folder_is_not_read_as_parquet(read, tmp_path):
    (tmp_path / "table" / "_delta_log").mkdir(parents=True)
    with pytest.raises(DataError, match="Delta table"):
        read(None, "table")
