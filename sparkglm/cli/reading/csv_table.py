"""The rows of CSV files as text columns, read by Spark, with the header and titles taken out."""

from collections.abc import Collection, Sequence
from typing import Any, Literal

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from sparkglm.cli.location import Location
from sparkglm.cli.messages import spark_cause
from sparkglm.cli.reading import totals
from sparkglm.cli.reading.dialect import ASK_ENCODING, Dialect
from sparkglm.errors import DataError, counted
from sparkglm.model.headers import fold, tidy

# Left out when a row is compared with the header: after a byte-order mark, Spark keeps the quotes of the first cell.
_IGNORED = ' "\t\r\n\ufeff\xa0'
_SEPARATOR = "\x1f"
_MAX_SUMMARY_ROWS = 4
_LAST_ROWS = 8
_RAGGED = "ragged"
_CLOSE_QUOTES = 'Close the quote, and write a quote inside quotes twice ("").'


def read_rows(
    spark: SparkSession,
    source: Location,
    dialect: Dialect,
    names: Collection[str],
    on_totals: Literal["drop", "warn", "keep"],
) -> tuple[DataFrame, Sequence[totals.Row]]:
    """The rows, and the cells of the last few if they are still to be checked for totals.

    A header that differs from one of `names` only in case or padding takes that spelling.
    """
    headers = _column_names(dialect.header, names, source)
    # Line by line, Spark can split a large file among tasks. A quoted line break then shows as a ragged row.
    table = _Table(spark, source, dialect, dialect.multiline)
    faults = table.faults()
    if faults["ragged"] and not dialect.multiline:
        table = _Table(spark, source, dialect, multiline=True)
        faults = table.faults()

    if faults["files"] > faults["headers"]:
        raise DataError(
            f'The files of "{source}" do not all have the same header and encoding '
            f"({faults['headers']:,} of {faults['files']:,} match the first). Give them the same columns in one order."
        )
    if faults["unclosed"]:
        raise DataError(f'A quote in "{source}" is never closed, from {_excerpt(faults["unclosed"])}. {_CLOSE_QUOTES}')
    if faults["ragged"]:
        raise DataError(
            f'"{source}" has {counted(faults["ragged"])} without the {len(headers)} fields of its header '
            f"(line {dialect.header_line}, split at {dialect.delimiter!r}), such as {_excerpt(faults['example'])}. "
            "Correct or remove such rows, or give --delimiter or --header-line."
        )
    if faults["garbled"]:
        raise DataError(
            f'"{source}" is not all {dialect.encoding.upper()}, as in {_excerpt(faults["garbled"])}. {ASK_ENCODING}'
        )
    if not faults["rows"]:
        raise DataError(f'"{source}" has a header, but no rows.')
    kept = [at for at, cell in enumerate(dialect.header) if tidy(cell) or faults[f"filled{at}"]]
    is_data, last_rows = table.is_data, []
    is_closed = faults["summaries"] == faults["closing_summaries"]
    if faults["total"] and faults["totals"] == faults["closing_totals"] and on_totals == "drop":
        totals.warn_left_out(_excerpt(faults["total"]))
        is_data &= ~table.has(totals.SUMMARY if is_closed else totals.TOTAL)
    elif (row := faults["total"] or (is_closed and faults["summary"])) and on_totals != "keep":
        totals.warn_kept(f'{_excerpt(row)} of "{source}"')
    if faults["files"] == 1 and on_totals == "drop" and not faults["total"]:
        ending = sorted(filter(None, faults["last"]), key=lambda row: (row.block, row.line))
        last_rows = [{headers[at]: row.cells[at] or "" for at in kept} for row in ending]
    # Not `where`: Spark infers a constraint for each subset of a filter's renamed columns, and runs out of memory.
    cells = F.struct(*(table.cells[at].alias(headers[at]) for at in kept))
    return table.frame.select(F.inline(F.when(is_data, F.array(cells)))), last_rows


def unnamed(position: int) -> str:
    """Spark's own name for a column without a header."""
    return f"_c{position}"


class _Table:
    def __init__(self, spark: SparkSession, source: Location, dialect: Dialect, multiline: bool) -> None:
        self.source, self.dialect, self.multiline = source, dialect, multiline
        fields = [unnamed(at) for at in range(len(dialect.header))]
        self.frame = spark.read.options(
            sep=dialect.delimiter,
            encoding=dialect.java_charset,
            escape=dialect.escape,
            multiLine=multiline,
            lineSep=dialect.line_end if multiline else None,
            ignoreLeadingWhiteSpace=True,
            unescapedQuoteHandling="RAISE_ERROR" if multiline else "STOP_AT_DELIMITER",
            columnNameOfCorruptRecord=_RAGGED,
            maxColumns=max(20_480, 2 * len(fields)),
        ).csv(source.for_reading, StructType([StructField(name, StringType()) for name in [*fields, _RAGGED]]))
        self.cells = [F.col(name) for name in fields]
        # Spark cannot skip the first lines of a file, so titles and headers are known by their content.
        self.text = F.array_join(F.array(*self.cells), _SEPARATOR, "")
        key = F.lower(F.translate(self.text, _IGNORED, ""))
        self.is_header = key == self._key(dialect.header)
        self.is_data = ~key.isin([self._key(row) for row in ((), dialect.header, *dialect.titles)])

    def _key(self, row: Sequence[str]) -> Column:
        padded = [*row, *[""] * len(self.cells)][: len(self.cells)]
        return F.lower(F.lit(_SEPARATOR.join(padded).translate(dict.fromkeys(map(ord, _IGNORED)))))

    def has(self, pattern: str) -> Column:
        """Whether one whole cell of the row matches."""
        return self.text.rlike(rf"(?:^|{_SEPARATOR})\s*{pattern}\s*(?:{_SEPARATOR}|\z)")

    def faults(self) -> dict[str, Any]:
        """One scan that counts what is wrong with the table's shape, with an example of each kind."""
        last = self.cells[-1]
        # A quote that opens in the last column and never closes takes in the rest of the file as one cell.
        has_whole_row = rf"[\r\n](?:[^\r\n]*?\x{{{ord(self.dialect.delimiter):x}}}){{{max(len(self.cells) - 1, 1)}}}"
        rows = self.frame.select(
            "*",
            F.col("_metadata.file_path").alias("file"),
            self.is_header.alias("header"),
            self.is_data.alias("data"),
            F.array(*self.cells).alias("cells"),
            F.col("_metadata.file_block_start").alias("block"),
            # Within a block of a file, this counts the lines.
            F.monotonically_increasing_id().alias("line"),
            self.has(totals.SUMMARY).alias("summary"),
            self.has(totals.TOTAL).alias("total"),
            F.translate(self.text, _SEPARATOR, self.dialect.delimiter).alias("text"),
        )
        data, text = F.col("data"), F.col("text")
        ragged = data & F.col(_RAGGED).isNotNull()
        unclosed = F.lit(self.multiline) & last.endswith("\n") & last.rlike(has_whole_row)
        garbled = F.when(text.contains("\ufffd"), F.regexp_extract(text, "(?s).{0,30}\ufffd.{0,30}", 0))
        filled = {f"filled{at}": self.cells[at] for at, cell in enumerate(self.dialect.header) if not tidy(cell)}
        place, summary = F.struct("block", "line"), data & F.col("summary")
        labelled = {"summaries": ("summary", summary), "totals": ("total", data & F.col("total"))}
        # Consecutive lines have different remainders, so the last line for each remainder gives the end of the file.
        line = F.struct("block", "line", "cells")
        last_rows = [F.max(F.when(data & (F.col("line") % _LAST_ROWS == at), line)) for at in range(_LAST_ROWS)]
        by_file = rows.groupBy("file").agg(
            F.max(F.col("header").cast("int")).alias("headers"),
            F.count(F.when(data, 1)).alias("rows"),
            F.count(F.when(ragged, 1)).alias("ragged"),
            F.min(F.when(ragged, F.substring(_RAGGED, 1, 200))).alias("example"),
            F.min(F.when(unclosed, F.substring(text, 1, 200))).alias("unclosed"),
            F.min(garbled).alias("garbled"),
            F.array(*last_rows).alias("last"),
            F.max(F.when(data & ~summary, place)).alias("end"),
            *[F.count(F.when(is_one, 1)).alias(plural) for plural, (_, is_one) in labelled.items()],
            *[F.min(F.when(is_one, place)).alias(f"first_{plural}") for plural, (_, is_one) in labelled.items()],
            *[F.min(F.when(is_one, F.substring(text, 1, 200))).alias(name) for name, is_one in labelled.values()],
            *[F.count(F.when(data, cell)).alias(name) for name, cell in filled.items()],
        )
        closing = {
            name: F.when((F.col(f"first_{name}") > F.col("end")) & (F.col(name) <= _MAX_SUMMARY_ROWS), F.col(name))
            for name in labelled
        }
        whole = by_file.where("rows > 0").agg(
            F.count("file").alias("files"),
            *[F.coalesce(F.sum(name), F.lit(0)).alias(name) for name in ("headers", "rows", "ragged", *filled)],
            *[F.min(name).alias(name) for name in ("example", "unclosed", "garbled", "last", "summary", "total")],
            *[F.sum(name).alias(name) for name in labelled],
            *[F.sum(count).alias(f"closing_{name}") for name, count in closing.items()],
        )
        try:
            return whole.collect()[0].asDict()
        except Exception as error:
            if "TextParsingException" not in str(error):
                raise
            raise DataError(f'"{self.source}" has a stray quote: {spark_cause(error)} {_CLOSE_QUOTES}') from error


def _column_names(header: Sequence[str], names: Collection[str], source: Location) -> list[str]:
    spelling = {fold(name): name for name in reversed(list(names))}
    columns: dict[str, str] = {}
    for at, cell in enumerate(header):
        name = spelling.get(fold(cell), tidy(cell)) if tidy(cell) else unnamed(at)
        if fold(name) in columns and fold(name) in spelling:
            raise DataError(f'"{source}" has two columns named "{name}". Rename one.')
        while fold(name) in columns:
            name = f"{name}_{at + 1}"
        columns[fold(name)] = name
    return list(columns.values())


def _excerpt(text: str) -> str:
    text = text.strip()
    return repr(text if len(text) <= 80 else text[:80] + "...")
