"""Assigning rows to folds, by their position."""

import itertools

from pyspark.sql import DataFrame, Window, functions

from sparkglm.fitting.settings import Holdout
from sparkglm.spark.jobs import collect

_POSITION = "__sparkglm_position"
# monotonically_increasing_id keeps a row's number within its partition in the low 33 bits.
_WITHIN = f"(`{_POSITION}` & {2**33 - 1})"


def add_folds(rows: DataFrame, holdout: Holdout, label_sql: str, name: str) -> DataFrame:
    """The same rows, in the same order and partitions, get the same folds."""
    count, seed = holdout.count or 1, holdout.seed
    numbered = rows.withColumn(_POSITION, functions.monotonically_increasing_id())
    if holdout.assignment == "modulo":
        counts = collect(rows.groupBy(functions.spark_partition_id().alias("partition")).count())
        sizes = {row[0]: row[1] for row in counts}
        before = itertools.accumulate((sizes.get(i, 0) for i in range(max(sizes, default=0))), initial=0)
        offsets = ", ".join(str(total % count) for total in before)
        place = functions.expr(f"{_WITHIN} + array({offsets})[CAST(shiftright(`{_POSITION}`, 33) AS INT)]")
    elif holdout.assignment == "stratified":
        # A class is dealt as one pile for every million rows that a partition holds, and for every 64 partitions.
        # So small data is split exactly, and no task has to sort all of a large class.
        pile = [
            functions.expr(sql) for sql in (label_sql, f"shiftright(`{_POSITION}`, 39)", f"shiftright({_WITHIN}, 20)")
        ]
        order = Window.partitionBy(*pile).orderBy(functions.expr(f"xxhash64({seed}L, `{_POSITION}`)"), _POSITION)
        place = functions.row_number().over(order) + functions.pmod(functions.xxhash64(*pile), functions.lit(count))
    else:
        # Each run of `count` rows is dealt to all the folds from a random one on, which keeps their sizes even.
        place = functions.expr(f"`{_POSITION}` + pmod(xxhash64({seed}L, `{_POSITION}` div {count}), {count})")
    return numbered.withColumn(name, functions.pmod(place, functions.lit(count)).cast("int")).drop(_POSITION)
