"""What the methods of a fitted GLM share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd
from pyspark.ml import Model
from pyspark.sql import DataFrame

from sparkglm.data.layout import SCORED
from sparkglm.data.table import Table
from sparkglm.errors import ParamError
from sparkglm.expressions.syntax import Expr, Name, columns_in
from sparkglm.fitting.control_terms import controls_of
from sparkglm.memory.frames import settled
from sparkglm.ml.params import GLMParams
from sparkglm.ml.recipe import apply_recipe
from sparkglm.ml.settings import check_prediction_type, check_threshold
from sparkglm.ml.sources import as_trained, from_pandas_api
from sparkglm.ml.stage import FittedStage
from sparkglm.model.controls import Controls
from sparkglm.model.fitted import Fitted


class FittedGLM(Model, FittedStage, GLMParams):
    _fitted: Fitted
    _training_rows: DataFrame | None

    def setParams(self, **params: Any) -> Self:
        """Set Params that affect scoring, such as `threshold` or `predictionCol`, and return this model.

        Changing a Param of the fit is an error.
        """
        family = self._fitted.family
        if params.get("threshold") is not None:
            check_threshold(family)
        for name in ("countPredictionCol", "zeroPredictionCol"):
            if params.get(name) and not family.zeros:
                raise ParamError(f"{name} applies to a model with zeros, not to {family.title}. Leave it out.")
        if params.get("predictionType") is not None:
            check_prediction_type(
                self.predictionType.typeConverter(params["predictionType"]), family, bool(self.classes)
            )
        if params.get("controlTerms") is not None:
            self._check_control_terms(self.controlTerms.typeConverter(params["controlTerms"]))
        if isinstance(params.get("offsetCol"), int):
            raise ParamError(
                f"offsetCol={params['offsetCol']} is a position. On a fitted model, give the column's name."
            )
        return super().setParams(**params)

    def _check_control_terms(self, names: Sequence[str]) -> None:
        controls_of(self._fitted, names)

    def _route(self) -> str:
        """New rows need not be files, though the training rows had to be."""
        return "scan" if self._get("route") == "scan" else "auto"

    def _table(self, rows: DataFrame | Table) -> Table:
        return as_trained(super()._table(self._prepared(rows)), self._fitted)

    def _current(self) -> Fitted:
        """The fit, reading from the columns that featuresCol and offsetCol name now, under the current Params."""
        fitted, sources = self._fitted, dict[str, Expr]()
        for param, key in (("featuresCol", fitted.features_key), ("offsetCol", fitted.offset_key)):
            if key is not None and self._get(param):
                sources[key] = Name(self._get(param))
            elif key is not None:
                raise ParamError(f"The model was fitted with {param}, so it needs one. Name a column.")
            elif self._given(param) is not None:
                raise ParamError(f"The model was fitted without {param}, so it cannot use one. Leave it unset.")
        return self._predicting(fitted).reading(sources)

    def _controls(self) -> Controls:
        """`_current` describes the fit, and the `model` of this is what scores."""
        return controls_of(self._current(), self._get("controlTerms"))

    def _predicting(self, fitted: Fitted) -> Fitted:
        """The fit under the current predictionType and handleMissing."""
        check_prediction_type(kind := self._get("predictionType"), fitted.family, bool(self.classes))
        return fitted.under(self._get("handleMissing"), kind)

    def _predictions(self, rows: DataFrame, name: str) -> DataFrame:
        """Those that summaries and diagnostics describe, in which no term is held."""
        return self.copy()._set(predictionCol=name, controlTerms=None).transform(rows)

    def _as_trained(self) -> Self:
        """A copy that reads the columns that the training rows have."""
        fitted, names = self._fitted, {column.key: column.name for column in self._fitted.inputs}
        keys = {"featuresCol": fitted.features_key, "offsetCol": fitted.offset_key}
        return self.copy()._set(**{param: key and names[key] for param, key in keys.items()})

    def _derived(self, fitted: Fitted, rows: DataFrame | None) -> Self:
        model = self.copy()
        model._fitted, model._training_rows = replace(fitted, recipe=self._fitted.recipe), rows
        return model

    def _index(self) -> pd.Index:
        return pd.Index(self._fitted.names, dtype=object)

    @property
    def classes(self) -> list[Any]:
        """The label's classes, in the order of `probability`. Empty if the label is not a class."""
        return list(self._fitted.label_classes)

    @property
    def inputTypes(self) -> dict[str, str]:
        """The columns that `transform` reads, each with its type in training."""
        return self._types_read_by(self._controls().model)

    def _types_read_by(self, fitted: Fitted) -> dict[str, str]:
        types = self._fitted.column_types
        inputs = [column for column in fitted.inputs if column.role in SCORED]
        return {name: types.get(name, c.kind) for c in inputs for name in columns_in(c.expression)}

    def _prepared(self, rows: Any, labelled: bool = True) -> Any:
        """With the columns that `sparkglm fit --derive` made. What is no table is left for others to refuse."""
        recipe, rows = self._fitted.recipe, settled(from_pandas_api(rows))
        if recipe is None:
            return rows
        if not hasattr(type(rows), "sparkSession"):
            recipe.check_without_spark(self.inputTypes, "scoring in memory")
            return rows
        needed = self._types_read_by(self._current()) if labelled else self.inputTypes
        return apply_recipe(rows, recipe, needed, labelled)
