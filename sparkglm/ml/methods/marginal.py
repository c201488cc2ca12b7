"""Marginal effects and contrasts."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame

from sparkglm.errors import ParamError
from sparkglm.inference.contrasts import contrast_table, joint_test
from sparkglm.inference.marginal_effects import marginal_effects
from sparkglm.ml.converters import by_name, checked, flag, list_of, number, text
from sparkglm.ml.methods.base import FittedGLM


class MarginalMethods(FittedGLM):
    def marginalEffects(
        self, dataset: DataFrame, variables: Sequence[str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """How the mean changes with each column, or with those in `variables`, averaged over the rows of `dataset`.

        A number has a row `x`, its slope through every term that uses it. A factor has a row `f=level` for each
        level's difference from the base. The table has `estimate`, `stdError` by the delta method, `statistic`,
        `pValue`, and the interval `lower` and `upper` at the confidence `level`. A penalised fit has the estimates
        alone, as has one with absorbed effects unless its link is the identity. Random effects count as known.
        """
        names = None if variables is None else checked("variables", list_of(text), variables)
        if names == []:
            raise ParamError("variables is empty. Name some columns, or leave it out.")
        level = checked("level", number(0, 1, strict=True), level)
        policies = self._get("handleMissing"), self._get("handleUnseen")
        return marginal_effects(self._current(), self._table(dataset), names, level, *policies)

    def contrast(self, *contrasts: Mapping[str, float], joint: bool = False, level: float = 0.95) -> Any:
        """Weighted sums of coefficients, each given as `{name: weight}`, on the scale of the link.

        The table has a row for each, with `estimate`, `stdError`, `statistic`, `pValue`, and the interval `lower` and
        `upper` at the confidence `level`. With `joint`, the result is the Wald test that all are zero, as a Series of
        `df`, `statistic` and `pValue`: χ², or F where the dispersion is estimated.
        """
        if not contrasts:
            raise ParamError('contrast needs weights by coefficient, as in contrast({"a": 1, "b": -1}).')
        weights = [checked("A contrast", by_name(number()), contrast) for contrast in contrasts]
        level = checked("level", number(0, 1, strict=True), level)
        if checked("joint", flag, joint):
            return joint_test(self._fitted, weights)
        return contrast_table(self._fitted, weights, level)
