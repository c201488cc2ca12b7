"""Scoring a block of rows. Spark's `transform` and every scorer without Spark run this code."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkglm.arrays import Floats, Mask
from sparkglm.design.columns import Chunk, Level, Vectors, rows_where
from sparkglm.design.stacking import spread_out
from sparkglm.design.terms import Design
from sparkglm.errors import DataError, listed
from sparkglm.families.base import Family
from sparkglm.passes.encoding import total_offset
from sparkglm.passes.layout import FOLD, OFFSET, PREDICTOR, Layout
from sparkglm.passes.profile import flag_rows, read_chunk


def unseen_error(name: str, levels: Sequence[Level]) -> DataError:
    return DataError(
        f'"{name}" has levels that the training rows did not: {listed(levels, 5)}. '
        'Set handleUnseen to "null", "zero" or "mode", or filter those rows out.'
    )


@dataclass(frozen=True)
class Scoring:
    #: The predictors and offsets.
    layout: Layout
    design: Design
    family: Family
    #: One vector; or a row for each of `folds`, to score the rows of that fold.
    coefficients: Floats
    handle_missing: str
    handle_unseen: str
    folds: tuple[Level, ...] = ()

    @np.errstate(all="ignore")
    def predictor(self, chunk: Chunk) -> Floats:
        """η for each row, NaN where the row gets no prediction."""
        blank = self._blank_rows(chunk)
        matrix = self.design.matrix(chunk, unseen_as_mode=self.handle_unseen == "mode")
        etas = spread_out(matrix, self.family.spread).times(np.atleast_2d(self.coefficients))
        eta = etas[0]
        for column in self.layout.having(FOLD):
            fold = chunk.columns[column.key].lookup({fold: i for i, fold in enumerate(self.folds)}, -1, -1)
            eta, blank = etas[fold, ..., np.arange(chunk.size)].T, blank | (fold < 0)
        offset = total_offset(self.layout, chunk, self.family)
        return np.where(blank, np.nan, eta if offset is None else eta + offset)

    @np.errstate(all="ignore")
    def outputs(self, arrays: Sequence[Any], size: int) -> Floats:
        """(rows, outputs), as `Family.outputs` has them."""
        return self.family.outputs(self.predictor(read_chunk(self.layout, arrays, size))).T

    def _blank_rows(self, chunk: Chunk) -> Mask:
        blank = np.zeros(chunk.size, bool)
        for column in self.layout.inputs:
            values = chunk.columns[column.key]
            if isinstance(values, Vectors):
                wanted = self.family.offset_size if column.role == OFFSET else self.design.variables[column.name].size
                if wrong := set(values.sizes[values.sizes >= 0].tolist()) - {wanted}:
                    raise DataError(
                        f"{column.title} has vectors of size {min(wrong)}, but the model was fitted to size {wanted}. "
                        "Assemble them as for training."
                    )
            missing = flag_rows(values, np.isnan)
            if missing is None:
                continue
            # An offset of −∞ is the log of no exposure, for which a prediction of zero is right.
            if rows_where(values, np.isinf if column.role == PREDICTOR else np.isposinf).any():
                raise DataError(f"{column.title} has an infinite value. Replace it with null, or filter the row out.")
            if self.handle_missing == "error" and missing.any():
                raise DataError(f'{column.title} has a missing value. Fill it, or set handleMissing="skip".')
            if not (self.design.fills_missing and column.role == PREDICTOR):
                blank |= missing
        if self.handle_unseen == "null":
            blank |= self.design.unseen_rows(chunk)
        elif self.handle_unseen == "error":
            for name, variable in self.design.variables.items():
                if variable.kind == "factor":
                    factor = chunk.columns[name]
                    if len(codes := np.unique(factor.codes[variable.unseen_rows(factor) & ~blank])):
                        raise unseen_error(name, [factor.levels[code] for code in codes])
        return blank
