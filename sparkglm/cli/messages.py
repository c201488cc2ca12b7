"""What the command says: its result and, on standard error, progress, warnings and errors, one plain line each."""

import contextlib
import logging
import re
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from sparkglm.errors import SparkGLMError, SparkGLMWarning

_MAX_SPARK_MESSAGE = 400
# pyspark 4 logs every failed query here, as JSON with the Java stack in it.
_QUERY_LOGGERS = ("DataFrameQueryContextLogger", "SQLQueryContextLogger")
_JAVA_CLASS = r"(?:\w+\.)+[\w$]*(?:Exception|Error)\b:? ?"


@dataclass(frozen=True)
class Result:
    """What goes to standard output: `text`, or `data` with --json."""

    text: str
    data: dict[str, Any]


@dataclass(frozen=True)
class Console:
    quiet: bool = False
    verbose: bool = False

    def progress(self, text: str) -> None:
        if not self.quiet:
            _say(text)

    def warning(self, text: str) -> None:
        _say(f"warning: {text}")

    def error(self, text: str) -> None:
        _say(f"error: {text}")


def _say(text: str) -> None:
    line = re.sub(r"\s*[\r\n]\s*", " ", text.strip())
    # Values from a file may hold terminal control codes.
    line = re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], line)
    # On a terminal, the fit's live progress line may be in the way.
    print("\r\x1b[K" * sys.stderr.isatty() + line, file=sys.stderr, flush=True)


@contextlib.contextmanager
def plain_warnings(console: Console) -> Iterator[None]:
    """Print each of our warnings once. Those of dependencies are printed only with --verbose."""
    said: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if (console.verbose or issubclass(category, SparkGLMWarning)) and str(message) not in said:
            said.add(str(message))
            console.warning(str(message))

    def let_through(_: logging.LogRecord) -> bool:
        return console.verbose

    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        warnings.simplefilter("always")
        warnings.showwarning = show
        for logger in _query_loggers():
            logger.addFilter(let_through)
            stack.callback(logger.removeFilter, let_through)
        yield


def _query_loggers() -> list[logging.Logger]:
    try:
        from pyspark.logger import PySparkLogger
    except ImportError:
        return []
    return [PySparkLogger.getLogger(name) for name in _QUERY_LOGGERS]


def explain(error: BaseException) -> str:
    """The cause of any failure, without Python's traceback or Java's stack."""
    if isinstance(error, SparkGLMError):
        return str(error)
    if isinstance(error, ModuleNotFoundError) and (error.name or "").partition(".")[0] in ("pyspark", "py4j"):
        return "pyspark is not installed. Install it with: pip install pyspark"
    if isinstance(error, OSError) and error.filename:
        return f'"{error.filename}": {error.strerror}.'
    if type(error).__module__.partition(".")[0] not in ("pyspark", "py4j"):
        return f"{type(error).__name__}: {error} (--verbose shows the traceback)"
    if "OutOfMemoryError" in str(error):
        return "Spark ran out of memory. Give it more, as in --conf spark.driver.memory=8g."
    return f"Spark failed: {spark_cause(error)} (--verbose shows Spark's log)"


def spark_cause(error: BaseException | str) -> str:
    """The one line of a Spark failure that says why: a worker's own error, else the deepest Java cause."""
    text = str(error).strip()
    in_worker = re.search(r"Traceback \(most recent call last\):\n(?:[ \t].*\n)+(?:sparkglm\.\S+: )?(.+)", text)
    causes = re.findall(rf"^(?:Caused by)?: (?:{_JAVA_CLASS})?(.+)", text, re.MULTILINE)
    line = in_worker[1] if in_worker else causes[-1] if causes else text.partition("\n")[0]
    line = re.sub(rf"^Job aborted due to stage failure: .*?\): (?:{_JAVA_CLASS})?", "", line)
    line = re.sub(r"^\[[A-Z_.\d]+\] |\s*(SQLSTATE: \w+|; line \d+ pos \d+).*", "", line).strip()
    return line if len(line) <= _MAX_SPARK_MESSAGE else line[:_MAX_SPARK_MESSAGE] + "..."
