"""XXH64, giving what Spark's xxhash64 gives. Each step takes a Python int or an array of uint64."""

from typing import Any

import numpy as np

from sparkglm.arrays import Floats, Ints

#: Spark starts from this, and hashes each argument with the result so far as its seed. A null changes nothing.
SEED = 42
_P1, _P2, _P3 = 0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9
_P4, _P5 = 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5
_MASK = 2**64 - 1


def _rotated(bits: Any, by: int) -> Any:
    bits = bits & _MASK
    return (bits << by | bits >> 64 - by) & _MASK


def _round(state: Any, word: Any) -> Any:
    return _rotated(state + word * _P2, 31) * _P1 & _MASK


def _with_word(state: Any, word: Any) -> Any:
    return _rotated(state ^ _round(0, word), 27) * _P1 + _P4 & _MASK


def _avalanche(state: Any) -> Any:
    state = (state ^ state >> 33) * _P2 & _MASK
    state = (state ^ state >> 29) * _P3 & _MASK
    return state ^ state >> 32


def hash_longs(*columns: Ints, seeds: Ints | None = None) -> Ints:
    """xxhash64 of these bigint columns, as int64."""
    state = np.full(len(columns[0]), SEED, np.uint64) if seeds is None else seeds.view(np.uint64)
    for column in columns:
        state = _avalanche(_with_word(state + (_P5 + 8), column.astype(np.int64).view(np.uint64)))
    return state.view(np.int64)


def double_bits(values: Floats) -> Ints:
    """The bigint that hashes as each double does: there is one zero and one NaN."""
    return np.where(np.isnan(values), np.nan, values + 0.0).view(np.int64)


def hash_bytes(data: bytes) -> int:
    """xxhash64 of one binary value, without a sign."""

    def words(start: int, stop: int, size: int) -> list[int]:
        return [int.from_bytes(data[at : at + size], "little") for at in range(start, stop, size)]

    stripes, longs, ints = (len(data) // size * size for size in (32, 8, 4))
    state = SEED + _P5
    if stripes:
        lanes = [SEED + _P1 + _P2, SEED + _P2, SEED, SEED - _P1]
        for at, word in enumerate(words(0, stripes, 8)):
            lanes[at % 4] = _round(lanes[at % 4], word)
        state = sum(map(_rotated, lanes, (1, 7, 12, 18)))
        for lane in lanes:
            state = (state ^ _round(0, lane)) * _P1 + _P4
    state += len(data)
    for word in words(stripes, longs, 8):
        state = _with_word(state, word)
    for word in words(longs, ints, 4):
        state = _rotated(state ^ word * _P1, 23) * _P2 + _P3
    for byte in data[ints:]:
        state = _rotated(state ^ byte * _P5, 11) * _P1
    return _avalanche(state & _MASK)
