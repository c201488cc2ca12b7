"""Which columns a scan reads, and what it should do with them."""

from dataclasses import dataclass

from sparkglm.design.syntax import Expr
from sparkglm.families.base import REAL, Domain

PREDICTOR, LABEL, WEIGHT, FREQUENCY, OFFSET = "predictor", "label", "weight", "frequency", "offset"
START, STOP, STRATUM = "start time", "stop time", "stratum"
FOLD, VALIDATION, CLUSTER = "fold", "validation indicator", "cluster"


@dataclass(frozen=True)
class Input:
    """One column or expression. `kind` is "number", "factor" or "vector"."""

    role: str
    name: str
    expression: Expr
    kind: str

    @property
    def key(self) -> str:
        """Its name in a chunk. One column can have several roles."""
        return self.name if self.role == PREDICTOR else f"\0{self.role} {self.name}"

    @property
    def title(self) -> str:
        return f'"{self.name}"' if self.role == PREDICTOR else f'the {self.role} "{self.name}"'


@dataclass(frozen=True)
class Layout:
    inputs: tuple[Input, ...]
    #: Whether a row with a missing predictor stays in.
    fills_missing: bool = False
    label_domain: Domain = REAL
    #: Whether the labels are counts, so that a row of zeros holds no observation.
    labels_are_counts: bool = False
    #: A factor with more levels ends the scan.
    max_levels: int = 1_000_000
    #: For each key, how many of its distinct values to keep.
    distinct: tuple[tuple[str, int], ...] = ()

    def having(self, *roles: str) -> list[Input]:
        return [column for column in self.inputs if column.role in roles]
