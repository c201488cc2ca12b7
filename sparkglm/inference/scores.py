"""How well a model predicts some rows. The fields are part of the saved format."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scores:
    #: Each metric, by its public name.
    values: dict[str, float]
