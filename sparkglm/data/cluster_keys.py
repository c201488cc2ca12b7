"""A number for each row's cluster. It depends on the value alone, so blocks agree without a shared list of levels."""

import numpy as np
import pyarrow as pa

from sparkglm.arrays import Floats, Ints, one_chunk, to_floats
from sparkglm.data.xxhash import double_bits, hash_longs

#: Entry n keeps the first n bytes of a little-endian word.
_FIRST_BYTES = np.array([2 ** (8 * n) - 1 for n in range(9)], np.uint64)


def to_keys(array: pa.Array | pa.ChunkedArray) -> Floats:
    """A 53-bit hash of each value, which a double holds exactly. NaN for null and NaN."""
    array = one_chunk(array)
    kind = array.type
    if pa.types.is_dictionary(kind):
        if len(array.dictionary) > len(array):
            return to_keys(array.dictionary_decode())
        codes = array.indices.cast(pa.int64()).fill_null(len(array.dictionary))
        return np.r_[to_keys(array.dictionary), np.nan][codes.to_numpy()]
    missing = array.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
    if pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        hashes = hash_longs(double_bits(to_floats(array)))
    elif pa.types.is_integer(kind) or pa.types.is_timestamp(kind):
        hashes = hash_longs(array.cast(pa.int64(), safe=False).fill_null(0).to_numpy())
    else:
        is_text = not (pa.types.is_decimal(kind) or pa.types.is_date(kind))
        hashes = _hash_texts((array if is_text else array.cast(pa.string())).cast(pa.large_binary()))
    return np.where(missing, np.nan, hashes.view(np.uint64) >> np.uint64(11))


def _hash_texts(texts: pa.LargeBinaryArray) -> Ints:
    """Hash each text's length, and then its bytes, eight at a time."""
    if not len(texts):
        return np.zeros(0, np.int64)
    _, offsets, data = texts.buffers()
    edges = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
    padded = np.r_[np.frombuffer(data or b"", np.uint8)[edges[0] : edges[-1]], np.zeros(8, np.uint8)]
    # words[i] is the eight bytes that start at byte i.
    words = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))
    starts, lengths = edges[:-1] - edges[0], np.diff(edges)
    hashes, rows = hash_longs(lengths), np.arange(len(texts))
    for at in range(0, lengths.max(), 8):
        rows = rows[lengths[rows] > at]
        word = words[starts[rows] + at] & _FIRST_BYTES[np.minimum(lengths[rows] - at, 8)]
        hashes[rows] = hash_longs(word, seeds=hashes[rows])
    return hashes
