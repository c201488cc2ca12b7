"""XXH64, giving what Spark's xxhash64 gives. Each step takes a Python int, or an array of uint64 to overwrite."""

from typing import Any

import numpy as np

from sparkglm.arrays import Floats, Ints

#: Spark starts from this, and hashes each argument with the result so far as its seed. A null changes nothing.
SEED = 42
_P1, _P2, _P3 = 0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9
_P4, _P5 = 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5
_MASK = 2**64 - 1


def _wrapped(bits: Any) -> Any:
    return bits & _MASK if isinstance(bits, int) else bits


def _rotated(bits: Any, by: int) -> Any:
    bits = _wrapped(bits)
    high = bits >> 64 - by
    bits <<= by
    bits |= high
    return _wrapped(bits)


def _round(total: Any) -> Any:
    total = _rotated(total, 31)
    total *= _P1
    return _wrapped(total)


def _with_word(state: Any, word: Any) -> Any:
    state ^= _round(word * _P2)
    state = _rotated(state, 27)
    state *= _P1
    state += _P4
    return _wrapped(state)


def _avalanche(state: Any) -> Any:
    for shift, factor in ((33, _P2), (29, _P3)):
        state ^= state >> shift
        state *= factor
        state = _wrapped(state)
    state ^= state >> 32
    return state


def hash_longs(*columns: Ints, seeds: Ints | None = None) -> Ints:
    """xxhash64 of these bigint columns, as int64."""
    state = np.full(len(columns[0]), SEED, np.uint64) if seeds is None else seeds.astype(np.uint64)
    for column in columns:
        state += _P5 + 8
        state = _avalanche(_with_word(state, column.astype(np.int64, copy=False).view(np.uint64)))
    return state.view(np.int64)


def double_bits(values: Floats) -> Ints:
    """The bigint that hashes as each double does: there is one zero and one NaN."""
    doubles = np.add(values, 0.0, dtype=np.float64)
    np.copyto(doubles, np.nan, where=np.isnan(values))
    return doubles.view(np.int64)


def hash_bytes(data: bytes) -> int:
    """xxhash64 of one binary value, without a sign."""

    def words(start: int, stop: int, size: int) -> list[int]:
        return [int.from_bytes(data[at : at + size], "little") for at in range(start, stop, size)]

    stripes, longs, ints = (len(data) // size * size for size in (32, 8, 4))
    state = SEED + _P5
    if stripes:
        lanes = [SEED + _P1 + _P2, SEED + _P2, SEED, SEED - _P1]
        for at, word in enumerate(words(0, stripes, 8)):
            lanes[at % 4] = _round(lanes[at % 4] + word * _P2)
        state = sum(map(_rotated, lanes, (1, 7, 12, 18)))
        for lane in lanes:
            state = (state ^ _round(lane * _P2)) * _P1 + _P4
    state += len(data)
    for word in words(stripes, longs, 8):
        state = _with_word(state, word)
    for word in words(longs, ints, 4):
        state = _rotated(state ^ word * _P1, 23) * _P2 + _P3
    for byte in data[ints:]:
        state = _rotated(state ^ byte * _P5, 11) * _P1
    return _avalanche(state & _MASK)
