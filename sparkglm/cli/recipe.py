"""How the command prepared the training data. It is saved with the model, so that scoring does the same."""

from __future__ import annotations

import dataclasses
import json
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from sparkglm.cli.dialect import fold
from sparkglm.cli.messages import spark_cause
from sparkglm.design.functions import ROW_FUNCTIONS
from sparkglm.errors import DataError, DataWarning
from sparkglm.store import DamagedError, Folder

# `sparkglm show` uses this module where pyspark is not installed.
if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_PART = "recipe"
_TOKEN = re.compile(
    r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`((?:``|[^`])+)`|\b(?!(?i:\d+|true|false|null)\b)(\w+)\b(?!\()"""
)
_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`""")
# What SQL writes before a bracket, beside the functions of one row.
_BEFORE_BRACKET = """
    and or not in between case when then else div from by is cast try_cast varchar numeric timestampadd timestampdiff
    transform filter exists forall aggregate over lag lead rank dense_rank row_number ntile percent_rank
    first last first_value last_value count sum avg mean min max median stddev variance rand randn
"""
_CALLABLE = ROW_FUNCTIONS.union(_BEFORE_BRACKET.split())


@dataclass(frozen=True)
class Recipe:
    #: Spark SQL by column name, in the order of computing.
    derive: Mapping[str, str] = field(default_factory=dict)
    #: "text", "boolean", "number" or "double", for each column that the fit read.
    kinds: Mapping[str, str] = field(default_factory=dict)
    na: tuple[str, ...] = ()
    not_na: tuple[str, ...] = ()

    def save(self, folder: Folder, model_uid: str) -> None:
        folder.write_line(_PART, json.dumps({"model": model_uid, **dataclasses.asdict(self)}))

    @staticmethod
    def load(folder: Folder, model_uid: str) -> Recipe:
        """A model saved from Python has an empty recipe."""
        files = folder.files(_PART)
        if files is None:
            return Recipe()
        try:
            saved = json.loads(folder.read(_PART, files[0]))
            recipe = Recipe(dict(saved["derive"]), dict(saved["kinds"]), tuple(saved["na"]), tuple(saved["not_na"]))
            if saved["model"] == model_uid:
                return recipe
        except (ValueError, LookupError, TypeError):
            raise DamagedError(folder.path, f"the file in {_PART}/ is missing or unreadable") from None
        warnings.warn(
            f"{_PART}/ in {folder.path!r} is left from an earlier model, so its derived columns are not computed.",
            DataWarning,
            stacklevel=2,
        )
        return Recipe()


def names_in(sql: str | None) -> list[str]:
    """Every word of an expression that could be a column. Keywords come along, and match no column."""
    return [quoted.replace("``", "`") or bare for quoted, bare in _TOKEN.findall(sql or "") if quoted or bare]


def check_saved(name: str, sql: str) -> None:
    """A model may come from anyone, so its SQL must not call Java, a registered function or a script."""
    bare = _QUOTED.sub(lambda quoted: "`" if quoted[0][0] == "`" else "''", sql)
    calls = re.findall(r"(?<![\w`])((?:\.\s*)?[\w`]+)\s*\(", bare)
    doubts = [f"{call}()" for call in calls if call.lower() not in _CALLABLE]
    doubts += re.findall(r"(?i)(?<![a-z_])(?:select|using)\b|\(\s*from\b", bare)
    # Escaped quotes, variables, comments and unusual spaces could hide a call from the search above.
    doubts += re.findall(r"""\\['"]|\$\{""", sql) + re.findall(r"--|/\*|\$|[^\w\t\r\n -~]", bare)
    if doubts:
        sql = " ".join(sql.split())
        raise DataError(
            f'The model derives "{name}" with {doubts[0]}, which a saved model may not run: {sql}. '
            f"If you trust it, give it yourself with --derive '{name}=...'."
        )


def trace(derive: Mapping[str, str], wanted: Iterable[str]) -> tuple[dict[str, str], list[str]]:
    """The derived columns that `wanted` depends on, in order, and the names to take from the data itself."""
    open_names = {fold(name): name for name in wanted}
    needed = []
    for name, sql in reversed(list(derive.items())):
        if open_names.pop(fold(name), None) is not None:
            needed.append(name)
            open_names = {fold(source): source for source in names_in(sql)} | open_names
    return {name: derive[name] for name in reversed(needed)}, list(open_names.values())


def prepare(frame: DataFrame, derive: Mapping[str, str], where: str | None) -> DataFrame:
    """Each derived column may use those before it, and the filter may use them all."""
    from pyspark.errors import PySparkException
    from pyspark.sql import functions as F

    step = ""
    try:
        for name, sql in derive.items():
            step = f'The derived column "{name}" ({sql})'
            frame = _analysed(frame.withColumn(name, F.expr(sql)))
        if where:
            step = f"The row filter ({where})"
            frame = _analysed(frame.where(where))
    except PySparkException as error:
        raise DataError(f"{step} cannot be computed: {spark_cause(error)}") from error
    return frame


def kinds_of(frame: DataFrame, names: Collection[str]) -> dict[str, str]:
    """How to read these columns of `frame` if they come back as CSV."""
    kinds = {"string": "text", "boolean": "boolean", "double": "double", "float": "double", "decimal": "double"}
    kinds |= dict.fromkeys(("tinyint", "smallint", "int", "bigint"), "number")
    kinds |= dict.fromkeys(("date", "timestamp", "timestamp_ntz"), "text")
    wanted = set(map(fold, names))
    types = {name: dtype.partition("(")[0] for name, dtype in frame.dtypes if fold(name) in wanted}
    return {name: kinds[dtype] for name, dtype in types.items() if dtype in kinds}


def _analysed(frame: DataFrame) -> DataFrame:
    """Spark Connect finds a faulty expression only when asked for the schema."""
    _ = frame.schema
    return frame
