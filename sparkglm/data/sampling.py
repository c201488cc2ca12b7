"""The bounded sample that the driver may hold."""

from collections.abc import Iterator

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.columns import Chunk
from sparkglm.data.layout import Layout
from sparkglm.data.profile import Profile

DRIVER_BYTES = 96 << 20
# Starting values gain little from more than this share of the rows, and each sampled row is stored twice.
LARGEST_SHARE = 1 / 8
_ROWS_PER_COLUMN, _FEWEST_ROWS, _MOST_ROWS = 2_000, 60_000, 250_000
# A predictor whose distinct values are kept is a spline's. Its curve is least certain at the ends, where rows are few.
_COLUMNS_PER_SPLINE = 15
_SMALLEST_PIECE = 32


def row_budget(driver_rows: int | None, profile: Profile) -> int:
    """The most rows that the driver may hold: the user's figure, or what fits in DRIVER_BYTES."""
    return DRIVER_BYTES * profile.kept // max(profile.nbytes, 1) if driver_rows is None else driver_rows


def sample_budget(driver_rows: int | None, profile: Profile) -> int:
    """The most rows for a sample that is not all the data. Past a point, fitting it costs more than it saves."""
    if driver_rows is not None:
        return driver_rows
    splines = sum(column.distinct is not None and column.moments is None for column in profile.columns.values())
    width = profile.width + _COLUMNS_PER_SPLINE * splines
    return min(row_budget(None, profile), max(_ROWS_PER_COLUMN * width, _FEWEST_ROWS), _MOST_ROWS)


def pilot_budget(driver_rows: int | None, layout: Layout) -> int:
    """The most rows for a pilot. No row has been read yet, so a vector's size is unknown, and it gets no pilot."""
    if any(column.kind == "vector" for column in layout.inputs):
        return 0
    return min(
        DRIVER_BYTES // (16 * len(layout.inputs)), _MOST_ROWS, _MOST_ROWS if driver_rows is None else driver_rows
    )


def task_random(number: int) -> np.random.Generator:
    """Simulated data is often drawn with the seeds 0, 1, 2, and a sample drawn with those would follow its values."""
    return np.random.default_rng([0x5A3D1E, number])


class Reservoir:
    """A uniform sample of one partition.

    A task knows neither the number of partitions nor of rows. But partition i is one of at least i + 1, so a budget
    of 1 / (i + 1) covers its share. The driver later takes the same fraction from every partition.
    """

    def __init__(self, partition: int) -> None:
        self._partition = partition
        self._random = task_random(partition)
        self._parts: list[tuple[Chunk, Floats]] = []
        self._seen = 0
        self._share = LARGEST_SHARE

    def add(self, chunk: Chunk, budget: int) -> None:
        self._seen += chunk.size
        self._share = min(self._share, budget / (self._partition + 1) / self._seen)
        keys = self._random.random(chunk.size)
        self._parts.append((chunk.sampled(keys < self._share), keys[keys < self._share]))
        if sum(part.size for part, _ in self._parts) > 1.5 * self._share * self._seen + _SMALLEST_PIECE:
            self._parts = [(part.take(k < self._share), k[k < self._share]) for part, k in self._parts]

    def pieces(self) -> Iterator[tuple[float, Chunk]]:
        """Pieces that grow geometrically, each with the fraction of the partition that it and the earlier ones hold."""
        if not self._parts:
            return
        rows = Chunk.concatenate([part for part, _ in self._parts])
        keys = np.concatenate([keys for _, keys in self._parts])
        order = np.argsort(keys)[: np.count_nonzero(keys < self._share)]
        start = 0
        while start < len(order):
            stop = min(max(_SMALLEST_PIECE, int(start * 1.4)), len(order))
            yield stop / self._seen, rows.sampled(np.sort(order[start:stop]))
            start = stop
