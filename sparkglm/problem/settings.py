"""What the user asked for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from sparkglm.arrays import Level
from sparkglm.data.holdout import Holdout
from sparkglm.families.registry import FamilySpec
from sparkglm.formula.smooths import SmoothSpec
from sparkglm.solvers.control import Control


@dataclass(frozen=True)
class Columns:
    """The choice of columns, and how to treat them. At most one of formula, features and vector is set."""

    formula: str | None = None
    features: tuple[str, ...] | None = None
    vector: str | None = None
    labels: tuple[str, ...] = ("label",)
    #: For survival: the stop time, or the start and the stop.
    times: tuple[str, ...] = ()
    strata: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()
    interactions: tuple[tuple[str, str], ...] = ()
    categorical: tuple[str, ...] = ()
    references: Mapping[str, Level] = field(default_factory=dict)
    label_style: str = "equals"
    label_order: tuple[Level, ...] = ()
    weight: str | None = None
    frequency: str | None = None
    offset: str | None = None
    cluster: str | None = None
    handle_missing: str = "skip"
    #: None if the user did not say.
    intercept: bool | None = None
    #: Smooths given outside a formula. None where smooths are not allowed.
    smooths: tuple[SmoothSpec, ...] | None = None


@dataclass(frozen=True)
class Regularization:
    #: λ, or "auto".
    strength: float | str = 0.0
    alphas: tuple[float, ...] = (0.0,)
    standardize: bool = True
    #: Whether to fit an automatic path, of `count` values down to `min_ratio` of the first.
    search: bool = False
    count: int = 100
    min_ratio: float | None = None
    lambdas: tuple[float, ...] = ()
    early_stopping: bool = True
    max_active: int | None = None
    max_ever_active: int | None = None
    factors: Mapping[str, float] = field(default_factory=dict)
    lower: Mapping[str, float] = field(default_factory=dict)
    upper: Mapping[str, float] = field(default_factory=dict)
    non_negative: bool = False
    loss_scale: float | None = None
    rule: str = "min"

    @property
    def is_penalized(self) -> bool:
        return self.strength != 0 or self.search or bool(self.lambdas)

    @property
    def is_bounded(self) -> bool:
        return bool(self.lower or self.upper) or self.non_negative or math.inf in self.factors.values()


@dataclass(frozen=True)
class Stepwise:
    #: "forward", "backward" or "both".
    direction: str
    #: "AIC", "BIC", or a significance level.
    criterion: str | float = "AIC"
    forced: tuple[str, ...] = ()


@dataclass(frozen=True)
class Settings:
    columns: Columns
    family: FamilySpec = field(default_factory=FamilySpec)
    control: Control = field(default_factory=Control)
    solver: str = "auto"
    driver_rows: int | None = None
    penalty: Regularization = field(default_factory=Regularization)
    holdout: Holdout = field(default_factory=Holdout)
    initial_values: Mapping[str, float] = field(default_factory=dict)
    prior: float | None = None
    smoothing: str = "reml"
    covariance: str = "model"
    absorb: str | None = None
    checkpoint: str | None = None
    stepwise: Stepwise | None = None
    computes_metrics: bool = True
    #: Of two classes, the metrics count the event as predicted where its probability is above this.
    threshold: float = 0.5
