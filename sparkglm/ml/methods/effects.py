"""A model's absorbed and random effects."""

from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import SparkSession

from sparkglm.ml.converters import checked, text
from sparkglm.ml.methods.base import FittedGLM
from sparkglm.model.effect_levels import level_arrays
from sparkglm.report.effect_tables import effect_table, find_effect, variance_table
from sparkglm.spark.local_table import to_dataframe
from sparkglm.terms.effect_columns import slopes_of


class EffectMethods(FittedGLM):
    def effects(self, name: str, spark: SparkSession | None = None) -> Any:
        """The absorbed or random effect of each level of the factor `name`, such as `"firm"` or `"state:year"`.

        The table is indexed by level. An absorbed factor has the column `effect`, which is NaN for a separated level.
        A random effect has a column for each of its terms. Given the session `spark`, it is a Spark DataFrame, with a
        column for each factor and null in place of NaN.
        """
        fitted = self._fitted
        effect = find_effect(fitted, checked("name", text, name))
        if spark is None:
            return effect_table(fitted, effect)
        assert effect.values is not None
        keys = level_arrays(effect, [fitted.input_types[factor.key] for factor in effect.factors])
        values = [pa.array(column, from_pandas=True) for column in effect.values.T]
        terms = slopes_of(fitted.design, effect).names if effect.is_random else ["effect"]
        return to_dataframe(spark, pa.table([*keys, *values], [*(factor.name for factor in effect.factors), *terms]))

    def varianceComponents(self) -> pd.DataFrame:
        """A row for each `group` and `term` of the random effects, with its `variance` and `stdDev`.

        A column such as `corr[(Intercept)]` has the correlation with that term. For the Gaussian family, the last row
        is the residual's.
        """
        return variance_table(self._fitted)
