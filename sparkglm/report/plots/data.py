"""The tables behind the plots that read rows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sparkglm.arrays import Floats
from sparkglm.data.layout import FOLD, Input
from sparkglm.data.merging import Range
from sparkglm.data.plans import ask
from sparkglm.data.table import Table
from sparkglm.errors import DataError, counted
from sparkglm.expressions.syntax import Name
from sparkglm.likelihood.encoding import Encoder
from sparkglm.metrics.of_new_rows import evaluate
from sparkglm.model.fitted import Fitted
from sparkglm.model.scores import Scores
from sparkglm.problem.rescan import Rescanned, rescan
from sparkglm.report.plots.kernels import GroupTotals, ResidualGrid, ResidualQuantiles, ResidualRange

_TREND_POINTS = 20
_ROWS_PER_POINT = 25
_NO_ROWS = 'No row has a finite prediction, so there is nothing to plot. Check the rows, and handleUnseen="null".'


@dataclass(frozen=True)
class Rows:
    """Labelled rows, and the model that judges them."""

    fitted: Fitted
    table: Table
    handle_missing: str
    handle_unseen: str
    threshold: float

    def scores(self) -> Scores:
        return evaluate(self.fitted, self.table, self.handle_missing, self.handle_unseen, self.threshold)[1]

    @contextmanager
    def scanned(self, encoder: Encoder) -> Iterator[tuple[Rescanned, Floats]]:
        with rescan(self.fitted, encoder, self.table, self.handle_missing, driver_rows=0) as rows:
            yield rows, rows.encoder.basis.to_working(self.fitted.coefficients)


@dataclass(frozen=True)
class Grouping:
    """A table with a column that gives each row's position in `names`, and is never null."""

    table: Table
    column: str
    names: list[str]
    #: How many of the groups, from the first, lie along a scale.
    ordered: int


@dataclass(frozen=True)
class PlotData:
    """The rows that the user gave, or else the training rows."""

    is_given: bool
    #: Called only by a plot that reads rows, since a loaded model has none of its own.
    rows: Callable[[], Rows]
    #: Takes a table, a column, the most groups, and whether to treat numbers as levels.
    group_by: Callable[[Table, str, int, bool], Grouping]


def residual_cells(rows: Rows, kind: str, on_link: bool) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The mean x and y of each cell, and of bins of x that hold equally many rows. Also notes for the reader."""
    with rows.scanned(rows.fitted.encoder(rows.handle_unseen)) as (scan, working):
        x, y, notes = _extent(scan, ResidualRange(scan.encoder, working, kind, on_link, rows.fitted.prior_shift))
        sums = scan.source.run(ask(ResidualGrid(scan.encoder, working, kind, on_link, rows.fitted.prior_shift, (x, y))))
    columns = sums.sum(axis=2)
    total = columns[0].sum()
    count = np.clip(total // _ROWS_PER_POINT, 1, _TREND_POINTS)
    bins = ((np.cumsum(columns[0]) - columns[0] / 2) / total * count).astype(np.intp)
    trend = np.array([np.bincount(bins, values) for values in columns])
    return _means(sums.reshape(3, -1)), _means(trend), [f"From {counted(total)}.", *notes]


def _means(sums: Floats) -> pd.DataFrame:
    rows, x, y = sums[:, sums[0] > 0]
    return pd.DataFrame({"x": x / rows, "y": y / rows, "rows": rows})


def residual_quantiles(rows: Rows, kind: str) -> tuple[Floats, Floats, list[str]]:
    with rows.scanned(rows.fitted.encoder(rows.handle_unseen)) as (scan, working):
        _, span, notes = _extent(scan, ResidualRange(scan.encoder, working, kind, True, rows.fitted.prior_shift))
        ordered = scan.source.run(
            ask(ResidualQuantiles(scan.encoder, working, kind, True, rows.fitted.prior_shift, span))
        )
    shares, values = ordered.quantiles()
    return shares, values, [f"From {counted(ordered.rows.sum())}.", *notes]


def _extent(scan: Rescanned, kernel: ResidualRange) -> tuple[Range, Range, list[str]]:
    x, y, others = scan.source.run(ask(kernel))
    if x.low > x.high:
        raise DataError(_NO_ROWS)
    return x, y, [f"Left out: {counted(others)} with no finite residual."] * bool(others)


def group_means(rows: Rows, grouping: Grouping, per_exposure: bool) -> tuple[Floats, Floats, Floats]:
    """Each group's weight or exposure, and the label and the prediction for one unit of it; NaN if it has none."""
    rows, column, groups = replace(rows, table=grouping.table), grouping.column, len(grouping.names)
    encoder = rows.fitted.encoder(rows.handle_unseen)
    layout = replace(encoder.layout, inputs=(*encoder.layout.inputs, Input(FOLD, column, Name(column), "factor")))
    with rows.scanned(replace(encoder, layout=layout, folds=tuple(range(groups)))) as (scan, working):
        weight, actual, expected = scan.source.run(ask(GroupTotals(scan.encoder, working, per_exposure)))
    if not weight.any():
        raise DataError(_NO_ROWS)
    divisor = np.where(weight > 0, weight, np.nan)
    return weight, actual / divisor, expected / divisor
