from dataclasses import dataclass

import numpy as np
import pytest

from sparkglm.data.merging import Range, merge


@dataclass(frozen=True)
class MetricSums:
    count: int
    span: Range
    extra: float | None


@pytest.mark.parametrize(
    ("total", "part", "want"),
    [
        (None, 2, 2),
        (2, None, 2),
        ((1, [2.5]), (3, [1]), (4, [3.5])),
        (frozenset("ab"), frozenset("bc"), frozenset("abc")),
        ({"a": 1, "b": 2}, {"b": 3, "c": 4}, {"a": 1, "b": 5, "c": 4}),
        (Range(), Range(1, 2), Range(1, 2)),
        (MetricSums(1, Range(0, 2), None), MetricSums(2, Range(1, 5), 0.5), MetricSums(3, Range(0, 5), 0.5)),
    ],
)
def test_each_kind_of_value_has_its_rule(total, part, want):
    assert merge(total, part) == want


@pytest.mark.parametrize("writeable", [True, False])
def test_arrays_add_and_the_part_is_left_alone(writeable):
    total, part = np.array([1.0, 2]), np.array([10.0, 20])
    total.flags.writeable = writeable
    assert merge(total, part).tolist() == [11, 22]
    assert part.tolist() == [10, 20]


def test_lists_of_different_lengths_are_refused():
    with pytest.raises(ValueError, match="shorter"):
        merge([1, 2], [1])
