"""The records of JSON files. Spark reads one value from a line, or from a file, and drops what follows it."""

import json
import re

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from sparkglm.cli.location import Location
from sparkglm.cli.messages import spark_cause
from sparkglm.errors import DataError

_LAYOUTS = "Write one record a line, or put all the records in one array, as in [{...}, {...}]."


def read_records(spark: SparkSession, source: Location, head: bytes) -> DataFrame:
    encoding = json.detect_encoding(head).removesuffix("-sig")
    is_wide = encoding != "utf-8"
    first_line = re.split(rb"[\r\n]", head.lstrip(), maxsplit=1)[0]
    whole = is_wide or not first_line.rstrip(b", \t").endswith(b"}")
    fault = _invalid_text(spark, source, whole, encoding)
    if fault is not None and not is_wide and _invalid_text(spark, source, not whole, encoding) is None:
        whole, fault = not whole, None
    if fault is not None:
        start = " ".join(fault.split())[:80]
        if is_wide:
            problem = f"is {encoding.upper()}, in which Spark reads only one array of records. Save it as UTF-8."
        elif whole:
            problem = f"has several records that each span lines, or is not valid JSON. It starts {start!r}."
        else:
            problem = f"has a line that is not one JSON record: {start!r}."
        raise DataError(f'"{source}" {problem} {_LAYOUTS}')
    try:
        frame = spark.read.options(multiLine=whole, mode="FAILFAST").json(source.for_reading)
    except Exception as error:
        raise DataError(f'"{source}" cannot be read as JSON records: {spark_cause(error)}') from error
    if not frame.columns:
        raise DataError(f'"{source}" has no records.')
    return frame


def _invalid_text(spark: SparkSession, source: Location, whole: bool, encoding: str) -> str | None:
    """The start of a line, or of a `whole` file, that is not exactly one JSON value."""
    text = F.col("value")
    if encoding != "utf-8":
        text = F.decode(text.cast("binary"), re.sub("-(?=[bl]e)", "", encoding).upper())
    text = F.regexp_replace(text, r"^\ufeff|,\s*\z", "")
    values = F.from_json(F.concat(F.lit("["), text, F.lit("\n]")), "array<string>")
    faulty = spark.read.text(source.for_reading, wholetext=whole).where(values.isNull() | (F.size(values) > 1))
    return next((start for (start,) in faulty.select(F.substring(text, 1, 400)).take(1)), None)
