"""How a CSV file was saved, detected from its first bytes: encoding, delimiter and header."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from sparkglm.cli.job import CsvOptions
from sparkglm.errors import DataError, ParamError
from sparkglm.model.headers import fold

HEAD_BYTES = 2**20
ASK_ENCODING = "Name its encoding, as in --encoding cp1252 (Windows, Western Europe), or save it as UTF-8."

_DELIMITERS = ",\t;|"
_BREAK = r"\r\n?|\n"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Where Java does not know Python's name, or means another table by it.
_JAVA_CHARSETS = {
    "utf-16-le": "UTF-16LE",
    "utf-16-be": "UTF-16BE",
    "utf-32-le": "UTF-32LE",
    "utf-32-be": "UTF-32BE",
    "iso8859-1": "ISO-8859-1",
    "cp874": "x-windows-874",
    "cp932": "windows-31j",
    "cp949": "x-windows-949",
    "cp950": "x-windows-950",
    "mac-roman": "x-MacRoman",
}
_SAMPLE_ROWS = 1000
_HEADER_SEARCH_ROWS = 50

_Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    #: What comes before a quote inside quotes: a second quote, or the backslash that Spark writes.
    escape: str
    header_line: int
    #: As written, one cell for each field of a data row.
    header: tuple[str, ...]
    #: The rows above the header that are not blank.
    titles: tuple[tuple[str, ...], ...]
    #: Whether a file must be parsed from its start, and not line by line.
    multiline: bool
    #: What ends a row, where Spark would guess wrong.
    line_end: str | None

    @property
    def java_charset(self) -> str:
        return _JAVA_CHARSETS.get(self.encoding, self.encoding)


def sniff(head: bytes, file: str, options: CsvOptions, names: Collection[str] = ()) -> Dialect:
    """`names` are the columns that the job expects. They tell the header from a title."""
    encoding = _encoding(head, options.encoding)
    text = _decode(head, encoding, file)
    if not text.strip():
        raise DataError(f'"{file}" is empty.')
    escape = "\\" if re.search(r'\\"[^",;|\t\r\n]', text) and not re.search(r'\\""(?![,;|\t\r\n]|$)', text) else '"'
    tables = {mark: _parse(text, mark, escape, len(head) >= HEAD_BYTES) for mark in options.delimiter or _DELIMITERS}
    wanted = {fold(name) for name in names}
    delimiter = max(tables, key=lambda mark: _delimiter_score(tables[mark], wanted))
    rows = tables[delimiter]
    if not rows:
        raise DataError(f'"{file}" has no header in its first {HEAD_BYTES:,} bytes. Is it a CSV file?')

    at = _header_position(rows, wanted, options.header_line, file)
    line, header = rows[at]
    if not options.header_line and not _matches(header, wanted) and all(map(_is_number, header)):
        raise DataError(
            f'Line {line} of "{file}" holds numbers, not column names. Add a header, or give --header-line.'
        )
    body = rows[at + 1 :]
    width = _usual_width(body) if body else len(header)
    # A delimiter at the end of the header alone, or of the data rows alone, is no column.
    if any(cell.strip() for _, row in [rows[at], *body] for cell in row[min(width, len(header)) :]):
        width = len(header)
    return Dialect(
        encoding,
        delimiter,
        escape,
        line,
        tuple((header + [""] * width)[:width]),
        tuple(tuple(row) for _, row in rows[:at]),
        multiline=encoding.startswith(("utf-16", "utf-32"))
        or any("\n" in cell or "\r" in cell for _, row in rows for cell in row),
        line_end=_line_end(text, line, header),
    )


def _line_end(text: str, header_line: int, header: list[str]) -> str | None:
    """Spark goes by the first line break. In a wrapped heading from Excel that is LF, though rows end in CR LF."""
    breaks = re.findall(_BREAK, text)
    inside = sum(len(re.findall(_BREAK, cell)) for cell in header)
    return next((end for end in breaks[header_line - 1 + inside :][:1] if end != breaks[0]), None)


def _encoding(head: bytes, given: str | None) -> str:
    try:
        named = codecs.lookup(given).name if given else "utf-8"
    except LookupError:
        raise ParamError(f'"{given}" is not a known encoding. {ASK_ENCODING}') from None
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if named in ("utf-8", "utf-16"):
        # In UTF-16, delimiters, digits and line ends have a zero byte, always on the same side.
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if named == "utf-16" or max(even, odd) > len(head) / 8:
            return "utf-16-be" if even > odd else "utf-16-le"
    return named.removesuffix("-sig")


def _decode(head: bytes, encoding: str, file: str) -> str:
    try:
        # Incremental, as the head may end in the middle of a character.
        return codecs.getincrementaldecoder(encoding)().decode(head).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = head.count(b"\n", 0, error.start) + 1
        raise DataError(
            f'"{file}" is not {encoding.upper()}: line {line} has the byte 0x{head[error.start]:02X}. {ASK_ENCODING}'
        ) from None


def _parse(text: str, delimiter: str, escape: str, cut_short: bool) -> list[_Row]:
    """The first rows that are not blank, each with the line that it starts on."""
    csv.field_size_limit(max(csv.field_size_limit(), HEAD_BYTES))
    reader = csv.reader(
        io.StringIO(text, newline=""),
        delimiter=delimiter,
        skipinitialspace=delimiter != " ",
        escapechar=None if escape == '"' else escape,
    )
    rows: list[_Row] = []
    line = 1
    for row in reader:
        if any(cell.strip() for cell in row):
            rows.append((line, row))
        if len(rows) == _SAMPLE_ROWS:
            return rows
        line = reader.line_num + 1
    return rows[:-1] if cut_short else rows


def _delimiter_score(rows: list[_Row], wanted: set[str]) -> tuple[int, float, int]:
    """The right delimiter finds the expected names, and gives most rows one width."""
    width = _usual_width(rows) if rows else 0
    share = sum(len(row) == width for _, row in rows) / len(rows) if width > 1 else 0
    return max((_matches(row, wanted) for _, row in rows[:_HEADER_SEARCH_ROWS]), default=0), share, width


def _header_position(rows: list[_Row], wanted: set[str], line: int | None, file: str) -> int:
    if line is not None:
        starts = [start for start, _ in rows]
        if line not in starts:
            raise DataError(f'--header-line is {line}, but no row of "{file}" starts on that line.')
        return starts.index(line)
    top = [row for _, row in rows[:_HEADER_SEARCH_ROWS]]
    filled = [sum(bool(cell.strip()) for cell in row) for row in top]
    wide = [at for at, count in enumerate(filled) if count > max(filled) / 2]
    naming = [at for at in range(len(top)) if _matches(top[at], wanted)]

    def header_score(at: int) -> tuple[bool, bool, int, int]:
        # A cell of data can equal a column's name, or a word of the job's SQL.
        has_numbers = any(cell.strip() and _is_number(cell) for cell in top[at])
        return at in wide, not has_numbers, _matches(top[at], wanted), filled[at]

    return max(naming, key=header_score, default=wide[0])


def _usual_width(rows: list[_Row]) -> int:
    counts = Counter(len(row) for _, row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _matches(row: list[str], wanted: set[str]) -> int:
    return len(wanted.intersection(map(fold, row)))


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*([-+]?[.,]?\d[-+\d.,eE\s]*)?", cell))
