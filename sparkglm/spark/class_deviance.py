"""The metrics of a column of class probabilities, as one SQL aggregate."""

import math
from collections.abc import Sequence

import numpy as np
from pyspark.ml.functions import vector_to_array
from pyspark.sql import functions

from sparkglm.arrays import Floats, Level
from sparkglm.errors import DataError, DataWarning, counted, listed, warn
from sparkglm.expressions.operations import NUMBER, VECTOR, require_column
from sparkglm.expressions.spark_sql import quote_name
from sparkglm.expressions.syntax import Name
from sparkglm.spark.jobs import collect
from sparkglm.spark.table import SparkTable

_NEGATIVE, _OTHER_SIZE = -1, -2


def class_deviances(
    table: SparkTable, probability: str, label: str, weight: str | None, classes: Sequence[Level], predicted: str | None
) -> tuple[float, float, Floats]:
    """The mean deviance of the probabilities, and that of the classes' own shares; then (2, classes that occur).

    The last holds the weight of each class, and how much of it the column `predicted` gives the right index.
    """
    for name, kind in ((probability, VECTOR), (label, None), (weight, NUMBER), (predicted, NUMBER)):
        if name is not None:
            require_column(name, table.types)
            if kind not in (None, table.types[name]):
                raise DataError(f'"{name}" must be a {kind}, but is {table.types[name]}. Name another column.')
    shares, given = functions.expr(quote_name(probability)), functions.expr(quote_name(label))
    if not table.sql_type(Name(probability)).startswith("array"):
        # vector_to_array fails on an array, and on a null.
        shares = functions.when(shares.isNotNull(), vector_to_array(shares))
    if table.types[label] == NUMBER:
        given = functions.when(~functions.isnan(given), given)
    mass = functions.expr(f"CAST({quote_name(weight)} AS DOUBLE)") if weight else functions.lit(1.0)
    as_text = isinstance(classes[0], str)
    listing = functions.array(*(functions.lit(level if as_text else float(level)) for level in classes))
    # Before Spark 4, functions.array_position takes no column as the value.
    position = functions.call_function(
        "array_position",
        listing,
        functions.expr(f"try_cast({quote_name(label)} AS {'STRING' if as_text else 'DOUBLE'})"),
    )
    present = shares.isNotNull() & given.isNotNull() & ~functions.isnan(mass) & mass.isNotNull()
    share = functions.when(position > 0, functions.get(shares, position.cast("int") - 1))
    flaw = functions.when(mass < 0, _NEGATIVE).when(functions.size(shares) != len(classes), _OTHER_SIZE)
    loss = functions.when(share > 0, -functions.log(share)).otherwise(math.inf)
    is_right = functions.expr(quote_name(predicted)) == position - 1 if predicted else functions.lit(False)
    rows = table.rows.select(
        functions.when(present, functions.coalesce(flaw, position, functions.lit(0))).alias("own"),
        mass.alias("mass"),
        functions.when(present & (mass > 0), mass * loss).alias("loss"),
        functions.when(is_right, mass).otherwise(0.0).alias("right"),
    )
    totals = rows.groupBy("own").agg(functions.count("*"), *map(functions.sum, ("mass", "loss", "right")))
    sums = {row[0]: row[1:] for row in collect(totals)}
    if _NEGATIVE in sums:
        raise DataError(f'The weight "{weight}" is negative in {counted(sums[_NEGATIVE][0])}. Filter those rows out.')
    if _OTHER_SIZE in sums:
        raise DataError(
            f'"{probability}" does not have one value for each of the classes {listed(classes)} in '
            f"{counted(sums[_OTHER_SIZE][0])}. Set labelOrder to the classes of the model that predicted it."
        )
    if 0 in sums and sums[0][1]:
        raise DataError(
            f'The label "{label}" has {counted(sums[0][0])} outside the classes {listed(classes)}. '
            "Filter those rows out."
        )
    if None in sums:
        warn(f"Skipped {counted(sums.pop(None)[0])} for missing values.", DataWarning)
    weights, losses, right = np.array([own[1:] for own in sums.values() if own[1]], float).reshape(-1, 3).T
    if not 0 < (whole := weights.sum()) < math.inf:
        raise DataError("No row has a prediction, a label and a positive, finite weight. Evaluate other rows.")
    null = -2 * weights @ np.log(weights / whole)
    return float(2 * losses.sum() / whole), float(null / whole), np.array([weights, right])
