"""The evaluator, for CrossValidator and TrainValidationSplit."""

import math
import warnings
from typing import Any

from pyspark.ml.evaluation import Evaluator
from pyspark.sql import DataFrame

from sparkglm.arrays import Level
from sparkglm.data.arrow_table import ArrowTable
from sparkglm.data.columns import to_coded
from sparkglm.data.ranks import FINE_CELLS
from sparkglm.data.table import Frame, Table
from sparkglm.errors import DataError, DataWarning, ParamError, listed
from sparkglm.families.base import Family
from sparkglm.families.quasi import VARIANCES
from sparkglm.families.registry import FAMILY_OPTIONS, FamilySpec, build_family
from sparkglm.metrics.class_auc import AVERAGES, MAX_AUC_CLASSES
from sparkglm.metrics.of_predictions import MetricEvaluation, evaluation_layout, warn_of_binning
from sparkglm.metrics.of_probabilities import class_sums
from sparkglm.metrics.sums import NAMED_METRICS, accuracy_metrics
from sparkglm.ml.converters import choice, level, list_of, number, text
from sparkglm.ml.glm import GLM
from sparkglm.ml.hints import GLMEvaluatorHints
from sparkglm.ml.origin import Origin
from sparkglm.ml.origin_columns import OriginColumns, origin_columns
from sparkglm.ml.persistence import Persistent
from sparkglm.ml.settings import check_threshold
from sparkglm.ml.sources import frame_of
from sparkglm.ml.stage import Setting, Stage

# At most five tables of ranks, with seven numbers a cell.
_RANKED_BYTES = 5 * 56 * FINE_CELLS
_PLAIN_BYTES = 16 << 10
_NULL = "__sparkglm_null_prediction"
_OF_PREDICTED_CLASS = ("accuracy", "meanPerClassError")
_OF_CLASSES = ("deviance", "meanDeviance", "devianceExplained", "logLoss", *_OF_PREDICTED_CLASS, *AVERAGES)
_NAMES = (*NAMED_METRICS, *AVERAGES)
#: The Params that the deviance depends on.
_OPTIONS = ("variancePower", "theta", "variance")


class GLMEvaluator(GLMEvaluatorHints, Evaluator, Stage, Persistent):
    """A Spark ML evaluator of a model's predictions, for `CrossValidator` and `TrainValidationSplit`.

    `evaluate(df)` returns the metric that `metricName` names, by default the mean deviance. Unless they are set, the
    family, label, weights and exposure are the model's, which `transform` records in the prediction's metadata. Rows
    with a missing prediction, label or weight are skipped, with a warning. Multi-response and Cox models are refused.

    >>> GLMEvaluator(family="poisson", labelCol="claims").evaluate(model.transform(held_out))  # doctest: +SKIP
    """

    metricName = Setting(choice(*_NAMES), "deviance", f"one of {', '.join(_NAMES)}; deviance is the mean deviance")
    family = Setting(text, "gaussian", "the family whose deviance counts; unless set, binomial for metrics of classes")
    variancePower = Setting(number(), 0.0, "tweedie: the variance is the mean to this power; any value outside (0, 1)")
    theta = Setting(number(0, strict=True), None, "negativebinomial: the variance is mean + mean^2 / theta")
    variance = Setting(choice(*VARIANCES), "constant", "quasi: the variance function of the mean")
    labelCol = Setting(text, "label", "the label column")
    labelOrder = Setting(list_of(level), None, "the label's classes in order; of two, the second is the event")
    predictionCol = Setting(text, "prediction", "the predicted mean; for two classes, the event's probability")
    probabilityCol = Setting(text, "probability", "multinomial and ordinal: the probability of each class")
    weightCol = Setting(
        text, None, "each row's weight; unless set, the model's weight times its frequency; '' for none"
    )
    exposureCol = Setting(
        text,
        None,
        "gini: rank by prediction / exposure, and weigh each row by it; unless set, the model's; '' for none",
    )
    threshold = Setting(number(0, 1), 0.5, "two classes: predict the event where its probability is above this")

    def isLargerBetter(self) -> bool:
        """Whether a larger value of the chosen metric means a better model."""
        metric = self._get("metricName")
        return metric in AVERAGES or NAMED_METRICS[metric].larger_is_better

    def _evaluate(self, dataset: DataFrame) -> float:
        table = frame_of(dataset)
        origin = Origin.from_metadata(table.metadata(self._get("predictionCol")))
        if origin is None:
            return self._measure(table)
        if "zeros" in origin.options and not self.isSet("family") and "deviance" in self._get("metricName").lower():
            raise ParamError(
                f'metricName="{self._get("metricName")}" needs both parts of a model with zeros, but GLMEvaluator '
                'reads only the mean. Use model.evaluate(df), choose "rmse", "mae" or "gini", or set family for '
                "its deviance."
            )
        evaluator, rows = self._with_model_defaults(origin), origin_columns(table, origin)
        evaluator._set(**evaluator._inherited_columns(rows))
        family = evaluator._label_family()
        has_null = evaluator._get("family").lower() == origin.family and family.response.has_one_mean
        has_null = has_null and "zeros" not in origin.options
        if self._get("metricName") == "devianceExplained" and has_null and self._get("exposureCol") != "":
            return evaluator._deviance_explained(rows)
        return evaluator._measure(rows.table)

    def _label_family(self) -> Family:
        """The family, with only those options that say what its label is."""
        options = {"variance": self._get("variance")} if self.isSet("variance") else {}
        return build_family(FamilySpec(self._get("family"), None, options))

    def _with_model_defaults(self, origin: Origin) -> "GLMEvaluator":
        """With the model's family, classes and threshold, where this evaluator has none."""
        own: dict[str, Any] = {"labelOrder": origin.classes or None, "threshold": origin.threshold}
        if "zeros" in origin.options:
            # Its count part alone is not the distribution of the label.
            own = {}
        elif not self.isSet("family") or self._get("family").lower() == origin.family:
            own |= {"family": origin.family, **{name: origin.options.get(name) for name in _OPTIONS}}
        elif not ("binomial" in self._get("family").lower() and len(origin.classes) == 2):
            own = {}
        if own.get("variancePower") == "auto" and not self.isSet("variancePower"):
            raise ParamError("Set variancePower, so that models share one deviance. Try model.summary.variancePower.")
        own["probabilityCol"] = origin.probability or None
        return self.copy()._set(**{name: value for name, value in own.items() if not self.isSet(name)})

    def _inherited_columns(self, rows: OriginColumns) -> dict[str, str | None]:
        """The Params that name columns, for those that the model's own label, weights and exposure supply."""
        origin, columns = rows.origin, dict[str, str | None]()
        response = self._label_family().response
        if not (response.has_one_mean or response.has_classes):
            return columns
        factors = [self._given("weightCol")] if self.isSet("weightCol") else rows.weights()
        if not self.isSet("labelCol") or self._get("labelCol") == rows.label_column:
            columns["labelCol"], trials = rows.label()
            factors.append(trials)
        columns["weightCol"] = rows.product(list(filter(None, factors)))
        is_gini = self._get("metricName") == "gini" and not response.has_classes
        if is_gini and origin.has_exposure and not self.isSet("exposureCol"):
            columns["exposureCol"] = rows.exposure()
        if origin.predicts_event:
            columns["predictionCol"] = rows.event_probability(self._given("probabilityCol"))
        return columns

    def _deviance_explained(self, rows: OriginColumns) -> float:
        """Against the model's own null model, which keeps its offset, and has an intercept only if the model has."""
        origin, deviance = rows.origin, self.copy()._set(metricName="deviance")
        offset = rows.offset() if origin.offsets else None
        if offset is None and origin.has_intercept:
            return self._measure(rows.table)
        found = deviance._measure(rows.table)
        options = {**origin.options, **{n: self._get(n) for n in _OPTIONS if self.isSet(n)}}
        if origin.options.get("variancePower") == "auto" and origin.link is None:
            options.setdefault("linkPower", 0.0)
        options.pop("dispersionMethod", None)
        null = GLM(family=origin.family, link=origin.link, featureCols=[], fitIntercept=origin.has_intercept, **options)
        null.setParams(**{name: self._given(name) for name in ("labelCol", "labelOrder", "weightCol")})
        null.setParams(offsetCol=offset, predictionCol=_NULL, computeMetrics=False, progress=False)
        null.setParams(probabilityCol="", rawPredictionCol="", predictedLabelCol="")
        scored = rows.having(self._get("predictionCol"), [self._get("labelCol"), self._given("weightCol"), offset])
        with warnings.catch_warnings():
            # The first pass has reported the rows that are skipped.
            warnings.simplefilter("ignore", DataWarning)
            least = deviance._set(predictionCol=_NULL)._measure(frame_of(null.fit(scored).transform(scored)))
        if not least:
            raise DataError(
                'metricName="devianceExplained" is undefined, because the null model is exact. Use "deviance".'
            )
        return 1 - found / least

    def _check_options(self, family: Family) -> None:
        if self.isSet("threshold"):
            check_threshold(family)
        if self._given("exposureCol") and (self._get("metricName") != "gini" or family.response.has_classes):
            raise ParamError('exposureCol applies only to metricName="gini", for counts and amounts. Leave it out.')

    def _measure(self, table: Frame) -> float:
        family = self._label_family()
        if family.response.has_classes and not family.response.has_one_mean:
            self._check_options(family)
            return self._of_classes(table)
        if (metric := self._get("metricName")) in AVERAGES:
            raise ParamError(
                f'metricName="{metric}" needs family "multinomial" or "ordinal", not {family.title}. '
                'For two classes, use "auc".'
            )
        assessment = self._assessment(table)
        size = _RANKED_BYTES if NAMED_METRICS[assessment.metric].needs_ranks else _PLAIN_BYTES
        return assessment.value(table.summarize(assessment.layout, assessment.read, size, assessment.family))

    def _of_classes(self, table: Frame) -> float:
        metric, classes = self._get("metricName"), self._get("labelOrder")
        if metric not in _OF_CLASSES:
            raise ParamError(
                f'metricName="{metric}" does not apply to several classes. Use one of {listed(_OF_CLASSES, 12)}.'
            )
        if not classes:
            raise ParamError("Several classes need labelOrder, the order of the probabilities. Try model.classes.")
        columns = self._get("probabilityCol"), self._get("labelCol"), self._given("weightCol")
        if metric in AVERAGES:
            return self._class_auc(table, columns, classes)
        predicted = self._get("predictionCol") if metric in _OF_PREDICTED_CLASS else None
        deviance, null, hits = class_sums(table, *columns, classes, predicted).deviances()
        if metric == "devianceExplained" and not null:
            raise DataError(f'metricName="{metric}" is undefined, because the rows have one class. Use "deviance".')
        values = {"logLoss": deviance / 2, "devianceExplained": 1 - deviance / (null or 1), **accuracy_metrics(*hits)}
        return values.get(metric, deviance)

    def _class_auc(self, table: Frame, columns: tuple[str, str, str | None], classes: list[Level]) -> float:
        metric = self._get("metricName")
        if len(classes) > MAX_AUC_CLASSES:
            raise ParamError(
                f'metricName="{metric}" takes at most {MAX_AUC_CLASSES} classes, not {len(classes)}. Use "logLoss".'
            )
        ranks = class_sums(table, *columns, classes, ranks=True).ranks
        assert ranks is not None
        values, bounds = ranks.averages(ranks.areas())
        if math.isnan(values[metric]):
            raise DataError(f'metricName="{metric}" is undefined, because the rows have one class. Use "deviance".')
        warn_of_binning(metric, values[metric], bounds[metric])
        return values[metric]

    def _assessment(self, table: Table) -> MetricEvaluation:
        family, order = self._family(), tuple(self._get("labelOrder") or ())
        if order and not family.response.has_threshold:
            raise ParamError(f"labelOrder applies to a label of classes, which {family.title} has not. Set family.")
        if order and not len(order) == len(set(order)) == 2:
            raise ParamError(f"labelOrder is {listed(order)}, but {family.title} has two classes. List each once.")
        if not order and family.response.has_threshold:
            order = _declared_classes(table, self._get("labelCol"))
        columns = self._get("predictionCol"), self._get("labelCol"), self._given("weightCol")
        self._check_options(family)
        layout = evaluation_layout(table.types, family, *columns, self._given("exposureCol"))
        return MetricEvaluation(layout, family, self._get("metricName"), order, self._get("threshold"))

    def _family(self) -> Family:
        metric = self._get("metricName")
        needs_classes = NAMED_METRICS[metric].needs_classes
        name = "binomial" if needs_classes and not self.isSet("family") else self._get("family").lower()
        options = {
            option: self._get(option) for option in FAMILY_OPTIONS if self.hasParam(option) and self.isSet(option)
        }
        family = build_family(FamilySpec(name, None, options))
        if not family.response.has_one_mean:
            raise ParamError(
                f"GLMEvaluator reads one mean a row, which {family.title} does not give. Use model.evaluate(df)."
            )
        if family.name == "negativebinomial" and not self.isSet("theta"):
            raise ParamError(f"{family.title} needs theta, so that models share one deviance. Try model.summary.theta.")
        if needs_classes and not family.response.has_threshold:
            raise ParamError(f'metricName="{metric}" applies to two classes, not to {family.title}. Use "deviance".')
        return family


def _declared_classes(table: Table, label: str) -> tuple[Level, ...]:
    """The two classes of a Categorical, in its order, as a fit takes them."""
    declared = table.declared_levels(label) or []
    if len(declared) > 2 and isinstance(table, ArrowTable):
        present = set(to_coded(table.column(label)).pruned().levels)
        declared = [level for level in declared if level in present]
    return tuple(declared) if len(declared) == 2 else ()
