"""Names for the types that signatures use, and the way from Arrow's numbers to NumPy's."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[np.bool_]

Level = str | bool | int | float

_DOUBLE = pa.float64()


def reuse_freed_memory() -> None:
    """Have glibc keep freed arrays of a block's size. Otherwise page faults cost more than the arithmetic on them.

    It returns any allocation to the system that is larger than all those freed so far, up to 32 MB.
    """
    np.empty(31 << 20, np.uint8)


def one_chunk(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    if isinstance(array, pa.ChunkedArray):
        return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    return array


def to_floats(array: pa.Array | pa.ChunkedArray | Floats) -> Floats:
    """float64, with NaN for null."""
    if isinstance(array, np.ndarray):
        return array
    if array.type == _DOUBLE:
        return one_chunk(array).to_numpy(zero_copy_only=False)
    if pa.types.is_decimal(array.type):
        # Arrow's direct cast is not correctly rounded: it gives 0.30000000000000004 for 0.3.
        array = array.cast(pa.string())
    return one_chunk(array.cast(pa.float64(), safe=False)).to_numpy(zero_copy_only=False)
