"""Random tables, saved as CSV in random ways."""

import csv
import io
import random
from dataclasses import dataclass

_NAMES = ["y", "x", "région", "sum insured", "a,b", "a;b", 'size (")', "${note}", "2024", "名前", "two\nlines"]
_WORDS = ["a", "Süd", "b c", "d,e", "f;g", "h|i", "j\tk", '5" disk', '"so" on', "C:\\dir\\", "l\nm", "東京", "y", "#1"]
_TITLES = [[], [], [["Claims"]], [["Report of 2024"], []], [["Exported", "today"], []]]


@dataclass(frozen=True)
class Drawn:
    content: bytes
    encoding: str
    delimiter: str
    header_line: int
    header: list[str]
    #: The names that a job would mention.
    used: list[str]
    rows: list[list[str]]


def draw_file(seed: int) -> Drawn:
    draw = random.Random(seed)
    delimiter = draw.choice(",;\t|")
    mark = "." if delimiter == "," else draw.choice(".,")
    header = draw.sample(_NAMES, draw.randint(2, 6))
    words = draw.sample(_WORDS, draw.randint(1, 4))
    makers = [
        lambda: str(draw.randint(-5, 3000)),
        lambda: f"{draw.gauss(0, 50):.2f}".replace(".", mark),
        lambda: draw.choice(words),
    ]
    columns = [draw.choice(makers[:2]), *(draw.choice(makers) for _ in header[1:])]
    rows = [
        [make() if at == 0 or draw.random() > 0.1 else "" for at, make in enumerate(columns)]
        for _ in range(draw.randint(1, 12))
    ]
    titles = draw.choice(_TITLES[: 4 + (len(header) > 4)])
    if draw.random() < 0.5:
        titles = [(title + [""] * len(header))[: len(header)] for title in titles]
    text = io.StringIO(newline="")
    ending = draw.choice(["\n", "\r\n", "\r"])
    for row in [*titles, header, *rows, *[[]] * draw.randint(0, 2)]:
        line = io.StringIO(newline="")
        quoting = csv.QUOTE_ALL if seed % 4 == 0 else csv.QUOTE_MINIMAL
        csv.writer(line, delimiter=delimiter, quoting=quoting).writerow(row)
        text.write(line.getvalue().removesuffix("\r\n") + ending)
    encoding = draw.choice(["utf-8", "utf-8", "utf-16-le", "utf-16-be"])
    saved = draw.choice(["", "\ufeff"]) + text.getvalue().removesuffix(draw.choice(["", ending]))
    used = [name.replace("\n", " ") for name in draw.sample(header, draw.randint(1, len(header)))]
    return Drawn(saved.encode(encoding), encoding, delimiter, len(titles) + 1, header, used, rows)


def damaged(content: bytes, seed: int) -> bytes:
    draw = random.Random(seed)
    for _ in range(draw.randint(1, 4)):
        at = draw.randint(0, len(content))
        piece = draw.choice([b"", b'"', b"\\", b'\\"', b"\0", b"\r", b"\n", b",", b"\xff\xfe", draw.randbytes(2)])
        content = content[:at] + piece + content[at + draw.choice([0, 1, 5, len(content)]) :]
    return content


def draw_numbers(seed: int, mark: str, rows: int) -> tuple[list[str], list[float | None]]:
    """A column's cells in a file with this decimal mark, and their values."""
    draw = random.Random(seed)
    thousands = draw.choice(["", "", "," if mark == "." else ".", " ", "\xa0", "\u202f", "'"])
    minus, plus, padding = draw.choice("--\u2212"), draw.choice(["", "", "+"]), draw.choice(["", "", " ", "\xa0"])
    places, size, is_scientific = draw.choice([0, 0, 1, 2, 3, 6]), 10 ** draw.randint(0, 9), draw.random() < 0.1
    cells, values = [], []
    for _ in range(rows):
        text = format(draw.uniform(-size / 4, size), f".{places}E" if is_scientific else f"_.{places}f")
        cell = (minus if text[0] == "-" else plus) + text.lstrip("-").replace(".", mark).replace("_", thousands)
        is_missing = draw.random() < 0.1
        cells.append(draw.choice(["", "NA", "#N/A", "NULL", "nan"]) if is_missing else padding + cell + padding)
        values.append(None if is_missing else float(text))
    return cells, values
