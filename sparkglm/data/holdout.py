"""Which rows are held out of training: folds and validation rows."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Holdout:
    """Folds come from `column` if it is set, else `count` of them are assigned."""

    count: int | None = None
    column: str | None = None
    assignment: str = "random"
    seed: int = 0
    validation: str | None = None

    @property
    def has_folds(self) -> bool:
        return self.count is not None or self.column is not None
