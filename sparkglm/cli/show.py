"""`sparkglm show`. For a model on this machine it needs neither Java nor pyspark."""

import contextlib
from typing import Any, cast

from sparkglm import store
from sparkglm.cli.job import Job
from sparkglm.cli.location import Location
from sparkglm.cli.messages import Console, Result
from sparkglm.errors import ModelFileError
from sparkglm.ml.summary import GLMTrainingSummary
from sparkglm.model import codec
from sparkglm.model.fitted import Fitted
from sparkglm.model.recipe import Recipe, read_with_recipe


class _SavedModel:
    """The parts of a model that a training summary reads. GLMModel itself would need pyspark."""

    def __init__(self, saved: store.Saved) -> None:
        if saved.class_name not in ("sparkglm.GLMModel", "sparkglm.GAMModel"):
            raise ModelFileError(f"The path holds a {saved.class_name}. Give that of a fitted GLMModel or GAMModel.")
        self._fitted = codec.decode(Fitted, saved.state, saved.arrays)
        self._get = (saved.default_params | saved.params).get


def show(job: Job, console: Console) -> Result:
    location = Location(job.model)
    with contextlib.nullcontext() if location.local else _session(job, console) as spark:
        model = _SavedModel(read_with_recipe(location.folder(spark)))
    recipe = model._fitted.recipe or Recipe()
    summary = GLMTrainingSummary.of_fit(cast(Any, model), None)
    derived = [f"  {name} = {sql}" for name, sql in recipe.derive.items()]
    text = "\n".join([str(summary), *(["", "Derived columns:", *derived] if derived else [])])
    return Result(text, summary.toDict())


def _session(job: Job, console: Console) -> Any:
    from sparkglm.cli.session import open_session

    return open_session(job.master, job.spark, console)
