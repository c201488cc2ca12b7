"""Several numeric responses, each with its own predictor. y is (responses, rows)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparkglm.arrays import Floats, Level
from sparkglm.data.columns import Chunk
from sparkglm.data.layout import LABEL, Layout
from sparkglm.data.profile import Profile
from sparkglm.errors import FormulaError
from sparkglm.families.responses.base import LINK, PREDICTION, Decision, MeanLabel, Output, Response
from sparkglm.linalg.coefficient_layout import CoefficientLayout


@dataclass(frozen=True)
class Multivariate(Response):
    outcomes: int

    has_one_mean = False

    @property
    def size(self) -> int:
        return self.outcomes

    def has_counts(self, columns: int) -> bool:
        if columns < 2:
            raise FormulaError(
                f'{self.family.title} needs cbind(y1, y2, ...) or labelCols. For one label, use family="gaussian".'
            )
        return False

    def mean_label(self, profile: Profile, layout: Layout, classes: tuple[Level, ...]) -> MeanLabel:
        sums = [profile.columns[column.key].sums[1] for column in layout.having(LABEL)]
        return np.array([own.total[0] / own.weight[0] for own in sums])

    def read(self, chunk: Chunk, layout: Layout, classes: tuple[Level, ...]) -> tuple[Floats, Floats | None]:
        return np.array([chunk.numbers(column.key) for column in layout.having(LABEL)]), None

    @property
    def coef_layout(self) -> CoefficientLayout:
        return CoefficientLayout(copies=self.outcomes, has_axis=True)

    def predictor_names(self, layout: Layout, classes: tuple[Level, ...]) -> list[Level]:
        return [column.name for column in layout.having(LABEL)]

    @property
    def offset_size(self) -> int:
        return self.outcomes

    def outputs(self, decision: Decision) -> dict[str, Output]:
        return dict.fromkeys((LINK, PREDICTION), self.link_output())
