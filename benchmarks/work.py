"""What a benchmark is made of. Each module of `benchmarks.works` lists its own in `WORKS`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from pkgutil import iter_modules

from benchmarks import works
from benchmarks.tables import Table

#: What every contender may use.
CORES = 2
#: The environment variable that gives a contender the size of its JVM's heap.
HEAP = "BENCHMARK_HEAP"


@dataclass(frozen=True)
class Outcome:
    """One contender's result, as JSON data. `details` are printed; `estimates` are for the work's judge."""

    seconds: float
    passes: int | None = None
    reached: float | None = None
    details: dict[str, float] = field(default_factory=dict)
    estimates: dict[str, list] = field(default_factory=dict)
    warning: str | None = None


@dataclass(frozen=True)
class Contender:
    """`run` takes the table's folder, in a fresh process. `missing` names what is not installed, if anything.

    A `limited` contender is stopped when its clock passes the time limit. sparkglm's own are not limited.
    """

    name: str
    run: Callable[[Path], Outcome]
    timed: str
    missing: Callable[[], str | None] = lambda: None
    limited: bool = True


@dataclass(frozen=True)
class Work:
    """A `goodness_of_fit` computes what every contender reached from its estimates, outside the measured process."""

    name: str
    title: str
    table: Table
    contenders: list[Contender]
    measure: str = "deviance"
    goodness_of_fit: Callable[[Path, Outcome], float] | None = None


def needs(package: str) -> Callable[[], str | None]:
    return lambda: None if find_spec(package) else package


def discover() -> dict[str, Work]:
    modules = [import_module(f"{works.__name__}.{module.name}") for module in iter_modules(works.__path__)]
    return {work.name: work for module in modules for work in module.WORKS}
