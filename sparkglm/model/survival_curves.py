"""Each row's chance of surviving to given times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkglm.arrays import Floats, Ints, Level
from sparkglm.data.layout import STRATUM, Layout
from sparkglm.data.profile import read_chunk
from sparkglm.errors import DataError, listed
from sparkglm.likelihood.encoding import stratum_of
from sparkglm.model.scoring import Scoring


@dataclass(frozen=True)
class Baseline:
    """The cumulative hazard of a row whose η is `center`, at event times in order of (stratum, time)."""

    #: The levels of each column of strata. `stratum` numbers their combinations, the last varying fastest.
    strata: tuple[tuple[Level, ...], ...]
    stratum: Ints
    time: Floats
    hazard: Floats
    center: float
    #: The strata that had training rows, with or without events.
    trained: Ints


@dataclass(frozen=True)
class SurvivalCurves:
    """(rows, times). Null for a row with a missing value or a missing stratum."""

    scoring: Scoring
    #: The scoring's inputs, and the strata.
    layout: Layout
    baseline: Baseline
    times: Floats

    @np.errstate(all="ignore")
    def __call__(self, arrays: Sequence[Any], size: int) -> Floats:
        chunk, baseline = read_chunk(self.layout, arrays, size), self.baseline
        risk = np.exp(self.scoring.predictor(chunk) - baseline.center)
        columns, stratum = self.layout.having(STRATUM), stratum_of(self.layout, baseline.strata, chunk)[:, None]
        unseen, missing = ~np.isin(stratum[:, 0], baseline.trained), np.zeros(size, bool)
        for column, levels in zip(columns, baseline.strata, strict=True):
            codes = chunk.factor(column.key).lookup(dict.fromkeys(levels, 0), unseen=1, missing=2)
            unseen, missing = unseen | (codes == 1), missing | (codes == 2)
        if self.scoring.handle_unseen != "null" and (unseen & ~missing).any():
            raise DataError(
                f"A stratum of {listed(column.name for column in columns)} had no training rows, and so has no "
                'baseline hazard. Filter those rows out, or set handleUnseen="null".'
            )
        risk[unseen | missing] = np.nan
        at = np.searchsorted(baseline.stratum + 1j * baseline.time, stratum + 1j * self.times, side="right") - 1
        hazard = np.where((at >= 0) & (baseline.stratum[at] == stratum), baseline.hazard[at], 0)
        return np.exp(-hazard * risk[:, None])
