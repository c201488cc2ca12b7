"""Whether --output and --report may be written. Asked before the work, so that no fit is wasted and no file is lost."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from pyspark.sql import SparkSession

from sparkglm import store
from sparkglm.cli.location import Location
from sparkglm.errors import ModelFileError, SparkGLMError
from sparkglm.inference.page import PAGE_START

#: Marks a folder of scores as ours. Readers of Parquet and the like skip names that start with an underscore.
SCORES_MARK = "_sparkglm_scores"
_WRITTEN_BY_SPARK = re.compile(rf"\.?(part-\d+.*|_SUCCESS|{SCORES_MARK})(\.crc)?|\.DS_Store")


def _elsewhere(flag: str = "--output") -> str:
    return f"Choose another {flag}, or delete it yourself."


def check_apart(output: Location, inputs: Iterable[Location], what: str, flag: str = "--output") -> None:
    for place in inputs:
        if output.overlaps(place):
            raise SparkGLMError(f'{flag} "{output}" overlaps the {what}, "{place}". Choose a path apart from it.')


def check_model_output(output: Location, spark: SparkSession | None) -> None:
    """A model replaces nothing but a model. A local path needs no `spark`."""
    if output.local:
        _check_writable(output, output.local)
    folder = output.folder(spark)
    if folder.files():
        try:
            store.read(folder)
        except store.DamagedError:
            pass
        except ModelFileError as error:
            reason = str(error) if "format version" in str(error) else _elsewhere()
            raise SparkGLMError(f'"{output}" exists, and is not a model that can be replaced. {reason}') from error


def check_scores_output(output: Location, spark: SparkSession | None, prediction: str) -> None:
    """Scores replace nothing but scores: a folder with our mark, or a file whose first line names the prediction."""
    path = output.local
    if path is None:
        assert spark is not None
        ours = not output.exists(spark) or (output / SCORES_MARK).exists(spark)
        strangers = [file for file in output.folder(spark).files() or [] if not _WRITTEN_BY_SPARK.fullmatch(file)]
    else:
        _check_writable(output, path.resolve().parent)
        names = os.listdir(path) if path.is_dir() else []
        ours = _holds_scores(path, prediction) if path.is_file() else not names or SCORES_MARK in names
        strangers = [name for name in names if not _WRITTEN_BY_SPARK.fullmatch(name)]
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise SparkGLMError(f'--output needs a file or a folder, and "{output}" is neither.')
    if not ours:
        raise SparkGLMError(f'"{output}" exists, and does not hold scores from sparkglm. {_elsewhere()}')
    if strangers:
        raise SparkGLMError(f'"{output}" holds "{min(strangers)}", which sparkglm did not write. {_elsewhere()}')


def check_report(report: Location) -> Path:
    """A report replaces nothing but a report. Returns the file to write."""
    if report.local is None:
        raise SparkGLMError(f'--report needs a file on this machine, not "{report}". Write it here, then copy it.')
    path = report.local.resolve()
    _check_writable(report, path.parent, "--report")
    if report.text.endswith("/") or (path.exists() and not path.is_file()):
        raise SparkGLMError(f'--report needs the name of a file, as in report.html, and "{report}" is not one.')
    if path.exists():
        with path.open("rb") as file:
            start = file.read(len(PAGE_START))
        if start not in (b"", PAGE_START.encode()):
            raise SparkGLMError(f'"{report}" exists, and is not a report from sparkglm. {_elsewhere("--report")}')
    return path


def _holds_scores(path: Path, prediction: str) -> bool:
    with path.open("rb") as file:
        first_line = file.readline(2**24).decode(errors="replace")
    return not first_line or prediction in re.split(r'[,\t"\r\n]', first_line)


def _check_writable(output: Location, folder: Path, flag: str = "--output") -> None:
    nearest = next(place for place in (folder, *folder.parents) if place.exists())
    if not nearest.is_dir():
        raise SparkGLMError(f'Cannot write "{output}": "{nearest}" is a file, not a folder. {_elsewhere(flag)}')
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise SparkGLMError(f'Cannot write "{output}": no permission for "{nearest}". Choose another {flag}.')
