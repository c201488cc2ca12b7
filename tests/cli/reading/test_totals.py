"""Which of a file's last rows hold totals."""

import warnings

import pytest

from sparkglm.cli.reading.profiling import CellStats
from sparkglm.cli.reading.totals import find_footer
from sparkglm.errors import DataWarning

#: x sums to 16 and y to 150.
BODY = "a,1,10 b,2,20 c,3,30 d,5,40 e,5,50"


def footer(body, ending="", used="xy"):
    lines = body.split() + ending.splitlines()
    rows = [dict(zip("gxy", line.split(","), strict=True)) for line in lines]
    columns = {}
    for name in used:
        values = [float(row[name]) for row in rows if row[name]]
        sums = sum(values), sum(map(abs, values)), sum(map(bool, values))
        columns[name] = {"point": CellStats(len(values), len(set(values)), "", None, None, 0, *sums)}
    return [",".join(row.values()) for row in find_footer(rows[-8:], columns, ".")]


@pytest.mark.parametrize(
    ("ending", "used"),
    [
        ("Total 2024,3.2,150", "xy"),
        ("All regions,7,150", "y"),
        ("z,16,150", "xy"),
        (",16,150\n,3.2,30.0", "xy"),
        (",16,150\nSource: survey,,", "xy"),
    ],
)
def test_totals_are_left_out_with_the_means_and_notes_below(ending, used):
    with pytest.warns(DataWarning, match="holds totals, so it is left out"):
        assert footer(BODY, ending, used) == ending.splitlines()


@pytest.mark.parametrize("ending", ["Europe,7,150", ",16,150\nf,1,60", ",16,150\nAverage,3.2,30", "Overall,3.2,30"])
def test_possible_totals_are_kept_with_a_warning(ending):
    with pytest.warns(DataWarning, match="may hold totals, and is read as data"):
        assert footer(BODY, ending) == []


@pytest.mark.parametrize("body", [BODY, BODY + " All-Saints,4,70", "a,1,9 b,-1,8 c,1,7 d,-1,9 e,1,8 f,1,7"])
def test_data_gets_no_warning(body):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert footer(body) == []
