"""The sums of each smooth's basis functions, for its constraint and the scale of its penalty."""

from dataclasses import dataclass

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.merging import Range
from sparkglm.likelihood.encoding import Batch, Kernel
from sparkglm.linalg.blocks import DenseBlock


@dataclass(frozen=True)
class SumBases(Kernel):
    """For each term, all of them dense: its columns' sums, and the range of its rows' absolute sums."""

    def __call__(self, batch: Batch) -> list[tuple[Floats, Range]]:
        block, frequency = batch.matrix.plain.parts[0][0], batch.observed.frequency
        assert isinstance(block, DenseBlock)
        values = block.values
        return [(values[s] @ frequency, Range.of(np.abs(values[s]).sum(axis=0))) for s in self.encoder.design.spans]
