"""Scores on disk. Parquet keeps every type; the other formats get plain values."""

import csv
import io
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from pyspark.ml.functions import vector_to_array
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, BinaryType, MapType, StringType, StructType

from sparkglm.cli.columns import named
from sparkglm.cli.destination import SCORES_MARK
from sparkglm.cli.location import Location
from sparkglm.errors import ParamError

_FORMATS = {"csv": "csv", "tsv": "tsv", "json": "json", "jsonl": "json", "ndjson": "json", "orc": "orc"}
DELIMITERS = {"csv": ",", "tsv": "\t"}
# What a spreadsheet would run as a formula. A negative number is not one.
_FORMULA = r"^(?![-+][\d.,]*(?:[eE][-+]?\d+)?\Z)[=+\-@\t\r]"


def output_format(output: Location, given: str | None) -> str:
    extension = _extension(output)
    if not given and extension in ("xlsx", "xls", "txt", "gz", "zip"):
        raise ParamError(f'Scores cannot be written as ".{extension}". End --output in .csv, .json, .orc or .parquet.')
    return given or _FORMATS.get(extension, "parquet")


def write_scores(frame: DataFrame, output: Location, form: str, vector_classes: Mapping[str, Sequence[object]]) -> None:
    """`vector_classes` gives the classes of each vector column that CSV should have as one column per class.

    On this machine, earlier scores stay until the new ones are whole, and a name like scores.csv becomes one file.
    """
    if form != "parquet":
        frame = _for_spreadsheets(frame, vector_classes) if form in DELIMITERS else _without_vectors(frame)
    if output.local is None:
        try:
            _write(frame, output, form, header=True)
        finally:
            # After a failure too, or the next run would refuse to replace the partial output.
            frame.sparkSession.range(0).write.mode("overwrite").json((output / SCORES_MARK).for_writing)
        return

    target = output.local.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    one_file = form not in ("parquet", "orc") and _extension(output) in _FORMATS
    with tempfile.TemporaryDirectory(prefix=".sparkglm-", dir=target.parent) as staging:
        written = Path(staging, "new")
        _write(frame, Location(str(written)), form, header=not one_file)
        if one_file:
            written = _join_parts(written, _header(frame, form))
        else:
            (written / SCORES_MARK).touch()
        if target.exists():
            target.rename(Path(staging, "earlier"))
        written.rename(target)


def _extension(output: Location) -> str:
    return Path(output.text).suffix.lower().removeprefix(".")


def _write(frame: DataFrame, output: Location, form: str, header: bool) -> None:
    writer = frame.write.mode("overwrite")
    if form in DELIMITERS:
        writer.options(ignoreLeadingWhiteSpace=False, ignoreTrailingWhiteSpace=False, lineSep="\n").csv(
            output.for_writing, sep=DELIMITERS[form], escape='"', header=header, compression="none"
        )
    elif form == "json":
        writer.json(output.for_writing, ignoreNullFields=False, compression="none")
    else:
        writer.format(form).save(output.for_writing)


def _header(frame: DataFrame, form: str) -> bytes:
    line = io.StringIO()
    if form in DELIMITERS:
        csv.writer(line, delimiter=DELIMITERS[form], lineterminator="\n").writerow(frame.columns)
    return line.getvalue().encode()


def _join_parts(folder: Path, header: bytes) -> Path:
    joined = folder.with_name("joined")
    with joined.open("wb") as whole:
        whole.write(header)
        for part in sorted(folder.glob("part-*")):
            with part.open("rb") as piece:
                shutil.copyfileobj(piece, whole)
            part.unlink()
    return joined


def _without_vectors(frame: DataFrame) -> DataFrame:
    vectors = [field.name for field in frame.schema if isinstance(field.dataType, VectorUDT)]
    # vector_to_array refuses a null, which is what a skipped row has.
    columns = {name: named(name) for name in vectors}
    return frame.withColumns({name: F.when(one.isNotNull(), vector_to_array(one)) for name, one in columns.items()})


def _for_spreadsheets(frame: DataFrame, vector_classes: Mapping[str, Sequence[object]]) -> DataFrame:
    frame = _without_vectors(frame)
    columns: list[tuple[str, Column]] = []
    for field in frame.schema:
        column = named(field.name)
        if field.name in vector_classes:
            labels = [str(label).lower() if isinstance(label, bool) else label for label in vector_classes[field.name]]
            columns += [(f"{field.name}_{label}", column[at]) for at, label in enumerate(labels)]
            continue
        if isinstance(field.dataType, ArrayType | MapType | StructType):
            column = F.to_json(column)
        elif isinstance(field.dataType, BinaryType):
            column = F.hex(column)
        elif isinstance(field.dataType, StringType):
            column = F.when(column.rlike(_FORMULA), F.concat(F.lit("'"), column)).otherwise(column)
        columns.append((field.name, column))
    return frame.select([column.alias("'" + name if re.match(_FORMULA, name) else name) for name, column in columns])
