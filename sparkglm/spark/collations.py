"""CHAR and collated columns of a DataFrame, and one spelling for each level of a collated factor."""

import json
import re
from collections.abc import Sequence

from pyspark.sql import DataFrame, types

from sparkglm.errors import DataError
from sparkglm.expressions.collations import BINARY
from sparkglm.expressions.spark_sql import quote_text
from sparkglm.spark.jobs import collect
from sparkglm.spark.refusals import refusal_in, unlogged

#: Each row is compared with the levels in turn.
MAX_COLLATED_LEVELS = 10_000
HAS_COLLATIONS = hasattr(types.StringType(), "collation")


def collation_of(kind: types.DataType) -> str | None:
    """None for the binary one, and for anything but text."""
    collation = (getattr(kind, "collation", None) or BINARY).upper().rpartition(".")[2]
    return None if collation == BINARY else collation


def char_length(field: types.StructField) -> int | None:
    """Spark shows a CHAR(n) column as a string, and keeps its type in the metadata."""
    declared = (field.metadata or {}).get("__CHAR_VARCHAR_TYPE_STRING", field.dataType.simpleString())
    found = re.match(r"char\((\d+)\)", declared, re.IGNORECASE)
    return int(found[1]) if found else None


def least_spellings(rows: DataFrame, text: str, title: str) -> list[str]:
    """For each value of the SQL expression `text`, the first of its spellings by code point. This takes a job."""
    values = rows.selectExpr(f"{text} AS value", f"CAST({text} AS STRING) COLLATE {BINARY} AS spelling").dropna()
    least = values.groupBy("value").agg({"spelling": "min"}).drop("value")
    try:
        with unlogged():
            found = collect(least.limit(MAX_COLLATED_LEVELS + 1))
    except Exception as error:
        if reason := refusal_in(error):
            raise DataError(f"Spark cannot compute {title}, or the data itself: {reason}") from None
        raise
    if len(found) > MAX_COLLATED_LEVELS:
        raise DataError(
            f"{title} has a collation and more than {MAX_COLLATED_LEVELS:,} levels. Make it plain text with one "
            f"spelling for each, as with collate(lower(column), '{BINARY}')."
        )
    return sorted(row[0] for row in found)


def respelled(text: str, collation: str, levels: Sequence[str]) -> str:
    """SQL for the level that equals `text` under the collation; or for `text` itself, if none does."""
    listing = f"from_json({quote_text(json.dumps(list(levels), ensure_ascii=False))}, 'ARRAY<STRING>')"
    position = f"array_position(CAST({listing} AS ARRAY<STRING COLLATE {collation}>), collate({text}, '{collation}'))"
    return f"coalesce(get({listing}, CAST({position} AS INT) - 1), collate(CAST({text} AS STRING), '{BINARY}'))"
