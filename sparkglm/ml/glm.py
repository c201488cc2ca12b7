"""The GLM estimator."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

from pyspark.ml import Estimator
from pyspark.sql import DataFrame

from sparkglm.data.table import Table
from sparkglm.fitting.control_terms import check_before_fit, controls_of, selected
from sparkglm.fitting.fit import fit_many
from sparkglm.fitting.progress import progress_line
from sparkglm.memory.table import MemoryTable
from sparkglm.ml.columns import settled_params
from sparkglm.ml.hints import GLMHints
from sparkglm.ml.model import GLMModel
from sparkglm.ml.params import GLMParams
from sparkglm.ml.persistence import Persistent
from sparkglm.ml.segmented import fit_segmented
from sparkglm.ml.settings import check_prediction_type
from sparkglm.spark.table import SparkTable


class GLM(GLMHints, Estimator[GLMModel], GLMParams, Persistent):
    """A generalized linear model, as a Spark ML estimator. Without a penalty it gives the numbers of R's `glm`.

    The constructor takes Params as keywords. Each has a getter and a setter, such as `getFamily` and `setFamily`, and
    `explainParams()` lists them. `fit(df)` returns a `GLMModel`, or with `segmentCols` a `SegmentedModel`.
    Here and in the model's methods, the rows may be a frame of Spark, pandas, Polars or Arrow.

    >>> GLM(formula="claims ~ region + age + offset(log(exposure))", family="poisson").fit(policies)  # doctest: +SKIP
    """

    _model_class = GLMModel

    def fitMultiple(self, dataset: DataFrame, paramMaps: Sequence[Any]) -> Iterator[tuple[int, GLMModel]]:
        """Fit a model to `dataset` for each of `paramMaps`, and return an iterator of (index, model).

        Models that read the same columns share one scan of the rows, and their passes. `CrossValidator` calls this.
        """
        stages = [self.copy(paramMap) for paramMap in paramMaps]
        # CrossValidator calls next() from several threads, which a list's iterator allows.
        return iter(list(enumerate(self._fit_stages(stages, self._table(dataset)))))

    def _fit(self, dataset: DataFrame) -> GLMModel:
        return self._fit_stages([self], self._table(dataset))[0]

    def _fit_stages(self, stages: Sequence[Self], table: Table) -> list[GLMModel]:
        stages = [stage.copy()._set(**settled_params(stage, table)) for stage in stages]
        if any(stage._get("segmentCols") for stage in stages):
            return [stage._fit_alone(table) for stage in stages]
        settings = [stage._settings() for stage in stages]
        for stage, own in zip(stages, settings, strict=True):
            check_before_fit(stage._get("controlTerms"), own, table)
        with progress_line(self._get("progress")) as report:
            fits = fit_many(settings, table, report)
        for stage, fitted in zip(stages, fits, strict=True):
            check_prediction_type(stage._get("predictionType"), fitted.family, bool(fitted.classes))
            if fitted.steps and (names := stage._get("controlTerms")):
                stage._set(controlTerms=selected(names, fitted) or None)
            controls_of(fitted, stage._get("controlTerms"))
        rows = table.rows if isinstance(table, SparkTable | MemoryTable) else None
        # With the estimator's uid, a model accepts the estimator's Param maps, as MLlib's models do.
        return [s._copyValues(self._model_class(f, rows)._resetUid(s.uid)) for s, f in zip(stages, fits, strict=True)]

    def _fit_alone(self, table: Table) -> Any:
        if not self._get("segmentCols"):
            return self._fit_stages([self], table)[0]
        with progress_line(self._get("progress")) as report:
            return fit_segmented(self, table, report)
