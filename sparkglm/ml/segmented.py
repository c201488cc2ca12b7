"""A model for each segment."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame

from sparkglm.data.arrow_table import ArrowTable
from sparkglm.data.layout import PREDICTOR, SCORED
from sparkglm.data.row_outputs import OutputColumn, RowOutputs
from sparkglm.data.table import Table
from sparkglm.errors import DataError, ParamError, SparkGLMError
from sparkglm.expressions.syntax import Dot, Name, columns_in, title
from sparkglm.families.registry import FAMILY_OPTIONS
from sparkglm.families.responses.base import LINK, PREDICTED_LABEL, PREDICTION, PROBABILITY, Decision
from sparkglm.fitting.control_terms import selected
from sparkglm.fitting.stages import Report
from sparkglm.formula.algebra import read_formula
from sparkglm.memory.training_types import local_times
from sparkglm.ml.gam_model import GAMModel, GAMParams
from sparkglm.ml.methods.segment_exports import SegmentExports
from sparkglm.ml.model import GLMModel
from sparkglm.ml.origin import Origin
from sparkglm.ml.outputs import column_name, output_names
from sparkglm.ml.params import GLMParams
from sparkglm.ml.persistence import Persistent
from sparkglm.ml.segment_files import read_records, write_records
from sparkglm.ml.settings import check_threshold, formula_nodes, read_columns
from sparkglm.ml.sources import as_trained, frame_of, keeps_pandas_api
from sparkglm.model import codec
from sparkglm.model.fitted import Fitted
from sparkglm.problem.bounds import find_term
from sparkglm.problem.rescan import check_types
from sparkglm.segments.fitter import Fitter
from sparkglm.segments.keys import read_key, rows_by_segment, show_key
from sparkglm.segments.overview import Overview, overview_of
from sparkglm.segments.records import FAILED, MODEL_COLUMNS, key_names, keys_in, restored
from sparkglm.segments.scoring import Models, Policies, SegmentScoring
from sparkglm.segments.store import ArrowStore, Store
from sparkglm.spark.segments.fit import fit_segments
from sparkglm.spark.segments.scoring import score_by_join
from sparkglm.spark.segments.store import SparkStore, to_spark
from sparkglm.spark.source import count_cores
from sparkglm.spark.table import SparkTable
from sparkglm.store import Folder

#: Up to so many models, of so many bytes, travel with the UDF, and the rows need no shuffle. Each block of rows then
#: calls every model, so a stream alone is allowed more.
MOST_SHIPPED, MOST_SHIPPED_BYTES = 100, 32 << 20


class SegmentedModel(SegmentExports, GAMParams, Persistent):
    """What `GLM` or `GAM` fits with `segmentCols`: a model for each combination of those columns' values.

    `transform(df)` scores each row by its own segment's model. A segment whose fit failed predicts null, and a new one
    follows `handleUnseen`. The frames that its methods return are Spark's, unless the models are in this process.
    """

    def __init__(self, overview: Overview, store: Store | None = None) -> None:
        super().__init__()
        self._overview, self._fitted, self._training_rows = overview, overview.whole, None
        #: A list of one, so that copies of the model see when it has been released.
        self._stores = [store] if store else []

    @property
    def _store(self) -> Store:
        if not self._stores:
            raise SparkGLMError("The segments' models were released by unpersist(). Load them, or fit them again.")
        return self._stores[0]

    @property
    def numSegments(self) -> int:
        """The number of segments, those that failed included."""
        return self._overview.count

    @property
    def classes(self) -> list[Any]:
        """The classes of all the segments, in the order of `probability`. Empty if the label is not a class."""
        return list(self._overview.classes)

    @property
    def inputTypes(self) -> dict[str, str]:
        """The columns that `transform` reads, each with its type in training."""
        return self._types_read_by(self._current())

    def _types_read_by(self, fitted: Fitted) -> dict[str, str]:
        return {key.name: key.type for key in self._overview.keys} | super()._types_read_by(fitted)

    def coefFrame(self) -> Any:
        """A row for each coefficient of each segment: the keys, `name`, `estimate`, `stdError`, `statistic`, `pValue`.

        Where a key has one of those names, its column gets the prefix `segment_`.
        """
        return self._store.coefficients()

    def statusFrame(self) -> Any:
        """A row for each segment: the keys, `rows`, `status`, `message`, `deviance` and `aic`.

        `status` is `"ok"`, `"warning"` or `"failed"`. `rows` counts those that were skipped too.
        """
        return self._store.statuses()

    def segment(self, *key: Any) -> GLMModel:
        """The ordinary `GLMModel` or `GAMModel` of one segment, given a value for each of `segmentCols`.

        `None` is the null key. The model does not hold its training rows.
        """
        columns, context = self._overview.keys, self._overview.context
        values = [_as_level(value, context.time_zone if context else None) for value in key]
        records = self._store.fetch([wanted := read_key(columns, values)])
        if wanted not in (found := keys_in(records, len(columns))):
            raise DataError(f"No training row had the segment {show_key(columns, wanted)}. statusFrame() lists them.")
        (record,) = records.slice(found.index(wanted), 1).to_pylist()
        if record["status"] == FAILED:
            raise DataError(f"The segment {show_key(columns, wanted)} has no model. {record['message']}")
        fitted = replace(restored(record["state"], record["arrays"]), recipe=self._fitted.recipe)
        model = self._copyValues((GAMModel if self._overview.is_additive else GLMModel)(fitted)._resetUid(self.uid))
        model._set(segmentCols=None, controlTerms=selected(self._get("controlTerms") or (), fitted) or None)
        if self._reads_all_columns():
            model._set(ignoredCols=[*(self._get("ignoredCols") or ()), *(key.name for key in columns)])
        return model

    def _reads_all_columns(self) -> bool:
        formula = self._get("formula")
        has_dot = any(isinstance(node, Dot) for node in formula_nodes(formula, self._get("zeroFormula")))
        return has_dot or (formula is None and self.isSet("ignoredCols"))

    def unpersist(self) -> None:
        """Free the models now, for this object and its copies. Frames that it has returned stop working too.

        Files under `checkpointDir`, and any saved copy, stay.
        """
        while self._stores:
            self._stores.pop().release()

    def _check_control_terms(self, names: Sequence[str]) -> None:
        if not self._fitted.steps:
            super()._check_control_terms(names)
            return
        # Each segment holds those that its own selection kept, and would pass over a misspelt one.
        for name in names:
            find_term("controlTerms", name, self._candidate_terms())

    def _candidate_terms(self) -> list[str]:
        """The names of the terms that selection chose among."""
        inputs = [column.expression for column in self._fitted.inputs if column.role == PREDICTOR]
        if source := self._get("formula"):
            formula = read_formula(source, list(columns_in(*inputs)))
            terms, smooths = list(formula.terms), formula.smooths
        else:
            pairs = (tuple(map(Name, pair)) for pair in read_columns(self).interactions)
            terms, smooths = [*((own,) for own in inputs), *pairs], self._smooths()
        return [*(":".join(map(title, term)) for term in terms), *(smooth.label for smooth in smooths)]

    def _policies(self) -> Policies:
        if self._get("predictionLambdas"):
            raise ParamError("predictionLambdas does not apply with segmentCols. Set it on the model from segment().")
        if self.isSet("threshold"):
            check_threshold(self._fitted.family)
        self._check_control_terms(terms := tuple(self._get("controlTerms") or ()))
        decision = Decision(self._overview.classes, self._get("threshold"), self._get("predictionType"))
        return Policies(self._get("handleMissing"), self._get("handleUnseen"), decision, terms)

    def _outputs(self, existing: list[str]) -> tuple[SegmentScoring, dict[str, OutputColumn]]:
        overview, whole, policies = self._overview, self._current(), self._policies()
        largest = policies.scoring(overview.largest)
        names = output_names([name for name in largest.outputs if column_name(self, name)], self, existing)
        sizes = {name: largest.outputs[name].size for name in names}
        if not overview.has_same_classes and largest.outputs[LINK].size:
            if LINK in names:
                raise ParamError("linkPredictionCol needs the same classes in every segment. Use rawPredictionCol.")
            sizes = {name: size and len(overview.classes) for name, size in sizes.items()}
        columns, start = {}, 1
        for name, size in sizes.items():
            column = OutputColumn(start, (size,), "vector") if size else OutputColumn(start)
            if name == PREDICTED_LABEL:
                column = OutputColumn(start, (), "label", overview.classes, whole.label_type)
            if name == PREDICTION:
                column = replace(column, metadata=self._origin(whole, names.get(PROBABILITY, "")).to_metadata())
            columns[names[name]], start = column, start + column.size
        inputs = tuple(column for column in whole.inputs if column.role in SCORED)
        fallback = largest if policies.handle_unseen == "mode" else None
        return SegmentScoring(overview.keys, inputs, policies, sizes, fallback), columns

    def _origin(self, whole: Fitted, probability: str) -> Origin:
        """With the family's options as they were given, since each segment estimates its own."""
        origin = Origin.of(whole, self._get("threshold"), self._get("predictionType"), probability)
        options = {name: self._get(name) for name in FAMILY_OPTIONS if self.isSet(name)}
        return replace(origin, classes=self._overview.classes, options=options)

    @keeps_pandas_api
    def _transform(self, dataset: DataFrame) -> DataFrame:
        whole, store, count = self._current(), self._store, len(self._overview.keys)
        table = as_trained(frame_of(self._prepared(dataset, labelled=False)), whole)
        scoring, columns = self._outputs(table.names)
        check_types(whole, scoring.layout.inputs, table)
        if isinstance(table, SparkTable):
            is_small = store.census.nbytes <= MOST_SHIPPED_BYTES
            if not (is_small and (self.numSegments <= MOST_SHIPPED or table.rows.isStreaming)):
                spark = table.rows.sparkSession
                records = store.records if isinstance(store, SparkStore) else to_spark(spark, store.keys, store.fetch())
                copies = math.ceil(self._overview.largest_share * count_cores(spark))
                return score_by_join(table, records, scoring, columns, copies, whole.family)
            found = store.fetch()
        else:
            assert isinstance(table, ArrowTable)
            found = store.fetch([key for key, _ in rows_by_segment(table.arrays(scoring.layout)[:count])])
        models = Models(found.select([*key_names(count), *MODEL_COLUMNS]), count, scoring.policies)
        return table.with_outputs(RowOutputs(scoring.layout, partial(scoring, models), columns, whole.family))

    def _state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays: dict[str, np.ndarray] = {}
        return codec.encode(self._overview, arrays), arrays

    @classmethod
    def _from_state(cls, state: Any, arrays: dict[str, np.ndarray]) -> Self:
        overview = codec.decode(Overview, state, arrays)
        # A family that is not registered should fail here, and not at the first prediction.
        overview.largest.family  # noqa: B018
        return cls(overview)

    def _table_writer(self, folder: Folder) -> Callable[[str], None]:
        return partial(write_records, self._store, folder)

    def _read_table(self, folder: Folder, part: str) -> None:
        self._stores.append(read_records(self._overview, folder, part))

    def __reduce__(self) -> tuple[Any, ...]:
        if not isinstance(self._store, ArrowStore):
            raise TypeError("A SegmentedModel whose models are in Spark cannot be pickled. Use save(path).")
        return *super().__reduce__(), {"_stores": self._stores}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.copy()

    def __repr__(self) -> str:
        family = self._fitted.family
        return (
            f"{type(self).__name__}: uid={self.uid}, family={family.name}, link={family.link.name}, "
            f"segmentCols={self._get('segmentCols')}, numSegments={self.numSegments}"
        )


def _as_level(value: object, zone: str | None) -> object:
    """As the fit read it: an interval by how it prints, and a time by a clock in the fit's zone."""
    if getattr(value, "tzinfo", None) is not None:
        return local_times(str(value), pa.array(pd.Series([value])), zone)[0].as_py()
    return str(value) if isinstance(value, pd.Interval) else value


def fit_segmented(stage: GLMParams, table: Table, report: Report) -> SegmentedModel:
    """`stage` already has its `settled_params`."""
    fitter = Fitter.of(stage._settings(), table, stage._get("segmentCols"), stage._get("controlTerms") or ())
    if isinstance(table, SparkTable):
        store: Store = fit_segments(fitter, table, stage._given("checkpointDir"), report)
    elif isinstance(table, ArrowTable):
        store = ArrowStore.fitted(fitter, table, report)
    else:
        raise DataError(f"segmentCols needs a DataFrame, not a {type(table).__name__}. Leave it out.")
    try:
        overview = overview_of(fitter, table, store, is_additive=isinstance(stage, GAMParams))
        model = stage._copyValues(SegmentedModel(overview, store)._resetUid(stage.uid))
        model._outputs([])
    except BaseException:
        store.release()
        raise
    return model
