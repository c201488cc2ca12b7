"""Random and stratified folds, from the rows' contents and never their order. `spark/folds.py` does the same in SQL.

1. Hash the seed and the columns that the model reads, once in single precision and once exactly. The first hash
   decides; the second only breaks its ties. So the last bits of a sum, which vary in Spark, move no row.
2. Split a large table into buckets, by class and hash. A small one is one bucket.
3. Number each bucket's rows in the order of the hashes. Rows that tie are identical, so their order does not matter.
4. Shuffle each class by a hash of that number, which scatters identical rows like any others. To space them evenly
   would make each fold a copy of the others, and cross-validation too optimistic.
5. Assign the rows to the folds in turn. Those that are not trained on come last, so they affect no other row's fold.

Saved models rely on these steps. Any change is a new value of `FoldFits.assigned_by`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparkglm.arrays import Floats, Ints, Mask, to_floats
from sparkglm.data.columns import to_coded
from sparkglm.data.holdout import Holdout
from sparkglm.data.layout import FOLD, FREQUENCY, LABEL, PREDICTOR, VALIDATION, WEIGHT, Layout
from sparkglm.data.xxhash import SEED, double_bits, hash_bytes, hash_longs
from sparkglm.expressions.on_arrow import column_type
from sparkglm.expressions.operations import BOOLEAN, NUMBER, VECTOR
from sparkglm.expressions.syntax import Expr, Name, columns_in

BUCKET_ROWS = 100_000
#: Past this, two whole numbers can be one double.
EXACT_WHOLE = 2**53


@dataclass(frozen=True)
class FoldInputs:
    """What decides a row's fold."""

    columns: list[Expr]
    #: Its values are the classes; None unless the folds are stratified.
    label: Expr | None
    #: A row is not trained on if any of `required` is missing, any of `weights` is zero, all of `counts` are zero, or
    #: `validation` is not.
    required: list[Expr]
    weights: list[Expr]
    counts: list[Expr]
    validation: list[Expr]

    @staticmethod
    def of(layout: Layout, holdout: Holdout) -> "FoldInputs":
        inputs = sorted((column for column in layout.inputs if column.role != FOLD), key=lambda column: column.key)

        def having(*roles: str) -> list[Expr]:
            return [column.expression for column in layout.having(*roles)]

        return FoldInputs(
            [Name(name) for name in columns_in(*(column.expression for column in inputs))],
            having(LABEL)[0] if holdout.assignment == "stratified" else None,
            [column.expression for column in inputs if not (layout.fills_missing and column.role == PREDICTOR)],
            having(WEIGHT, FREQUENCY),
            having(LABEL) if layout.labels_are_counts else [],
            having(VALIDATION),
        )


def assign_folds(inputs: FoldInputs, holdout: Holdout, read: Callable[[Expr], pa.Array], size: int) -> Ints:
    """Each row's fold. `read` gives an expression's values as an Arrow array."""
    count, seed, arrays = holdout.count or 1, np.full(size, holdout.seed), list(map(read, inputs.columns))
    single, exact = (hash_longs(seed, *(_key(array, is_exact) for array in arrays)) for is_exact in (False, True))
    classes = hash_longs(seed, *([] if inputs.label is None else [_key(read(inputs.label), True)]))
    bucket = np.zeros(size, np.int64)
    if size > BUCKET_ROWS:
        _, own, sizes = np.unique(classes, return_inverse=True, return_counts=True)
        bucket = hash_longs(classes, single % -(-sizes[own] // BUCKET_ROWS))
    unused = _unused(inputs, read, size)
    shuffled = hash_longs(single, _row_numbers(bucket, unused, classes, single, exact))
    return (_row_numbers(bucket, unused, classes, shuffled) - 1 + bucket % count) % count


def _row_numbers(bucket: Ints, *keys: Ints) -> Ints:
    """row_number() OVER (PARTITION BY bucket ORDER BY keys)."""
    order, numbers = np.lexsort((*reversed(keys), bucket)), np.empty(len(bucket), np.int64)
    numbers[order] = np.arange(1, len(bucket) + 1) - np.searchsorted(bucket[order], bucket[order])
    return numbers


def _unused(inputs: FoldInputs, read: Callable[[Expr], pa.Array], size: int) -> Mask:
    flags = [np.zeros(size, bool)]
    for array in map(read, inputs.required):
        flags.append(np.isnan(to_floats(array)) if column_type(array.type) == NUMBER else np.asarray(array.is_null()))
    flags += [to_floats(read(weight)) == 0 for weight in inputs.weights]
    flags += [to_floats(read(flag)) != 0 for flag in inputs.validation]
    if inputs.counts:
        flags.append(np.all([to_floats(read(label)) == 0 for label in inputs.counts], axis=0))
    return np.any(flags, axis=0)


@np.errstate(all="ignore")
def _bits(values: Floats, is_exact: bool) -> Ints:
    return double_bits(values if is_exact else values.astype(np.float32).astype(np.float64))


def _key(array: pa.Array, is_exact: bool) -> Ints:
    """A bigint for each value."""
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    kind = column_type(array.type)
    if kind in (NUMBER, BOOLEAN):
        values = to_floats(array)
        keys = hash_longs(_bits(values, is_exact))
        if is_exact and (pa.types.is_int64(array.type) or getattr(array.type, "scale", None) == 0):
            long = (np.abs(values) >= EXACT_WHOLE) & (pa.types.is_int64(array.type) | (np.abs(values) < 2**63))
            keys[long] = hash_longs(array.filter(pa.array(long)).cast(pa.int64()).to_numpy(), seeds=keys[long])
        return keys
    if pa.types.is_timestamp(array.type) and array.type.tz:
        micros = array.cast(pa.timestamp("us", "UTC"), safe=False).cast(pa.int64())
        return np.where(np.asarray(array.is_null()), SEED, hash_longs(micros.fill_null(0).to_numpy()))
    if kind != VECTOR:
        text = to_coded(array)
        return np.array([*(hash_bytes(str(v).encode()) for v in text.levels), SEED], np.uint64)[text.codes]
    keys = np.full(len(array), SEED, np.int64)
    for lists in array.flatten()[2:] if pa.types.is_struct(array.type) else [array]:
        lengths = lists.value_lengths().fill_null(0).to_numpy()
        starts, bits = np.cumsum(lengths) - lengths, _bits(to_floats(lists.flatten()), is_exact)
        for at in range(lengths.max(initial=0)):
            rows = lengths > at
            keys[rows] = hash_longs(bits[starts[rows] + at], seeds=keys[rows])
    return keys
