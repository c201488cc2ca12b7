"""Whether --output and --report may be written. Checked before the work, so that no fit or file is lost."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from pyspark.sql import SparkSession

from sparkglm import store
from sparkglm.cli.location import Location
from sparkglm.errors import ModelFileError, SparkGLMError
from sparkglm.report.html import PAGE_START

#: Marks a folder of scores as ours. Readers of Parquet and the like skip names that start with an underscore.
SCORES_MARK = "_sparkglm_scores"
_WRITTEN_BY_SPARK = re.compile(rf"\.?(part-\d+.*|_SUCCESS|{SCORES_MARK})(\.crc)?|\.DS_Store")


def _choose_another(flag: str = "--output") -> str:
    return f"Choose another {flag}, or delete it yourself."


def check_no_overlap(output: Location, inputs: Iterable[Location], what: str, flag: str = "--output") -> None:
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
            reason = str(error) if "format version" in str(error) else _choose_another()
            raise SparkGLMError(f'"{output}" exists, and is not a model that can be replaced. {reason}') from error


def check_scores_output(output: Location, spark: SparkSession | None, overwrite: bool) -> None:
    """Scores replace a folder only if it has our mark, and a file only when asked to."""
    path = output.local
    if path is None:
        assert spark is not None
        ours = not output.exists(spark) or (output / SCORES_MARK).exists(spark)
        other_files = [file for file in output.folder(spark).files() or [] if not _WRITTEN_BY_SPARK.fullmatch(file)]
    else:
        _check_writable(output, path.resolve().parent)
        names = os.listdir(path) if path.is_dir() else []
        ours = not names or SCORES_MARK in names
        other_files = [name for name in names if not _WRITTEN_BY_SPARK.fullmatch(name)]
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise SparkGLMError(f'--output needs a file or a folder, and "{output}" is neither.')
        _check_free(output, path, overwrite, "--output")
    if not ours:
        raise SparkGLMError(f'"{output}" exists, and does not hold scores from sparkglm. {_choose_another()}')
    if other_files:
        raise SparkGLMError(f'"{output}" holds "{min(other_files)}", which sparkglm did not write. {_choose_another()}')


def check_report(report: Location, overwrite: bool) -> Path:
    """Unless asked to, a report replaces nothing but a report. Returns the file to write."""
    if report.local is None:
        raise SparkGLMError(f'--report needs a file on this machine, not "{report}". Write it here, then copy it.')
    path = report.local.resolve()
    _check_writable(report, path.parent, "--report")
    if report.text.endswith("/") or (path.exists() and not path.is_file()):
        raise SparkGLMError(f'--report needs the name of a file, as in report.html, and "{report}" is not one.')
    _check_free(report, path, overwrite or _is_report(path), "--report")
    return path


def _is_report(path: Path) -> bool:
    if not path.exists():
        return False
    with path.open("rb") as file:
        return file.read(len(PAGE_START)) == PAGE_START.encode()


def _check_free(output: Location, path: Path, overwrite: bool, flag: str) -> None:
    """An empty file, such as mktemp makes, may always be replaced."""
    if not overwrite and path.is_file() and path.stat().st_size:
        raise SparkGLMError(f'"{output}" exists. Choose another {flag}, or give --overwrite to replace it.')


def _check_writable(output: Location, folder: Path, flag: str = "--output") -> None:
    nearest = next(place for place in (folder, *folder.parents) if place.exists())
    if not nearest.is_dir():
        raise SparkGLMError(f'Cannot write "{output}": "{nearest}" is a file, not a folder. {_choose_another(flag)}')
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise SparkGLMError(f'Cannot write "{output}": no permission for "{nearest}". Choose another {flag}.')
