"""What plots need of the rows, as sums over cells. No row reaches the driver, and none is left out by sampling."""

from dataclasses import dataclass

import numpy as np

from sparkglm.arrays import Floats, Ints
from sparkglm.data.merging import Range
from sparkglm.inference.influence import influence_of
from sparkglm.likelihood.encoding import Batch, Kernel

#: About one cell for each dot that a figure has room for.
GRID = (200, 140)
QUANTILE_CELLS = 4000


@dataclass(frozen=True)
class _OfResiduals(Kernel):
    coefficients: Floats
    kind: str
    #: Whether a row's x is its linear predictor, and not its mean.
    on_link: bool
    #: What `prior` added to the intercept. Residuals are those of the fit, before it.
    shift: float

    def points(self, batch: Batch) -> tuple[Floats, Floats, Floats, float]:
        """The x, residual and frequency of each row where they are finite, and the number of other rows."""
        family, eta = self.encoder.family, batch.predictor(self.coefficients[None])[0]
        x = eta if self.on_link else family.mean(eta)
        if self.on_link and family.zeros:
            x = family.link.link(family.mean(eta))
        rows, frequency = influence_of(family, batch.observed, eta - self.shift, np.nan), batch.observed.frequency
        y = getattr(rows, self.kind)
        finite = np.isfinite(x) & np.isfinite(y)
        return x[finite], y[finite], frequency[finite], float(frequency[~finite].sum())


@dataclass(frozen=True)
class ResidualRange(_OfResiduals):
    def __call__(self, batch: Batch) -> tuple[Range, Range, float]:
        x, y, _, others = self.points(batch)
        return Range.of(x), Range.of(y), others


def _cells(values: Floats, span: Range, count: int) -> Ints:
    shares = (values - span.low) / (span.high - span.low or 1)
    return np.clip(shares * count, 0, count - 1).astype(np.intp)


@dataclass(frozen=True)
class ResidualGrid(_OfResiduals):
    """(3, *GRID): each cell's rows, and the sums of their x and of their residuals."""

    spans: tuple[Range, Range]

    def __call__(self, batch: Batch) -> Floats:
        x, y, frequency, _ = self.points(batch)
        cells = _cells(x, self.spans[0], GRID[0]) * GRID[1] + _cells(y, self.spans[1], GRID[1])
        sums = [np.bincount(cells, frequency * values, GRID[0] * GRID[1]) for values in (1, x, y)]
        return np.array(sums, np.float64).reshape(3, *GRID)

    @property
    def result_bytes(self) -> int:
        return 24 * GRID[0] * GRID[1]


@dataclass(frozen=True)
class QuantileCells:
    """Each cell's rows, with its least and greatest value. The ranks of those two are then known exactly."""

    rows: Floats
    least: Floats
    greatest: Floats

    def merge(self, other: "QuantileCells") -> "QuantileCells":
        least, greatest = np.minimum(self.least, other.least), np.maximum(self.greatest, other.greatest)
        return QuantileCells(self.rows + other.rows, least, greatest)

    def quantiles(self) -> tuple[Floats, Floats]:
        """(rank − ½) / rows, and the value of that rank."""
        filled = self.rows > 0
        rows = self.rows[filled]
        ends, half = np.cumsum(rows), np.minimum(rows, 1) / 2
        ranks, values = np.c_[ends - rows + half, ends - half], np.c_[self.least[filled], self.greatest[filled]]
        kept = np.c_[np.ones(len(rows), bool), (rows > 1) | (values[:, 0] < values[:, 1])]
        return ranks[kept] / ends[-1], values[kept]


@dataclass(frozen=True)
class ResidualQuantiles(_OfResiduals):
    span: Range

    def __call__(self, batch: Batch) -> QuantileCells:
        _, y, frequency, _ = self.points(batch)
        cells = _cells(y, self.span, QUANTILE_CELLS)
        least, greatest = np.full(QUANTILE_CELLS, np.inf), np.full(QUANTILE_CELLS, -np.inf)
        np.minimum.at(least, cells, y)
        np.maximum.at(greatest, cells, y)
        return QuantileCells(np.bincount(cells, frequency, QUANTILE_CELLS), least, greatest)

    @property
    def result_bytes(self) -> int:
        return 24 * QUANTILE_CELLS
