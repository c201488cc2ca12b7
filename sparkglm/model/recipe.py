"""How the command prepared the training data. It is part of the model, so that scoring does the same."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from sparkglm.errors import DataError, DataWarning, warn
from sparkglm.expressions.functions import ROW_FUNCTIONS
from sparkglm.expressions.syntax import show_value
from sparkglm.model import codec
from sparkglm.model.headers import fold
from sparkglm.store import DamagedError, Folder, Saved, read

_PART = "recipe"
_TOKEN = re.compile(
    r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`((?:``|[^`])+)`|\b(?!(?i:\d+|true|false|null)\b)(\w+)\b(?!\()"""
)
_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`""")
# Keywords and functions that may precede a bracket, besides ROW_FUNCTIONS.
_BEFORE_BRACKET = """
    and or not in between case when then else div from by is cast try_cast varchar numeric timestampadd timestampdiff
    transform filter exists forall aggregate over lag lead rank dense_rank row_number ntile percent_rank
    first last first_value last_value count sum avg mean min max median stddev variance rand randn
"""
_CALLABLE = ROW_FUNCTIONS.union(_BEFORE_BRACKET.split())


@dataclass(frozen=True)
class Notation:
    """How a text file wrote its numbers and dates. None where it did not show."""

    delimiter: str | None = None
    decimal: str | None = None
    #: "dmy" or "mdy".
    date_order: str | None = None
    #: The layout of each column that held dates and was kept as it was written.
    dates: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Recipe:
    #: Spark SQL by column name, in the order of computing.
    derive: Mapping[str, str] = field(default_factory=dict)
    #: "text", "boolean", "number" (whole), "double", "date" or "timestamp", for each column that the fit read.
    kinds: Mapping[str, str] = field(default_factory=dict)
    na: tuple[str, ...] = ()
    not_na: tuple[str, ...] = ()
    #: The derived columns that took the place of an input column. `transform` computes these though the data has them.
    replaces: tuple[str, ...] = ()
    notation: Notation = field(default_factory=Notation)
    #: The session's time zone at the fit, if a derived column may depend on it.
    time_zone: str | None = None
    #: By folded name, the mean absolute value of each fractional input column that is not itself a predictor.
    sizes: Mapping[str, float] = field(default_factory=dict)

    @property
    def missing_codes(self) -> list[float]:
        """The numbers that stood for a missing value, as -999 does."""
        return [float(word) for word in self.na if re.fullmatch(r"[-+]?\d+(\.\d*)?", word)]

    def check_without_spark(self, inputs: Iterable[str], where: str = "an export") -> None:
        """The steps are Spark SQL, so elsewhere the caller must supply the derived columns."""
        used = set(map(fold, inputs))
        derived = {name: sql for name, sql in self.derive.items() if fold(name) in used}
        for name in filter(derived.__contains__, self.replaces):
            raise DataError(
                f'The model replaces the column "{name}" with {derived[name]}, which {where} cannot do. '
                "Fit it again with that step in the formula, or with another name for the derived column."
            )
        steps = [f"{name} = {sql}" for name, sql in derived.items()]
        steps += [f"{show_value(code)} as a missing value" for code in self.missing_codes]
        if steps:
            message = f"{where.capitalize()} leaves out how the command prepared the data. Supply {'; '.join(steps)}."
            warn(message, DataWarning)


def read_with_recipe(folder: Folder) -> Saved:
    """A saved stage. Format 1 kept a model's recipe in a file beside the state, which this moves into it."""
    saved = read(folder)
    state = saved.state or {}
    files = folder.files(_PART) if "family_spec" in state and "recipe" not in state else None
    if files is None:
        return saved
    try:
        side = json.loads(folder.read(_PART, files[0]))
        recipe = Recipe(dict(side["derive"]), dict(side["kinds"]), tuple(side["na"]), tuple(side["not_na"]))
        if side["model"] == saved.uid:
            return replace(saved, state=state | {"recipe": codec.encode(recipe, None)})
    except (ValueError, LookupError, TypeError):
        raise DamagedError(folder.path, f"the file in {_PART}/ is missing or unreadable") from None
    warn(
        f"{_PART}/ in {folder.path!r} is left from an earlier model, so its derived columns are not computed.",
        DataWarning,
    )
    return saved


def names_in(sql: str | None) -> list[str]:
    """Every word of an expression that could be a column. Keywords are included, but match no column."""
    return [quoted.replace("``", "`") or bare for quoted, bare in _TOKEN.findall(sql or "") if quoted or bare]


def check_saved(name: str, sql: str) -> None:
    """A model may come from anyone, so its SQL must not call Java, a registered function or a script."""
    bare = _QUOTED.sub(lambda quoted: "`" if quoted[0][0] == "`" else "''", sql)
    calls = re.findall(r"(?<![\w`])((?:\.\s*)?[\w`]+)\s*\(", bare)
    forbidden = [f"{call}()" for call in calls if call.lower() not in _CALLABLE]
    forbidden += re.findall(r"(?i)(?<![a-z_])(?:select|using)\b|\(\s*from\b", bare)
    # Escaped quotes, variables, comments and unusual spaces could hide a call from the search above.
    forbidden += re.findall(r"""\\['"]|\$\{""", sql) + re.findall(r"--|/\*|\$|[^\w\t\r\n -~]", bare)
    if forbidden:
        sql = " ".join(sql.split())
        raise DataError(
            f'The model derives "{name}" with {forbidden[0]}, which a saved model may not run: {sql}. '
            f"If you trust it, give it yourself with --derive '{name}=...'."
        )


def trace(derive: Mapping[str, str], wanted: Iterable[str]) -> tuple[dict[str, str], list[str]]:
    """The derived columns that `wanted` depends on, in order, and the names to take from the data itself."""
    unresolved = {fold(name): name for name in wanted}
    needed = []
    for name, sql in reversed(list(derive.items())):
        if unresolved.pop(fold(name), None) is not None:
            needed.append(name)
            unresolved = {fold(source): source for source in names_in(sql)} | unresolved
    return {name: derive[name] for name in reversed(needed)}, list(unresolved.values())
