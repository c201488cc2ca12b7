"""The errors and warnings that sparkglm raises, and the wording that they share."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path


class SparkGLMError(ValueError):
    """Bad input. The message names the column or Param, the value seen and the remedy."""


class FormulaError(SparkGLMError):
    """A formula that cannot be read."""


class ParamError(SparkGLMError):
    """A setting that is unknown, out of range, or at odds with another."""


class DataError(SparkGLMError):
    """A column that is absent, has the wrong type, or holds values that the model cannot take."""


class ModelFileError(SparkGLMError):
    """A model that cannot be saved to, or read from, a path."""


class SparkGLMWarning(UserWarning):
    """The base of every warning from sparkglm."""


class ConvergenceWarning(SparkGLMWarning):
    """The solver stopped short of the optimum."""


class SeparationWarning(SparkGLMWarning):
    """Some coefficients have no finite estimate."""


class DataWarning(SparkGLMWarning):
    """The fit went ahead, but left out rows or levels, or made a choice that the user should see."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists a few where none is near."""
    names = list(known)
    by_folded = {candidate.strip().casefold(): candidate for candidate in names}
    close = difflib.get_close_matches(name.strip().casefold(), by_folded, n=1)
    if close:
        return f'Did you mean "{by_folded[close[0]]}"?'
    return f"Choose from {listed(names)}." if names else "There are none to choose from."


def listed(values: Iterable[object], most: int = 12) -> str:
    """Values separated by commas, text in quotes, cut after `most`."""
    items = [f'"{value}"' if isinstance(value, str) else str(value).removesuffix(".0") for value in values]
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def counted(count: float, noun: str = "row") -> str:
    return f"{count:,.0f} {noun}" + ("" if count == 1 else "s")


_PACKAGE = str(Path(__file__).parent)


_COLLECTED: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """This thread's warnings as a list, for a fit inside a task. Python's own filters are global to the process."""
    collected: list[Warning] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, past our frames and pyspark's; or add to the list of `collected_warnings`."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(category(message))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and (frame.f_code.co_filename.startswith(_PACKAGE) or "pyspark" in frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
