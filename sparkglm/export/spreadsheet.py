"""CSV for a spreadsheet, which reads 01 as a number, 1-2 as a date and =1+1 as a formula, quoted or not."""

import csv
import math
import os
import re

import pandas as pd

from sparkglm.errors import ParamError

# Excel takes no more than 255 characters in one pair of quotes, and counts some characters twice.
_PIECE = r"[^\x00-\x1f]{1,120}|[\x00-\x1f]"


def check_free(path: str | os.PathLike[str], overwrite: bool) -> None:
    """Refuse to replace a file, unless it is empty, as one from `tempfile` is."""
    if os.path.isdir(path):
        raise ParamError(f'csv must be the path of a file, and "{os.fspath(path)}" is a folder.')
    if not overwrite and os.path.isfile(path) and os.path.getsize(path):
        raise ParamError(f'"{os.fspath(path)}" exists. Choose another csv, or pass overwrite=True to replace it.')


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    # The byte-order mark tells Excel that the file is UTF-8.
    with open(path, "w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(table.columns)
        writer.writerows(map(_cell, row) for row in table.itertuples(index=False))


def _cell(value: str | float) -> str:
    """Text as a formula whose value is that text: ="01"."""
    if not isinstance(value, str):
        return "" if math.isnan(value) else repr(float(value))
    pieces = [
        f"CHAR({ord(piece)})" if piece < " " else '"' + piece.replace('"', '""') + '"'
        for piece in re.findall(_PIECE, value)
    ]
    return "=" + "&".join(pieces) if pieces else ""
