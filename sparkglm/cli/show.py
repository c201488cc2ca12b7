"""`sparkglm show`. For a model on this machine it needs neither Java nor pyspark."""

import contextlib
from typing import Any, cast

from sparkglm import store
from sparkglm.cli.job import Job
from sparkglm.cli.location import Location
from sparkglm.cli.messages import Console, Result
from sparkglm.cli.segments import SAVED_CLASS, describe_in_spark, describe_saved
from sparkglm.errors import ModelFileError
from sparkglm.ml.summary import GLMTrainingSummary
from sparkglm.model import codec
from sparkglm.model.fitted import Fitted
from sparkglm.model.recipe import Recipe, read_with_recipe
from sparkglm.segments.overview import Overview


class _SavedModel:
    """The parts of a model that a training summary reads. GLMModel itself would need pyspark."""

    def __init__(self, saved: store.Saved) -> None:
        if saved.class_name not in ("sparkglm.GLMModel", "sparkglm.GAMModel"):
            raise ModelFileError(f"The path holds a {saved.class_name}. Give that of a fitted GLM or GAM.")
        self._fitted = codec.decode(Fitted, saved.state, saved.arrays)
        self._get = (saved.default_params | saved.params).get


def show(job: Job, console: Console) -> Result:
    location = Location(job.model)
    with contextlib.nullcontext() if location.local else _session(job, console) as spark:
        saved = read_with_recipe(folder := location.folder(spark))
        if saved.class_name == SAVED_CLASS:
            overview = codec.decode(Overview, saved.state, saved.arrays)
            recipe = overview.largest.recipe
            result = describe_saved(overview, folder, saved.table) if spark is None else _in_spark(folder, saved)
        else:
            model = _SavedModel(saved)
            summary = GLMTrainingSummary.of_fit(cast(Any, model), None)
            recipe, result = model._fitted.recipe, Result(str(summary), summary.toDict())
    derived = [f"  {name} = {sql}" for name, sql in (recipe or Recipe()).derive.items()]
    return Result("\n".join([result.text, *(["", "Derived columns:", *derived] if derived else [])]), result.data)


def _in_spark(folder: store.Folder, saved: store.Saved) -> Result:
    from sparkglm.ml.segmented import SegmentedModel

    model = SegmentedModel._from_folder(folder, saved)
    try:
        return describe_in_spark(model)
    finally:
        model.unpersist()


def _session(job: Job, console: Console) -> Any:
    from sparkglm.cli.session import open_session

    return open_session(job.master, job.spark, console)
