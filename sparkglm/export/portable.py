"""What scoring needs of a model, and its JSON. The fields of `Portable` are that format."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.design.collations import keys
from sparkglm.design.columns import Level
from sparkglm.design.context import SqlContext
from sparkglm.design.operations import Operation, interpret
from sparkglm.design.syntax import show
from sparkglm.design.terms import Design
from sparkglm.errors import FormulaError, ModelFileError, ParamError, SparkGLMError, listed
from sparkglm.families.base import Family
from sparkglm.families.registry import FamilySpec, build_family
from sparkglm.fitting import codec
from sparkglm.fitting.fitted import Fitted
from sparkglm.passes.layout import OFFSET, PREDICTOR, Input, Layout
from sparkglm.passes.scoring import Scoring
from sparkglm.version import VERSION

FORMAT, FORMAT_VERSION = "sparkglm-scorer", 2
PREDICTION, LINK, PROBABILITY, PREDICTED_LABEL = "prediction", "linkPrediction", "probability", "predictedLabel"
_WHOLE_TYPES = ("tinyint", "smallint", "int", "bigint")


@dataclass(frozen=True)
class Portable:
    family_spec: FamilySpec
    #: The predictors and offsets, and the type in training of each column that they read.
    inputs: tuple[Input, ...]
    column_types: dict[str, str]
    design: Design
    coefficients: Floats
    classes: tuple[Level, ...]
    threshold: float
    handle_missing: str
    handle_unseen: str
    prediction_type: str = "auto"
    context: SqlContext | None = None

    @staticmethod
    def of(
        fitted: Fitted,
        types: Mapping[str, str],
        threshold: float,
        missing: str,
        unseen: str,
        prediction_type: str = "auto",
    ) -> Portable:
        classes = () if fitted.family.response == "survival" else fitted.classes
        classes = tuple(map(int, classes)) if fitted.label_type in _WHOLE_TYPES else classes
        inputs = tuple(column for column in fitted.inputs if column.role in (PREDICTOR, OFFSET))
        return Portable(
            fitted.family_spec,
            inputs,
            dict(types),
            fitted.design,
            fitted.coefficients,
            classes,
            threshold,
            missing,
            unseen,
            prediction_type,
            fitted.context,
        )

    @cached_property
    def family(self) -> Family:
        return build_family(self.family_spec)

    @cached_property
    def scoring(self) -> Scoring:
        policies = self.handle_missing, self.handle_unseen
        return Scoring(Layout(self.inputs), self.keyed_design, self.family, self.coefficients, *policies)

    @cached_property
    def operations(self) -> list[Operation]:
        """One for each input, for any engine but Spark."""
        context = self.context or SqlContext()
        return [context.for_others(interpret(c.expression, self.column_types), c.key) for c in self.inputs]

    @cached_property
    def spark_operations(self) -> list[Operation]:
        context = self.context or SqlContext()
        return [context.for_spark(interpret(column.expression, self.column_types)) for column in self.inputs]

    @cached_property
    def keyed_design(self) -> Design:
        """With the levels of collated factors as `operations` give them."""
        variables = dict(self.design.variables)
        for name, collation in self.context.input_collations.items() if self.context else ():
            if own := variables.get(name):
                levels, idle = (tuple(keys(list(map(str, v)), collation)) for v in (own.levels, own.idle_levels))
                variables[name] = replace(own, levels=levels, idle_levels=idle)
        return replace(self.design, variables=variables)

    @property
    def time_zone(self) -> str | None:
        return self.context.time_zone if self.context else None

    @property
    def predicts_event(self) -> bool:
        """Whether the prediction is 1 for the event and 0 otherwise, in place of its probability."""
        return self.prediction_type == "class" and self.family.response == "binary"

    def check_output(self, output: Any) -> None:
        offered = [PREDICTION, LINK, *([PROBABILITY, PREDICTED_LABEL] if self.classes else [])]
        if not isinstance(output, str) or output not in offered:
            raise ParamError(f"output is {output!r}, but this model gives {listed(offered)}. Choose one of them.")

    def refuse_spark_functions(self) -> None:
        """And collations that only Spark has, which `operations` refuses."""
        for column, operation in zip(self.inputs, self.operations, strict=True):
            for function in _spark_functions(operation):
                raise FormulaError(
                    f"Only Spark can compute {'round' if function == 'bround' else function}(), in "
                    f'"{show(column.expression)}". Compute it as a column before the fit, or export with '
                    'toSQL(dialect="spark").'
                )

    def to_json(self) -> str:
        self.refuse_spark_functions()
        header = {"format": FORMAT, "formatVersion": FORMAT_VERSION, "version": VERSION}
        return json.dumps({**header, "model": codec.encode(self, None)}, allow_nan=False, separators=(",", ":"))

    @staticmethod
    def from_json(text: str | bytes) -> Portable:
        data = _read_document(text)
        try:
            model = codec.decode(Portable, data["model"], {})
            model._check()
        except ParamError:
            # A family or a link that is not registered.
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            fault = str(error) if isinstance(error, SparkGLMError) else f"{type(error).__name__}: {error}"
            raise ModelFileError(f"The model's JSON is damaged ({fault.rstrip('.')}). Export it again.") from None
        return model

    def _check(self) -> None:
        wanted = self.family.spread.size(self.design.width)
        if self.coefficients.shape != (wanted,) or not np.isfinite(self.coefficients).all():
            raise ModelFileError(f"its terms need {wanted:,} finite coefficients")
        if self.handle_missing not in ("skip", "mean", "error"):
            raise ModelFileError(f"handle_missing is {self.handle_missing!r}")
        if self.handle_unseen not in ("error", "null", "zero", "mode"):
            raise ModelFileError(f"handle_unseen is {self.handle_unseen!r}")
        if self.prediction_type not in ("auto", "class", "median"):
            raise ModelFileError(f"prediction_type is {self.prediction_type!r}")
        if self.design.fills_missing != (self.handle_missing == "mean"):
            raise ModelFileError("handle_missing and fills_missing disagree")
        read = {column.key for column in self.inputs}
        if lacking := {variable.source or variable.name for variable in self.design.variables.values()} - read:
            raise ModelFileError(f"it has no input for {listed(sorted(lacking))}")
        self.refuse_spark_functions()


def _spark_functions(operation: Operation) -> Iterator[str]:
    if operation.name == "spark":
        yield operation.value
    for operand in operation.operands:
        yield from _spark_functions(operand)


def _read_document(text: str | bytes) -> dict[str, Any]:
    remedy = "Give the whole text that model.toJSON() returned."
    if not isinstance(text, str | bytes):
        raise ModelFileError(f"fromJSON needs text, not a {type(text).__name__}. {remedy}")
    try:
        data = json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except (ValueError, RecursionError) as error:
        raise ModelFileError(f"The text that starts {text[:40]!r} is not JSON ({error}). {remedy}") from None
    if not isinstance(data, dict) or data.get("format") != FORMAT or not isinstance(data.get("formatVersion"), int):
        raise ModelFileError(f"The JSON is not a sparkglm model. {remedy}")
    if data["formatVersion"] > FORMAT_VERSION:
        raise ModelFileError(
            f"The JSON has format version {data['formatVersion']}, but sparkglm {VERSION} knows only versions up to "
            f"{FORMAT_VERSION}. Upgrade sparkglm."
        )
    return data
