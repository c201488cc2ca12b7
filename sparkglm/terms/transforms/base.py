"""What a transform provides: it learns its state in the scan, and applies it in NumPy and in SQL."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from sparkglm.arrays import Floats, Level
from sparkglm.data.columns import Chunk, Coded
from sparkglm.errors import FormulaError
from sparkglm.expressions.dialects import Dialect
from sparkglm.expressions.syntax import Call, show


@dataclass(frozen=True)
class Transform(ABC):
    """A function of one numeric column, which gives numeric columns or a factor.

    Its fields hold its arguments and its state. They are saved with the model, so each needs an annotation.
    """

    #: Its name in a formula.
    function: ClassVar[str]

    @classmethod
    def from_call(cls, call: Call) -> Self:
        """With its arguments, and no state yet. The first argument is the column."""
        if len(call.arguments) != 1 or call.keywords:
            raise FormulaError(f'"{show(call)}": {cls.function}() takes one column, and nothing else.')
        return cls()

    @abstractmethod
    def summarize(self, x: Floats, weight: Floats) -> object:
        """Statistics of one block's training rows, which `data.merging.merge` can combine. No x is missing."""

    @abstractmethod
    def learned(self, summary: Any) -> Self:
        """With the state that follows from the merged statistics."""

    @abstractmethod
    def describe(self) -> Floats | dict[Level, float]:
        """The training rows' mean of each column; or for a factor, the weight of each level, in order."""

    @abstractmethod
    def apply(self, x: Floats) -> Floats | Coded:
        """(rows, columns), or a factor. It must be missing just where x is."""

    @abstractmethod
    def sql(self, dialect: Dialect, x: str) -> list[str]:
        """An expression for each column, or one for the factor's level. It must be null where x is."""


@dataclass(frozen=True)
class Summarize:
    """The scan's kernel for one transform."""

    source: str
    transform: Transform

    def __call__(self, chunk: Chunk, weight: Floats) -> object:
        x = chunk.numbers(self.source)
        used = ~np.isnan(x) & (weight > 0)
        return self.transform.summarize(x[used], weight[used]) if used.any() else None
