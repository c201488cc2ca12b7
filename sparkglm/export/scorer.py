"""Scoring with NumPy alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.design.evaluate import evaluate
from sparkglm.export.levels import as_levels
from sparkglm.export.portable import LINK, PREDICTED_LABEL, PREDICTION, PROBABILITY, Portable
from sparkglm.export.rows import read_rows

# The design matrix of one block takes about this much memory.
_BLOCK_BYTES = 32 << 20


class Scorer:
    """A model's predictions, with neither pyspark nor Java. Threads may share one.

    >>> Scorer.fromJSON(model.toJSON()).predict({"region": "N", "age": 40})  # doctest: +SKIP
    """

    def __init__(self, model: Portable) -> None:
        if not isinstance(model, Portable):
            raise TypeError("Make a Scorer with Scorer.fromJSON(model.toJSON()).")
        self._model = model

    @classmethod
    def fromJSON(cls, text: str | bytes) -> Scorer:
        """From the text that `model.toJSON()` gave."""
        return cls(Portable.from_json(text))

    @property
    def inputTypes(self) -> dict[str, str]:
        """The columns that `predict` reads, each with its type in training."""
        return dict(self._model.column_types)

    @property
    def classes(self) -> list[Any]:
        """The label's classes, in the order of `probability`. Empty if the label is not a class."""
        return list(self._model.classes)

    def predict(self, rows: Any, output: str = PREDICTION) -> Any:
        """The column of `transform` that `output` names: prediction, linkPrediction, probability or predictedLabel.

        `rows` is a dict of lists, a list of dicts, a pandas DataFrame or an Arrow table. The result is an array with
        an entry for each row, NaN (for a label, None) where `transform` gives null. A dict of scalars is one row, and
        gives that row's entry.
        """
        model = self._model
        model.check_output(output)
        table, is_single = read_rows(rows, model.column_types, model.time_zone)
        step = max(_BLOCK_BYTES // (8 * (model.design.dense_width + 4 * len(model.classes) + 4)), 256)
        blocks = [table.slice(start, step) for start in range(0, len(table), step)]
        if not blocks:
            return self._select(np.empty((0, 2 + 3 * max(len(model.classes), model.family.responses))), output)
        values = np.concatenate([self._select(self._outputs(block), output) for block in blocks])
        if not is_single:
            return values
        return float(values[0]) if values.ndim == 1 and output != PREDICTED_LABEL else values[0]

    def _outputs(self, block: Any) -> Floats:
        model, arrays = self._model, []
        for column, operation in zip(model.inputs, model.operations, strict=True):
            values = evaluate(operation, block)
            is_stored_factor = column.kind == "factor" and operation.name == "column"
            arrays.append(as_levels(model.design.variables[column.name], values) if is_stored_factor else values)
        outputs = model.scoring.outputs(arrays, len(block))
        return np.where(np.isnan(outputs[:, :1]), np.nan, outputs)

    def _select(self, outputs: Floats, output: str) -> Any:
        """From (rows, outputs), as `Family.outputs` has them."""
        model, family = self._model, self._model.family
        has_axis, predictors, count = family.spread.has_axis, family.spread.intercepts, len(model.classes)
        if output == LINK or family.response == "several":
            return outputs[:, 2 : 2 + predictors] if has_axis else outputs[:, 0]
        if output == PROBABILITY:
            return outputs[:, 2 + predictors + count : 2 + predictors + 2 * count] if has_axis else outputs[:, [2, 1]]
        mean = outputs[:, 1]
        if output == PREDICTION:
            return np.where(np.isnan(mean), np.nan, mean > model.threshold) if model.predicts_event else mean
        index = np.where(np.isnan(mean), count, mean if has_axis else mean > model.threshold)
        return np.array([*model.classes, None], object)[index.astype(np.intp)]

    def __repr__(self) -> str:
        family = self._model.family
        return f"Scorer: family={family.name}, link={family.link.name}, inputs={list(self._model.column_types)}"
