"""The command's input as a DataFrame: find it, tell its format, and type the columns that the job uses."""

import difflib
import glob
import json
import os
import re
from dataclasses import replace

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from sparkglm.cli.columns import named
from sparkglm.cli.job import CsvOptions, Job
from sparkglm.cli.location import Location
from sparkglm.cli.messages import spark_cause
from sparkglm.cli.needs import DATE_TEXT, Needs
from sparkglm.cli.reading.cells import type_columns
from sparkglm.cli.reading.csv_table import read_rows, unnamed
from sparkglm.cli.reading.dialect import HEAD_BYTES, sniff
from sparkglm.cli.reading.json_table import read_records
from sparkglm.errors import DataError, DataWarning, ParamError, counted, listed, suggest, warn
from sparkglm.model.headers import fold, tidy
from sparkglm.model.recipe import Notation
from sparkglm.spark.parquet.folder import read_parquet

_EXTENSIONS = {
    "parquet": "parquet",
    "pq": "parquet",
    "orc": "orc",
    "json": "json",
    "jsonl": "json",
    "ndjson": "json",
    "csv": "csv",
    "tsv": "csv",
    "tab": "csv",
    "txt": "csv",
}
_UNREADABLE = {
    b"PK\x03\x04": "is a workbook or a zip archive. Save it as CSV, or unpack it.",
    b"\xd0\xcf\x11\xe0": "is an Excel workbook. Save it as CSV.",
    b"\x1f\x8b": "is compressed with gzip. Spark needs its name to end in .gz.",
}
_TEXT_KINDS = ("text", DATE_TEXT, "date", "timestamp")
_TABLE_NAME = re.compile(r"(\w+|`[^`]+`)(\.(\w+|`[^`]+`)){0,2}")


def find_data(job: Job) -> Location | None:
    """Where the input is, or None for a table. Needs no Spark, so a mistyped path fails at once."""
    source = Location(job.data)
    path = source.local
    if job.format == "table":
        return None
    if path is None or path.exists() or glob.glob(re.sub(r"\{.*?\}", "*", str(path))):
        return source
    if not job.format and _TABLE_NAME.fullmatch(job.data) and not format_by_extension(job.data):
        return None
    beside = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    hint = suggest(path.name, beside) if difflib.get_close_matches(path.name, beside) else ""
    if os.sep == "/" and re.search(r"\\|^[A-Za-z]:", job.data):
        hint = "It looks like a Windows path. Write the path that the file has here, with / between folders."
    raise DataError(
        f'There is no file or folder "{job.data}" on this machine. '
        + (hint or "A path on a cluster needs its scheme, as in hdfs:///data or s3a://bucket/data.")
    )


def read_data(spark: SparkSession, job: Job, needs: Needs) -> tuple[DataFrame, Notation]:
    source = find_data(job)
    if source is None:
        _refuse_csv_options(job, "a table")
        return _read_table(spark, job.data), Notation()
    if not source.exists(spark):
        raise DataError(f'There is no file or folder "{source}".')
    if not source.is_glob and (source / "_delta_log").exists(spark):
        raise DataError(f'"{source}" is a Delta table, whose files hold old rows too. Give --data "delta.`{source}`".')
    files = _files_read(spark, source)

    form = job.format or format_by_extension(files[0].text) or format_by_extension(source.text)
    head = b"" if form in ("parquet", "orc") else _head(spark, files[0])
    for start, problem in _UNREADABLE.items():
        if head.startswith(start):
            raise DataError(f'"{source}" {problem}')
    form = form or _by_content(head)
    options = replace(job.csv, na=(*needs.na, *job.csv.na), not_na=(*needs.not_na, *job.csv.not_na))
    if form == "csv":
        return _read_csv(spark, source, head, options, needs)
    if form == "json":
        return _read_json(spark, source, head, options, needs)
    _refuse_csv_options(job, form)
    try:
        rows = read_parquet(spark, source.for_reading) if form == "parquet" else spark.read.orc(source.for_reading)
    except Exception as error:
        raise DataError(f'"{source}" cannot be read as {form}: {spark_cause(error)} Check --format.') from error
    return rows, Notation()


def _files_read(spark: SparkSession, source: Location) -> list[Location]:
    """The files that Spark reads, with a warning for those that it passes over."""
    files = source.files(spark, nested=False)
    is_one_file = source.local is not None and source.local.is_file()
    below = [] if is_one_file else sorted({file.text for file in source.files(spark)} - {file.text for file in files})
    nested = f'Spark reads only subfolders named like year=2024. To read the others, give --data "{source / "*"}".'
    if not files and below:
        raise DataError(f'"{source}" has files only in subfolders. {nested}')
    if not files:
        raise DataError(f'"{source}" is empty, or has only names that start with _ or a dot, which Spark skips.')
    hidden = [path for path in source.hidden_files() if format_by_extension(path)]
    for paths, reason in ((below, nested), (hidden, "Spark skips names that start with _ or a dot. Rename them.")):
        if paths:
            names = listed(["/".join(path.split("/")[-2:]) for path in paths], 3)
            message = f'Left out {counted(len(paths), "file")} of "{source}": {names}. {reason}'
            warn(message, DataWarning)
    return files


def format_by_extension(path: str) -> str | None:
    name = re.sub(r"\.(gz|bz2|zst|lz4|snappy|deflate)$", "", path.rstrip("/").lower())
    return _EXTENSIONS.get(name.rpartition(".")[2]) if "." in name else None


def _by_content(head: bytes) -> str:
    if head.startswith((b"PAR1", b"ORC\n")):
        return "parquet" if head.startswith(b"PAR1") else "orc"
    text = head.decode(json.detect_encoding(head), errors="replace")
    return "json" if re.match(r'\s*(\[\s*)?\{\s*"', text) else "csv"


def _head(spark: SparkSession, file: Location) -> bytes:
    """The first bytes of a file, unpacked."""
    if file.local and not file.text.endswith((".gz", ".bz2", ".zst", ".lz4", ".snappy", ".deflate")):
        with file.local.open("rb") as stream:
            return stream.read(HEAD_BYTES)
    # Spark's text reader neither checks nor changes bytes, and knows every codec and file system that the job will use.
    lines = spark.read.text(file.for_reading, lineSep="\n").select(
        F.substring(F.col("value").cast("binary"), 1, HEAD_BYTES)
    )
    return b"".join(bytes(line) + b"\n" for (line,) in lines.take(1100))[:HEAD_BYTES]


def _read_table(spark: SparkSession, name: str) -> DataFrame:
    try:
        table = spark.table(name)
        _ = table.schema  # Spark Connect looks the table up only now.
    except (AnalysisException, ParseException) as error:
        if "TABLE_OR_VIEW_NOT_FOUND" in str(error):
            raise DataError(f'There is no file, folder or table "{name}".') from error
        raise DataError(f'"{name}" is no file or folder, and fails as a table: {spark_cause(error)}') from error
    return table


def _read_csv(
    spark: SparkSession, source: Location, head: bytes, options: CsvOptions, needs: Needs
) -> tuple[DataFrame, Notation]:
    names = [*needs.kinds, *needs.ignored, *options.types]
    dialect = sniff(head, source.text, options, names)
    if dialect.titles and not options.header_line:
        warn(
            f'The header of "{source}" is taken to be line {dialect.header_line}, which skips '
            f"{counted(len(dialect.titles))} above it. To choose another, give --header-line.",
            DataWarning,
        )
    frame, last_rows = read_rows(spark, source, dialect, names, "keep" if options.keep_totals else needs.on_totals)
    nameless = {unnamed(at) for at, cell in enumerate(dialect.header) if not tidy(cell)} - set(names)
    if needs.everything and (dropped := sorted(nameless.intersection(frame.columns))):
        warn(
            f'"{dropped[0]}" has no header in "{source}", as row numbers often do, so it is left out of the model.',
            DataWarning,
        )
        frame = frame.drop(*dropped)
    return type_columns(frame, _kinds(frame, options, needs), options, needs, dialect.delimiter, last_rows)


def _read_json(
    spark: SparkSession, source: Location, head: bytes, options: CsvOptions, needs: Needs
) -> tuple[DataFrame, Notation]:
    if options.delimiter or options.header_line or options.encoding:
        raise ParamError(f'--delimiter, --header-line and --encoding are for CSV files, and "{source}" is JSON.')
    frame = read_records(spark, source, head)
    kinds, types = _kinds(frame, options, needs), dict(frame.dtypes)
    # One word among numbers makes Spark call the whole column text, so such columns get the checks of CSV.
    loose = {name: kind for name, kind in kinds.items() if types[name] == "string" or kind in _TEXT_KINDS}
    frame = frame.withColumns({name: named(name).cast("string") for name in loose})
    return type_columns(frame, loose, options, needs)


def _kinds(frame: DataFrame, options: CsvOptions, needs: Needs) -> dict[str, str | None]:
    columns = {fold(name): name for name in frame.columns}
    for name in options.types:
        if fold(name) not in columns:
            raise DataError(f'--type names "{name}", which is not a column. {suggest(name, frame.columns)}')
    kinds: dict[str, str | None] = {}
    if needs.everything:
        kinds = dict.fromkeys(columns.keys() - set(map(fold, needs.ignored)))
    kinds |= {fold(name): kind for name, kind in [*needs.kinds.items(), *options.types.items()]}
    for key, kind in kinds.items():
        if kind == "vector" and dict(frame.dtypes).get(columns.get(key, "")) == "string":
            raise DataError(f'The model needs a vector in "{columns[key]}", which text cannot hold. Use Parquet.')
    return {name: kinds[key] for key, name in columns.items() if key in kinds}


def _refuse_csv_options(job: Job, form: str) -> None:
    if given := [name for name, value in vars(job.csv).items() if value]:
        flag = "--" + given[0].replace("_", "-").replace("types", "type")
        raise ParamError(f'{flag} is for CSV files, and "{job.data}" is {form}.')
