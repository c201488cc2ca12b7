"""The GLM estimator."""

from typing import Any

from pyspark.ml import Estimator
from pyspark.sql import DataFrame

from sparkglm.fitting.fit import fit
from sparkglm.fitting.progress import progress_line
from sparkglm.fitting.table import Table
from sparkglm.ml.model import GLMModel
from sparkglm.ml.params import GLMParams
from sparkglm.ml.persistence import Persistent
from sparkglm.ml.settings import read_settings
from sparkglm.spark.table import SparkTable


class GLM(Estimator[GLMModel], GLMParams, Persistent):
    """A generalized linear model, with the numbers that R's `glm` gives.

    >>> GLM(formula="claims ~ region + age + offset(log(exposure))", family="poisson").fit(policies)  # doctest: +SKIP

    `explainParams()` lists the Params.
    """

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self.setParams(**params)

    def _fit(self, dataset: DataFrame) -> GLMModel:
        model = self._fit_table(SparkTable(dataset, self._get("storageLevel"), self._get("aggregationDepth")))
        model._training_rows = dataset
        return model

    def _fit_table(self, table: Table) -> GLMModel:
        settings = read_settings(self)
        with progress_line(self._get("progress")) as report:
            fitted = fit(settings, table, report)
        # With the estimator's uid, the model accepts the estimator's Param maps, as MLlib's models do.
        return self._copyValues(GLMModel(fitted)._resetUid(self.uid))
