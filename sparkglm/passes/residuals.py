"""R's four kinds of residual."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.families.base import Family, Observed
from sparkglm.passes.encoding import Encoder
from sparkglm.passes.profile import read_chunk
from sparkglm.passes.scoring import Scoring

KINDS = ("deviance", "pearson", "working", "response")


@dataclass(frozen=True)
class Residuals:
    """(rows, 4) in the order of KINDS. A row with a frequency gets the residual of one of its repeats."""

    scoring: Scoring
    encoder: Encoder

    @np.errstate(all="ignore")
    def __call__(self, arrays: Sequence[Any], size: int) -> Floats:
        chunk = read_chunk(self.encoder.layout, arrays, size)
        return residuals_of(self.encoder.family, self.encoder.observed(chunk), self.scoring.predictor(chunk))


def residuals_of(family: Family, observed: Observed, eta: Floats) -> Floats:
    deviance, gradient = family.loss(observed.y, eta)
    error, information = observed.y - family.mean(eta), family.information(eta)
    working = -gradient / information
    sign = np.sign(working * family.link.slope(eta))
    pearson = sign * np.abs(working) * np.sqrt(observed.row_weight * information)
    return np.stack([sign * np.sqrt(observed.row_weight * np.maximum(deviance, 0)), pearson, working, error], 1)
