"""A time to an event. y is 1 for an event, and 0 for a censored time."""

from __future__ import annotations

from dataclasses import dataclass

from sparkglm.arrays import Floats, Level
from sparkglm.data.columns import Chunk
from sparkglm.data.layout import LABEL, Layout
from sparkglm.data.profile import Profile, label_values
from sparkglm.errors import DataError, listed
from sparkglm.families.responses.base import MeanLabel, Response
from sparkglm.families.responses.binary import coded_share
from sparkglm.families.responses.categorical import class_index
from sparkglm.linalg.coefficient_layout import CoefficientLayout


@dataclass(frozen=True)
class Survival(Response):
    has_one_mean = False
    has_times = True

    def find_classes(self, profile: Profile, layout: Layout, order: tuple[Level, ...]) -> tuple[Level, ...]:
        """(1, 2) if 2 marks an event, as R allows; () if 1 does."""
        label = layout.having(LABEL)[0]
        name, found = label.name, profile.columns[label.key]
        values = label_values(found)
        if values == [0]:
            raise DataError(
                f'"{name}" marks no events, so there is nothing to fit. It should be 1 or true for an event.'
            )
        if values in ([1, 2], [2]):
            return (1.0, 2.0)
        if not set(values) <= {0, 1}:
            raise DataError(
                f'The event "{name}" must be 0 or 1, false or true, or 1 or 2, but has {listed(values, 6)}. '
                f"Compare it with the value that marks an event, as in Surv(time, {name} == ...)."
            )
        return ()

    def mean_label(self, profile: Profile, layout: Layout, classes: tuple[Level, ...]) -> MeanLabel:
        return coded_share(super().mean_label(profile, layout, classes), classes)

    def read(self, chunk: Chunk, layout: Layout, classes: tuple[Level, ...]) -> tuple[Floats, Floats | None]:
        return (class_index(chunk, layout, classes), None) if classes else super().read(chunk, layout, classes)

    def absent_outcomes(self, center: MeanLabel) -> list[int]:
        return [1] if center <= 0 else []

    @property
    def coef_layout(self) -> CoefficientLayout:
        """The baseline hazard takes the intercept's place."""
        return CoefficientLayout(thresholds=0)
