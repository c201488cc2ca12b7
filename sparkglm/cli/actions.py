"""Fit and score. Each checks all that it can before it starts Spark."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame, Observation, SparkSession
from pyspark.sql import functions as F

from sparkglm import store
from sparkglm.cli.columns import named
from sparkglm.cli.destination import check_model_output, check_no_overlap, check_report, check_scores_output
from sparkglm.cli.job import Job
from sparkglm.cli.location import Location
from sparkglm.cli.messages import Console, Result
from sparkglm.cli.needs import fitting_needs, scoring_needs
from sparkglm.cli.preparing import prepare, recipe_of
from sparkglm.cli.reading.data import find_data, read_data
from sparkglm.cli.report import write_report
from sparkglm.cli.segments import SAVED_CLASS, describe_in_spark
from sparkglm.cli.session import open_session, setting
from sparkglm.cli.values import read_setting
from sparkglm.cli.writing import output_format, write_scores
from sparkglm.errors import DataError, ParamError, counted, suggest
from sparkglm.ml.model import GLMModel
from sparkglm.ml.recipe import TIME_ZONE, check_time_zone
from sparkglm.ml.segmented import SegmentedModel
from sparkglm.ml.stage import Stage
from sparkglm.ml.stages import estimator_for, load_model
from sparkglm.model.headers import fold
from sparkglm.model.recipe import Recipe
from sparkglm.report.plots import require_matplotlib
from sparkglm.spark.segments.store import MOST_ON_DRIVER

Model = GLMModel | SegmentedModel


def fit(job: Job, console: Console) -> Result:
    params: dict[str, Any] = {"progress": False} if console.quiet else {}
    params |= dict(job.params) | _typed_settings(job, lambda name: estimator_for({name: None}))
    params = {name: value for name, value in params.items() if value is not None}
    estimator = estimator_for(params)
    if estimator.getFamily().lower() != "auto":
        estimator._settings()
    needs = fitting_needs({name: estimator.getOrDefault(name) for name in params}, job)
    source = find_data(job)
    output = Location(job.output) if job.output else None
    if output:
        check_no_overlap(output, filter(None, [source]), "input")
        if output.local:
            check_model_output(output, None)
    report = None if job.report is None else Location(job.report)
    if report and params.get("segmentCols"):
        raise ParamError(
            "--report describes one model, but segmentCols fits many. Leave it out, or fit one segment with --where."
        )
    if report:
        check_no_overlap(report, filter(None, [source]), "input", "--report")
        check_no_overlap(report, filter(None, [output]), "model", "--report")
        check_report(report, job.overwrite)
        require_matplotlib()

    with open_session(job.master, job.spark, console) as spark, contextlib.ExitStack() as stack:
        if output and not output.local:
            check_model_output(output, spark)
        console.progress(f"Reading {job.data}")
        rows, notation = read_data(spark, job, needs)
        if output:
            check_no_overlap(output, Location.files_of(rows), "input")
        if report:
            check_no_overlap(report, Location.files_of(rows), "input", "--report")
        prepared = prepare(rows, job.derive, job.where)
        if not params.keys() & {"formula", "labelCol", "labelCols"} and "label" not in prepared.columns:
            raise ParamError('Say what to fit, as in --formula "claims ~ region + age".')
        console.progress("Fitting")
        start = time.monotonic()
        model: Model = estimator.fit(prepared)
        if isinstance(model, SegmentedModel):
            stack.callback(model.unpersist)
        console.progress(f"Fitted in {time.monotonic() - start:.1f} s")
        if output:
            recipe = recipe_of(job, rows, needs.kinds, notation, model)
            _with_recipe(model, recipe).write().session(spark).overwrite().save(output.for_writing)
            console.progress(f"Saved the model to {output}")
        if isinstance(model, SegmentedModel):
            return describe_in_spark(model)
        if report:
            console.progress("Drawing the report")
            write_report(model, job, report, console)
            console.progress(f"Wrote the report to {report}")
        return Result(str(model.summary), model.summary.toDict())


def score(job: Job, console: Console) -> Result:
    saved, output = Location(job.model), Location(job.output or "")
    form = output_format(output, job.output_format)
    check_no_overlap(output, filter(None, [find_data(job)]), "input")
    check_no_overlap(output, [saved], "model")

    with contextlib.ExitStack() as stack:
        spark = None
        in_spark = not saved.local or _has_many_segments(saved)
        if in_spark or not output.local:
            spark = stack.enter_context(open_session(job.master, job.spark, console))
        model, recipe = _load(saved, spark if in_spark else None)
        if isinstance(model, SegmentedModel):
            stack.callback(model.unpersist)
        model.setParams(**dict(job.params) | _typed_settings(job, lambda name: _with_param(model, name)))
        prediction = model.getOrDefault("predictionCol")
        if not prediction:
            raise ParamError("predictionCol is empty. Name the column, as in --set predictionCol=prediction.")
        vector_classes = _vector_columns(model)
        check_scores_output(output, spark, job.overwrite)
        spark = spark or stack.enter_context(open_session(job.master, job.spark, console))
        context = model._fitted.context
        if (zone := recipe.time_zone or (context and context.time_zone)) and TIME_ZONE not in job.spark:
            stack.enter_context(setting(spark, TIME_ZONE, zone))

        console.progress(f"Reading {job.data}")
        needs, derive = scoring_needs(model.inputTypes, recipe, job, model._fitted)
        rows, _ = read_data(spark, job, needs)
        check_no_overlap(output, Location.files_of(rows), "input")
        check_time_zone(rows, derive, recipe.time_zone)
        rows = prepare(rows, derive, job.where)
        scored = model.transform(rows)
        added = [name for name in scored.columns if name not in rows.columns]
        scored = scored.select(*map(named, [*_kept(rows, scored, job), *added]))
        # Spark optimises an empty plan away, and the observation with it.
        counts = None if rows.isEmpty() else Observation()
        if counts:
            scored = scored.observe(counts, F.count(F.lit(1)).alias("rows"), F.count(named(prediction)).alias("ok"))
        console.progress("Scoring")
        write_scores(scored, output, form, {name: vector_classes[name] for name in added if name in vector_classes})
        total, without = (counts.get["rows"], counts.get["rows"] - counts.get["ok"]) if counts else (0, 0)

    if without:
        other = ", a new level, or a segment with no model" if isinstance(model, SegmentedModel) else " or a new level"
        console.warning(f"No prediction for {counted(without)}, because of a missing value{other}.")
    data = {"rows": total, "rowsWithoutPrediction": without, "output": output.text, "format": form}
    return Result(f"Scored {counted(total)} into {output}", data)


ACTIONS: dict[str, Callable[[Job, Console], Result]] = {"fit": fit, "score": score}


def _typed_settings(job: Job, stage_with: Callable[[str], Stage]) -> dict[str, Any]:
    """`stage_with` gives a stage that has the named Param, or raises the error that suggests another name."""
    return {name: read_setting(stage_with(name).getParam(name), text) for name, text in job.settings}


def _with_param(model: Model, name: str) -> Model:
    return model if name in (param.name for param in model.params) else model.setParams(**{name: None})


def _has_many_segments(saved: Location) -> bool:
    """Too many for the driver, so that Spark must read them."""
    found = store.read(saved.folder(None))
    return found.class_name == SAVED_CLASS and (found.state or {})["count"] > MOST_ON_DRIVER


def _load(saved: Location, spark: SparkSession | None) -> tuple[Model, Recipe]:
    model = load_model(str(saved.local)) if spark is None else load_model(saved.for_writing, spark)
    return _with_recipe(model, None), model._fitted.recipe or Recipe()


def _with_recipe(model: Model, recipe: Recipe | None) -> Model:
    """The command prepares the rows itself, so only the model that it saves has a recipe."""
    model = model.copy()
    model._fitted = replace(model._fitted, recipe=recipe)
    if isinstance(model, SegmentedModel):
        model._overview = replace(model._overview, largest=replace(model._overview.largest, recipe=recipe))
    return model


def _vector_columns(model: Model) -> dict[str, list[Any]]:
    """The outputs that have an element for each class or response, with the names of those."""
    if model._fitted.family.response.size > 1:
        params, names = ("predictionCol", "linkPredictionCol"), model._fitted.encoder().outcomes
    elif model._fitted.family.zeros:
        return {name: ["count", "zero"] for name in filter(None, [model._get("linkPredictionCol")])}
    else:
        params, names = ("probabilityCol", "rawPredictionCol"), model.classes
    return {model._get(param): names for param in params if names and model._get(param)}


def _kept(rows: DataFrame, scored: DataFrame, job: Job) -> list[str]:
    if job.keep is None:
        return rows.columns
    columns = {fold(name): name for name in scored.columns}
    for name in job.keep:
        if fold(name) not in columns:
            raise DataError(f'--keep names "{name}", which is not a column. {suggest(name, rows.columns)}')
    return [name for name in dict.fromkeys(columns[fold(name)] for name in job.keep) if name in rows.columns]
