"""Running a function of a model's inputs as a Spark column. Only those inputs cross to Python."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, functions
from pyspark.sql.types import ArrayType, DoubleType

from sparkglm.arrays import Floats
from sparkglm.families.base import Family
from sparkglm.passes.layout import Layout
from sparkglm.spark.shipping import ship
from sparkglm.spark.tasks import unbundle

HAS_ARROW_UDF = hasattr(functions, "arrow_udf")
#: Takes one array for each input and the number of rows. Gives (rows, outputs), NaN first where a row has no result.
RowFunction = Callable[[Sequence[Any], int], Floats]


@dataclass(frozen=True)
class _OnArrow:
    layout: Layout
    function: RowFunction

    def __call__(self, *columns: pa.Array) -> pa.Array:
        values = self.function(unbundle(self.layout, [[column] for column in columns]), len(columns[0]))
        offsets = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
        return pa.ListArray.from_arrays(offsets, values.ravel(), mask=pa.array(np.isnan(values[:, 0])))


@dataclass(frozen=True)
class _OnPandas:
    """For Spark before 4.1, which has no scalar Arrow UDF."""

    on_arrow: _OnArrow

    def __call__(self, *columns: Any) -> Any:
        return self.on_arrow(*map(_from_pandas, columns, _kinds(self.on_arrow.layout))).to_pandas()


def _kinds(layout: Layout) -> list[str]:
    """Of the UDF's arguments."""
    kinds = [column.kind for column in layout.inputs]
    return ["vector"] * ("number" in kinds) + [kind for kind in kinds if kind != "number"] or ["factor"]


def _with_digits(factor: Column) -> Column:
    """Beside a null, pandas rounds 64-bit integers to doubles, which can merge levels. So they travel as text too."""
    digits = functions.when(functions.typeof(factor) == "bigint", factor.cast("string"))
    return functions.struct(factor.alias("value"), digits.alias("digits"))


def _from_pandas(column: Any, kind: str) -> pa.Array:
    if kind == "factor":
        digits = pa.array(column["digits"], pa.string(), from_pandas=True)
        is_long = digits.null_count < len(digits)
        return digits.cast(pa.int64()) if is_long else pa.array(column["value"], from_pandas=True)
    doubles = pa.list_(pa.float64())
    if column.ndim == 1:
        return pa.array(column, doubles, from_pandas=True)
    fields = {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": doubles}
    arrays = [pa.array(column[name], field, from_pandas=True) for name, field in fields.items()]
    return pa.StructArray.from_arrays(arrays, list(fields))


def row_outputs(
    inputs: Sequence[Column], layout: Layout, function: RowFunction, family: Family | None = None
) -> Column:
    """An array of doubles for each row, or null. `inputs` come from `SparkTable.select_inputs`."""
    task = _OnArrow(layout, function)
    # A UDF needs an argument, to know the number of rows.
    inputs = inputs or [functions.lit(0)]
    if HAS_ARROW_UDF:
        return functions.arrow_udf(ship(task, family), ArrayType(DoubleType()))(*inputs)  # type: ignore[call-overload]
    inputs = [_with_digits(c) if kind == "factor" else c for c, kind in zip(inputs, _kinds(layout), strict=True)]
    return functions.pandas_udf(ship(_OnPandas(task), family), ArrayType(DoubleType()))(*inputs)  # type: ignore[call-overload]
