"""Scoring with many numeric columns: Spark sums their main effects, so that they need not cross to Python.

A row whose sum is not finite sends its numbers too. `Scoring` then fills, skips or refuses it, as it does any row.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.design.columns import to_floats
from sparkglm.design.syntax import Name
from sparkglm.families.predictors import Spread
from sparkglm.passes.layout import OFFSET, PREDICTOR, Input, Layout
from sparkglm.passes.scoring import Scoring

SUM, NUMBERS = "__sparkglm_sum", "__sparkglm_numbers"
_SUM_INPUT = Input(OFFSET, SUM, Name(SUM), "number")
# Fewer columns are as quick to send, and more make an expression that is slow to compile.
_FEWEST, _MOST = 8, 200


@dataclass(frozen=True)
class LinearPart:
    scoring: Scoring
    #: The inputs that Spark sums, with their coefficients.
    slopes: dict[Input, float]

    @staticmethod
    def of(scoring: Scoring) -> "LinearPart | None":
        """The numbers that enter as a main effect and in no other way, if summing them pays."""
        design = scoring.design
        if scoring.family.spread != Spread() or scoring.coefficients.ndim > 1:
            return None
        uses = Counter(design.variables[name].source or name for term in design.terms for name in term.variables)
        alone = {term.variables: span.start for term, span in design.placed_terms if not term.smooth}
        slopes = {
            column: float(scoring.coefficients[alone[column.name,]])
            for column in scoring.layout.having(PREDICTOR)
            if column.kind == "number" and (column.name,) in alone and uses[column.name] == 1
        }
        return LinearPart(scoring, slopes) if _FEWEST <= len(slopes) <= _MOST else None

    @property
    def layout(self) -> Layout:
        """What crosses to Python."""
        others = (column for column in self.scoring.layout.inputs if column not in self.slopes)
        return Layout((*others, _SUM_INPUT, Input(PREDICTOR, NUMBERS, Name(NUMBERS), "vector")))

    def columns(self, numbers: Sequence[str]) -> tuple[str, str]:
        """The SQL of SUM and of NUMBERS, from that of the summed inputs."""
        products = [f"{number} * {slope!r}D" for number, slope in zip(numbers, self.slopes.values(), strict=True)]
        # Spark ranks NaN above infinity.
        return _sum(products), f"IF(abs({SUM}) < 1e300D, NULL, array({', '.join(numbers)}))"

    def __call__(self, arrays: Sequence[Any], size: int) -> Floats:
        *others, total, lists = arrays
        lists = lists.combine_chunks()
        is_sent = lists.is_valid().to_numpy(zero_copy_only=False)
        numbers = np.zeros((len(self.slopes), size))
        numbers[:, is_sent] = to_floats(lists.flatten()).reshape(-1, len(self.slopes)).T
        inputs, by_kind = self.scoring.layout.inputs, (iter(others), iter(numbers))
        whole = [next(by_kind[column in self.slopes]) for column in inputs]
        scoring = replace(self.scoring, layout=Layout((*inputs, _SUM_INPUT)))
        return scoring.outputs([*whole, np.where(is_sent, 0, total)], size)


def _sum(terms: Sequence[str]) -> str:
    """By halves, since Spark's analyser recurses as deep as an expression is."""
    half = len(terms) // 2
    return f"({_sum(terms[:half])} + {_sum(terms[half:])})" if half else terms[0]
