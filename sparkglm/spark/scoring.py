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
        kinds = [column.kind for column in self.on_arrow.layout.inputs]
        kinds = ["vector"] * ("number" in kinds) + [kind for kind in kinds if kind != "number"] or ["factor"]
        return self.on_arrow(*map(_from_pandas, columns, kinds)).to_pandas()


def _from_pandas(column: Any, kind: str) -> pa.Array:
    doubles = pa.list_(pa.float64())
    if column.ndim == 1:
        return pa.array(column, doubles if kind == "vector" else None, from_pandas=True)
    fields = {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": doubles}
    arrays = [pa.array(column[name], field, from_pandas=True) for name, field in fields.items()]
    return pa.StructArray.from_arrays(arrays, list(fields))


def row_outputs(inputs: Sequence[Column], layout: Layout, function: RowFunction, family: Family) -> Column:
    """An array of doubles for each row, or null. `inputs` come from `SparkTable.select_inputs`."""
    task = _OnArrow(layout, function)
    if hasattr(functions, "arrow_udf"):
        udf = functions.arrow_udf(ship(task, family), ArrayType(DoubleType()))
    else:
        udf = functions.pandas_udf(ship(_OnPandas(task), family), ArrayType(DoubleType()))
    # A UDF needs an argument, to know the number of rows.
    return udf(*(inputs or [functions.lit(0)]))
