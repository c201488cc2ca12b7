"""What the user asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from sparkglm.design.columns import Level
from sparkglm.families.registry import FamilySpec
from sparkglm.solvers.control import Control


@dataclass(frozen=True)
class Columns:
    """The choice of columns, and how to treat them. At most one of formula, features and vector is set."""

    formula: str | None = None
    features: tuple[str, ...] | None = None
    vector: str | None = None
    label: str = "label"
    ignored: tuple[str, ...] = ()
    interactions: tuple[tuple[str, str], ...] = ()
    categorical: tuple[str, ...] = ()
    references: Mapping[str, Level] = field(default_factory=dict)
    label_style: str = "equals"
    label_order: tuple[Level, ...] = ()
    weight: str | None = None
    frequency: str | None = None
    offset: str | None = None
    handle_missing: str = "skip"
    #: None if the user did not say.
    intercept: bool | None = None


@dataclass(frozen=True)
class Settings:
    columns: Columns
    family: FamilySpec = field(default_factory=FamilySpec)
    control: Control = field(default_factory=Control)
    solver: str = "auto"
    driver_rows: int | None = None
