"""A response of several classes, nominal or ordered. y is each class's share of the row, (classes, rows)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from sparkglm.arrays import Floats, Level
from sparkglm.data.columns import Chunk
from sparkglm.data.layout import Layout
from sparkglm.data.profile import Profile
from sparkglm.errors import listed
from sparkglm.expressions.dialects import Body, Dialect, grouped
from sparkglm.families.links_sql import inverse_link
from sparkglm.families.responses.base import (
    LINK,
    PREDICTED_LABEL,
    PREDICTION,
    PROBABILITY,
    RAW_PREDICTION,
    Decision,
    Distribution,
    MeanLabel,
    Output,
)
from sparkglm.families.responses.categorical import Categorical, class_index, class_literals, class_shares, read_counts
from sparkglm.linalg.coefficient_layout import CoefficientLayout


class ClassDistribution(Distribution, Protocol):
    def raw_scores(self, eta: Floats) -> Floats: ...

    def predicted_class(self, eta: Floats) -> Floats: ...


@dataclass(frozen=True)
class Multiclass(Categorical, ABC):
    family: ClassDistribution
    outcomes: int

    has_one_mean = False

    def is_factor(self, column_type: str) -> bool:
        return True

    def mean_label(self, profile: Profile, layout: Layout, classes: tuple[Level, ...]) -> MeanLabel:
        return class_shares(profile, layout, classes)

    def read(self, chunk: Chunk, layout: Layout, classes: tuple[Level, ...]) -> tuple[Floats, Floats | None]:
        if layout.labels_are_counts:
            return read_counts(chunk, layout)
        return (class_index(chunk, layout, classes) == np.arange(len(classes))[:, None]).astype(np.float64), None

    def absent_outcomes(self, center: MeanLabel) -> list[int]:
        return np.flatnonzero(center <= 0).tolist()

    def outputs(self, decision: Decision) -> dict[str, Output]:
        def class_output(results: Sequence[Level]) -> Output:
            return Output(
                self.family.predicted_class,
                lambda dialect, etas: self._class_sql(dialect, etas, class_literals(dialect, results)),
            )

        return {
            LINK: self.link_output(),
            PREDICTION: class_output(list(map(float, range(self.outcomes)))),
            PROBABILITY: Output(self.family.mean, self._probabilities_sql, self.outcomes),
            RAW_PREDICTION: Output(self.family.raw_scores, None, self.outcomes),
            PREDICTED_LABEL: class_output(decision.classes),
        }

    @abstractmethod
    def _probabilities_sql(self, dialect: Dialect, etas: list[str]) -> str: ...

    @abstractmethod
    def _class_sql(self, dialect: Dialect, etas: list[str], results: list[str]) -> str:
        """The one of `results` that stands for the predicted class."""


@dataclass(frozen=True)
class Nominal(Multiclass):
    #: Whether the first class has a predictor too.
    symmetric: bool

    def has_counts(self, columns: int) -> bool:
        return columns > 1

    def summary_lines(self, classes: tuple[Level, ...]) -> list[tuple[str, str]]:
        return [("Classes", f"{listed(classes)} ({'symmetric' if self.symmetric else 'the first is the baseline'})")]

    @property
    def coef_layout(self) -> CoefficientLayout:
        return CoefficientLayout(copies=self.outcomes - (not self.symmetric), has_axis=True)

    def predictor_names(self, layout: Layout, classes: tuple[Level, ...]) -> list[Level]:
        return [int(v) if isinstance(v, float) and v.is_integer() else v for v in classes[not self.symmetric :]]

    @property
    def offset_size(self) -> int:
        return self.outcomes

    def own_offset(self, offset: Floats) -> Floats:
        return offset if self.symmetric else offset[1:] - offset[0]

    def outputs(self, decision: Decision) -> dict[str, Output]:
        def raw_sql(dialect: Dialect, etas: list[str]) -> str:
            return dialect.array(self._scores(dialect, etas))

        raw = Output(self.family.raw_scores, raw_sql, self.outcomes, is_exported=False)
        return super().outputs(decision) | {RAW_PREDICTION: raw}

    def _scores(self, dialect: Dialect, etas: list[str]) -> list[str]:
        return etas if self.symmetric else [dialect.double(0), *etas]

    def _probabilities_sql(self, dialect: Dialect, etas: list[str]) -> str:
        def shares(odds: Sequence[str]) -> str:
            def of_total(total: Sequence[str]) -> str:
                return dialect.array([f"{name} / {total[0]}" for name in odds])

            return dialect.let([grouped(list(odds), " + ")], of_total, "sparkglm_total")

        def softmax(scores: Sequence[str]) -> str:
            def of_top(top: Sequence[str]) -> str:
                return dialect.let([dialect.exp(f"{score} - {top[0]}") for score in scores], shares, "sparkglm_odds")

            return dialect.let([f"greatest({', '.join(scores)})"], of_top, "sparkglm_top")

        return dialect.let(self._scores(dialect, etas), softmax, "sparkglm_score")

    def _class_sql(self, dialect: Dialect, etas: list[str], results: list[str]) -> str:
        return _largest(dialect, self._scores(dialect, etas), results)


@dataclass(frozen=True)
class Ordered(Multiclass):
    #: The predicted class is the first whose predictor is above this; None for the likeliest.
    cutoff: float | None

    is_ordered = True

    def summary_lines(self, classes: tuple[Level, ...]) -> list[tuple[str, str]]:
        return [("Classes", f"{listed(classes)} (in order)")]

    @property
    def coef_layout(self) -> CoefficientLayout:
        return CoefficientLayout(thresholds=self.outcomes - 1, has_axis=True)

    def _with_shares(self, dialect: Dialect, etas: list[str], body: Body) -> str:
        def of_cumulative(below: Sequence[str]) -> str:
            return body([f"{high} - {low}" for low, high in pairwise(["0", *below, "1"])])

        cumulative = [inverse_link(dialect, self.family.link, eta) for eta in etas]
        return dialect.let(cumulative, of_cumulative, "sparkglm_below")

    def _probabilities_sql(self, dialect: Dialect, etas: list[str]) -> str:
        return self._with_shares(dialect, etas, dialect.array)

    def _class_sql(self, dialect: Dialect, etas: list[str], results: list[str]) -> str:
        if self.cutoff is None:
            return self._with_shares(dialect, etas, lambda shares: _largest(dialect, shares, results))
        passed = grouped(
            [f"CASE WHEN {eta} <= {dialect.constant(self.cutoff)} THEN 1 ELSE 0 END" for eta in etas], " + "
        )
        return f"CASE {passed} {' '.join(f'WHEN {i} THEN {result}' for i, result in enumerate(results))} END"


def _largest(dialect: Dialect, scores: Sequence[str], results: Sequence[str]) -> str:
    """The result that goes with the first of the largest scores."""

    def body(names: Sequence[str]) -> str:
        branches = (f"WHEN {name} THEN {result}" for name, result in zip(names, results, strict=True))
        return f"CASE greatest({', '.join(names)}) {' '.join(branches)} END"

    return dialect.let(scores, body, "sparkglm_score")
