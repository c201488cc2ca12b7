"""How the results of two blocks become one."""

import dataclasses
from typing import Any

import numpy as np


def merge(total: Any, part: Any) -> Any:
    """Numbers add, sets unite, containers and dataclasses merge by member, and None is empty.

    A class with other rules has a `merge` method. `total` may be changed in place; `part` never is.
    """
    if total is None or part is None:
        return part if total is None else total
    if isinstance(total, int | float):
        return total + part
    if hasattr(total, "merge"):
        return total.merge(part)
    if isinstance(total, np.ndarray):
        return np.add(total, part, out=total if total.flags.writeable else None)
    if isinstance(total, frozenset):
        return total | part
    if isinstance(total, list | tuple):
        return type(total)(merge(a, b) for a, b in zip(total, part, strict=True))
    if isinstance(total, dict):
        for key, value in part.items():
            total[key] = merge(total.get(key), value)
        return total
    if dataclasses.is_dataclass(total) and not isinstance(total, type):
        return type(total)(**{name: merge(value, getattr(part, name)) for name, value in vars(total).items()})
    return total + part


@dataclasses.dataclass(frozen=True)
class Range:
    low: float = np.inf
    high: float = -np.inf

    @staticmethod
    def of(values: np.ndarray) -> "Range":
        return Range(float(values.min(initial=np.inf)), float(values.max(initial=-np.inf)))

    def merge(self, other: "Range") -> "Range":
        return Range(min(self.low, other.low), max(self.high, other.high))


@dataclasses.dataclass(frozen=True)
class Ranges:
    """A `Range` for each of several things."""

    low: np.ndarray
    high: np.ndarray

    def merge(self, other: "Ranges") -> "Ranges":
        return Ranges(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


@dataclasses.dataclass(frozen=True)
class Moments:
    """Σ w, the weighted mean m, and Σ w (x − m)². They merge without cancellation (Chan, Golub and LeVeque)."""

    weight: float
    mean: float
    squares: float

    @staticmethod
    def of(values: np.ndarray, weights: np.ndarray) -> "Moments":
        mean = weights @ values / weights.sum()
        return Moments(weights.sum(), mean, weights @ (values - mean) ** 2)

    @property
    def deviation(self) -> float:
        return float(np.sqrt(self.squares / self.weight))

    def merge(self, other: "Moments") -> "Moments":
        with np.errstate(all="ignore"):
            gap, share = other.mean - self.mean, other.weight / (self.weight + other.weight)
            squares = self.squares + other.squares + gap**2 * self.weight * share
        return Moments(self.weight + other.weight, self.mean + gap * share, squares)
