"""The work of `SplineBasis` on a block: profiling the column for its knots, and evaluating the basis."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from sparkglm.arrays import Floats, to_floats
from sparkglm.data.columns import Chunk
from sparkglm.data.layout import Layout
from sparkglm.data.merging import merge
from sparkglm.data.profile import Profile, profile_chunk
from sparkglm.errors import DataError
from sparkglm.terms.splines import Spline


def profile_chunks(layout: Layout, chunks: Iterable[Chunk]) -> Profile:
    return reduce(merge, (profile_chunk(layout, chunk)[1] for chunk in chunks), Profile())


@dataclass(frozen=True)
class Expansion:
    name: str
    spline: Spline
    #: How many of the basis functions to keep, from the first.
    width: int

    def __call__(self, arrays: Sequence[Any], size: int) -> Floats:
        """(rows, width), NaN for a missing value."""
        x = to_floats(arrays[0])
        if np.isinf(x).any():
            raise DataError(f'"{self.name}" has an infinite value. Replace it with null, or filter the row out.')
        missing = np.isnan(x)
        values = self.spline.evaluate(np.where(missing, self.spline.breaks[0], x))[:, : self.width]
        values[missing] = np.nan
        return values
