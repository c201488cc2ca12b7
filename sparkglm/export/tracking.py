"""Logging a model to MLflow."""

import contextlib
import inspect
import json
import tempfile
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from sparkglm.errors import ParamError
from sparkglm.export import pyfunc
from sparkglm.export.scorer import Scorer
from sparkglm.families.responses.base import PREDICTION
from sparkglm.segments.records import FAILED, OK, WARNING

_PACKAGE = Path(__file__).parents[1]
#: What a Scorer imports.
_REQUIREMENTS = ("numpy", "pandas", "pyarrow", "scipy")
_OWN_OPTIONS = ("artifact_path", "loader_module", "data_path", "python_model", "model_config")


def log_model(model: Any, name: str = "model", *, output: str = PREDICTION, **options: Any) -> Any:
    """Log a fitted model to MLflow's active run, or to a new one, and return MLflow's `ModelInfo`.

    It logs the Params that were set, the summary's figures as metrics, the coefficient table, and a pyfunc model that
    needs no JVM. For a `SegmentedModel`, the metrics count the segments by status, and there is no table.

    - `name`: the model's name in the run.
    - `output`: what the pyfunc model predicts, as in `Scorer.predict`.
    - `options`: passed to `mlflow.pyfunc.log_model`, such as `input_example` and `registered_model_name`.
    """
    mlflow = _import_mlflow()
    is_segmented = hasattr(model, "numSegments")
    if not hasattr(model, "toJSON") or not (is_segmented or hasattr(model, "coefTable")):
        raise ParamError(
            f"log_model needs a fitted GLMModel, GAMModel or SegmentedModel, not a {type(model).__name__}. "
            "For a whole PipelineModel, use mlflow.spark.log_model."
        )
    for option in options.keys() & _OWN_OPTIONS:
        raise ParamError(f"log_model sets {option} itself. Leave it out.")
    # Whatever can be refused is refused before the run holds anything.
    model._scoring_model().output(output)
    text, table = model.toJSON(), None if is_segmented else model.coefTable()
    metrics = _segment_counts(model) if is_segmented else _metrics(model)
    if (example := options.get("input_example")) is not None and options.get("signature") is None:
        # MLflow infers one by itself only for a pickled model.
        options["signature"] = mlflow.models.infer_signature(example, Scorer.fromJSON(text).predict(example, output))
    # The model carries this very code, so that loading it installs no other package of the same name.
    options["code_paths"] = [str(_PACKAGE), *(options.get("code_paths") or ())]
    if options.get("conda_env") is None and options.get("pip_requirements") is None:
        pinned = [f"{package}=={metadata.version(package)}" for package in _REQUIREMENTS]
        options["pip_requirements"] = [*pinned, *(options.pop("extra_pip_requirements", None) or ())]
    # MLflow 3 renamed it.
    options["name" if "name" in inspect.signature(mlflow.pyfunc.log_model).parameters else "artifact_path"] = name
    # A run may hold several models, and a key cannot be logged with two values.
    prefix = "" if name == "model" else f"{name}."

    with (
        contextlib.nullcontext() if mlflow.active_run() else mlflow.start_run(),
        tempfile.TemporaryDirectory() as folder,
    ):
        mlflow.log_params({prefix + key: value for key, value in _params(model).items()})
        mlflow.log_metrics({prefix + key: value for key, value in metrics.items()})
        if table is not None:
            mlflow.log_dict(_table(table), f"{prefix}coefficients.json")
        pyfunc.write_data(data := Path(folder, "scorer"), text, output)
        return mlflow.pyfunc.log_model(loader_module=pyfunc.__name__, data_path=str(data), **options)


def _import_mlflow() -> Any:
    try:
        import mlflow
    except ModuleNotFoundError as error:
        if error.name != "mlflow":
            raise
        raise ModuleNotFoundError("sparkglm.log_model needs MLflow: pip install mlflow", name="mlflow") from None
    return mlflow


def _params(model: Any) -> dict[str, str]:
    family = model._fitted.family
    given = {param.name: model.getOrDefault(param) for param in model.params if model.isSet(param)}
    values = {"family": family.name, "link": family.link.name, **given}
    return {name: value if isinstance(value, str) else json.dumps(value) for name, value in values.items()}


def _table(table: pd.DataFrame) -> dict[str, Any]:
    """In the layout of `mlflow.log_table`, which itself keeps only ten decimals of a coefficient."""
    rows = json.loads(json.dumps(table.reset_index().to_numpy().tolist()), parse_constant=lambda _: None)
    return {"columns": ["name", *table.columns], "data": rows}


def _segment_counts(model: Any) -> dict[str, float]:
    found = model._store.census.by_status
    return {"numSegments": model.numSegments} | {f"segments_{own}": found.get(own, 0) for own in (OK, WARNING, FAILED)}


def _metrics(model: Any) -> dict[str, float]:
    if not model.hasSummary:
        return {}
    figures = model.summary.toDict()
    figures |= {f"{on}_{name}": value for on, values in figures["metrics"].items() for name, value in values.items()}
    return {name: float(value) for name, value in figures.items() if isinstance(value, int | float)}
