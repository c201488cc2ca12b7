"""Rows as a program holds them, turned into an Arrow table of the model's columns in their training types."""

import contextlib
import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparkglm.errors import DataError
from sparkglm.expressions.on_arrow import column_type
from sparkglm.expressions.operations import BOOLEAN, NUMBER, TEXT, VECTOR, require_column
from sparkglm.expressions.time_zones import same_zone

_ARROW_TYPES = {
    NUMBER: pa.float64(), TEXT: pa.string(), BOOLEAN: pa.bool_(), VECTOR: pa.list_(pa.float64()),
    "date": pa.date32(), "timestamp": pa.timestamp("us"),
}  # fmt: skip
_ZONE = re.compile(r"UTC|\w+/.+|[+-]\d\d:\d\d")


def read_rows(rows: Any, types: Mapping[str, str], zone: str | None = None) -> tuple[pa.Table, bool]:
    """The table, and whether `rows` was one row given as a dict of scalars. Other columns are never looked at."""
    is_single = False
    if isinstance(rows, Mapping):
        columns, size, is_single = _from_dict(rows, types)
    elif isinstance(rows, list | tuple) and all(isinstance(row, Mapping) for row in rows):
        for row in rows:
            _require(list(row), types)
        columns, size = {name: [row[name] for row in rows] for name in types}, len(rows)
    elif isinstance(rows, pd.DataFrame | pa.Table | pa.RecordBatch):
        _require(list(rows.columns) if isinstance(rows, pd.DataFrame) else rows.schema.names, types)
        columns, size = {name: rows[name] for name in types}, len(rows)
    else:
        raise DataError(
            "The rows must be a dict, a list of dicts, a pandas DataFrame or an Arrow table, not "
            f"{type(rows).__module__.partition('.')[0]}.{type(rows).__name__}. For a Spark DataFrame, use transform."
        )
    arrays = {name: _as_trained(name, _to_arrow(name, columns[name], kind), kind, zone) for name, kind in types.items()}
    # A model of no columns still needs the number of rows.
    return pa.table(arrays or {"": pa.nulls(size)}), is_single


def _require(names: list[Any], types: Mapping[str, str]) -> None:
    present = set(names)
    for name in types:
        if name not in present:
            require_column(name, dict.fromkeys(map(str, names), ""))
        if len(present) < len(names) and names.count(name) > 1:
            raise DataError(f'The data has more than one column named "{name}". Rename the others.')


def _is_sequence(value: Any) -> bool:
    kinds = list | tuple | range | pd.Series | pd.Index | pd.api.extensions.ExtensionArray | pa.Array | pa.ChunkedArray
    return value.ndim > 0 if isinstance(value, np.ndarray) else isinstance(value, kinds)


def _is_column(value: Any, kind: str | None) -> bool:
    """Under a vector's name, a flat list of numbers is one row's value."""
    if not _is_sequence(value):
        return False
    if kind != VECTOR or isinstance(value, pa.Array | pa.ChunkedArray):
        return True
    item = next((item for item in value if item is not None), None)
    return item is None or _is_sequence(item) or hasattr(item, "toArray")


def _from_dict(rows: Mapping[Any, Any], types: Mapping[str, str]) -> tuple[dict[str, Any], int, bool]:
    """A scalar beside lists stands for every row."""
    _require(list(rows), types)
    lengths = {name: len(rows[name]) for name in types or rows if _is_column(rows[name], types.get(name))}
    first, size = next(iter(lengths.items()), (None, 1))
    for name, length in lengths.items():
        if length != size:
            raise DataError(f'"{first}" has {size:,} values, but "{name}" has {length:,}. Give one for each row.')
    return {name: rows[name] if name in lengths else [rows[name]] * size for name in types}, size, not lengths


def _to_arrow(name: str, values: Any, kind: str) -> pa.Array | pa.ChunkedArray:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if kind == VECTOR:
        values = [value.toArray() if hasattr(value, "toArray") else value for value in values]
    if kind in ("date", "timestamp") and pd.api.types.is_object_dtype(getattr(values, "dtype", object)):
        _require_one_kind_of_time(name, values)
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError) as error:
        raise DataError(f'"{name}" must hold {kind} values alone, with None where one is missing. {error}.') from None


def _require_one_kind_of_time(name: str, values: Any) -> None:
    """Arrow casts all to the first value's type: it drops hours and zones, and counts a number from 1970."""
    present = [value for value in values if not pd.api.types.is_scalar(value) or not pd.isna(value)]
    kinds = {_kind_of_time(value): value for value in present}
    if len(kinds) > 1:
        first, second, *_ = kinds.values()
        raise DataError(f'"{name}" mixes {first!r} with {second!r}. Give every value in the same form, with no zone.')


def _kind_of_time(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return "timestamp" if value.tzinfo is None else "zoned"
    return "date" if isinstance(value, datetime.date) else "other"


def _local_times(name: str, values: pa.Array | pa.ChunkedArray, zone: str | None) -> pa.Array | pa.ChunkedArray:
    """Local times in the fit's zone. pandas has the rules for years after 2037, which Arrow lacks."""
    # Outside Java, the sign in a name such as GMT+8 means the opposite.
    if zone is not None and (known := "UTC" if same_zone(zone, "UTC") else zone) and _ZONE.fullmatch(known):
        with contextlib.suppress(LookupError, ValueError):
            return pa.array(values.to_pandas().dt.tz_convert(known).dt.tz_localize(None))
    raise DataError(
        f'"{name}" has the time zone {values.type.tz}, but the model knows times as Spark\'s session showed them. '
        f"Convert it to {zone or 'the zone of that session'}, and drop the zone."
    )


def _as_trained(
    name: str, values: pa.Array | pa.ChunkedArray, trained: str, zone: str | None
) -> pa.Array | pa.ChunkedArray:
    if values.null_count == len(values) and trained in _ARROW_TYPES:
        return pa.nulls(len(values), _ARROW_TYPES[trained])
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if str(values.type) == "string_view":
        values = values.cast(pa.large_string())
    kind = column_type(values.type)
    if kind == "timestamp" and values.type.tz is not None:
        values = _local_times(name, values, zone if trained == "timestamp" else None)
    if kind == trained == "timestamp" and values.type.unit in ("s", "ms"):
        # The formula may compare it with a finer time.
        return values.cast(_ARROW_TYPES[trained])
    if kind == trained:
        return values
    # JSON has no dates, and pandas holds them as midnights.
    is_midnight = kind == "timestamp" and pc.all(pc.equal(pc.floor_temporal(values, unit="day"), values)).as_py()
    if trained in ("date", "timestamp") and (kind == TEXT or is_midnight):
        try:
            return values.cast(_ARROW_TYPES[trained])
        except pa.ArrowInvalid as error:
            raise DataError(f'"{name}" was {trained} in training, so text must be in ISO form. {error}') from None
    if (kind, trained) == (BOOLEAN, NUMBER):
        return values.cast(pa.float64())
    if trained == VECTOR and pa.types.is_list(values.type) and pa.types.is_null(values.type.value_type):
        return values.cast(_ARROW_TYPES[VECTOR])
    raise DataError(f'"{name}" was {trained} in training, but is {kind} here. Cast it as it was then.')
