import datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from sparkglm.data.cluster_keys import to_keys

TEXTS = ["", "\0", "a", "a\0", "A", "a ", "é", "12345678", "123456789", "12345678" * 2, "x" * 99 + "a", "x" * 99 + "b"]
NOON = datetime.datetime(2020, 1, 1, 12)
DISTINCT = {
    "text": pa.array(TEXTS),
    "empty text": pa.array([""]),
    "long": pa.array([0, -1, 2**53, 2**53 + 1, 2**63 - 1]),
    "double": pa.array([0.0, 0.1, np.nextafter(0.1, 1), np.inf, -np.inf]),
    "boolean": pa.array([True, False]),
    "decimal": pa.array([Decimal(10**30), Decimal(10**30 + 1)]),
    "date": pa.array([NOON.date(), datetime.date(2020, 1, 2)]),
    "timestamp": pa.array([NOON, NOON.replace(microsecond=1)], pa.timestamp("us", "UTC")),
}


@pytest.mark.parametrize("kind", DISTINCT)
def test_a_key_depends_on_the_value_alone(kind):
    values = pa.concat_arrays([DISTINCT[kind], pa.nulls(1, DISTINCT[kind].type)])
    keys = to_keys(values)
    assert len(set(keys[:-1])) == len(values) - 1
    assert np.isnan(keys).tolist() == [False] * (len(values) - 1) + [True]
    picks = np.random.default_rng(0).integers(len(values), size=200)
    rows = values.take(picks)
    for array in (rows, rows.dictionary_encode(), pa.chunked_array([rows[:50], rows[50:]])):
        for block in (slice(0, 0), slice(3, 4), slice(7, 200)):
            np.testing.assert_array_equal(to_keys(array[block]), keys[picks[block]])


def test_zero_has_one_key_and_nan_has_none():
    zero, negative_zero, missing = to_keys(pa.array([0.0, -0.0, np.nan]))
    assert zero == negative_zero
    assert np.isnan(missing)


def test_many_similar_texts_stay_apart():
    assert len(np.unique(to_keys(pa.array([f"policy-{i:012}" for i in range(200_000)])))) == 200_000
