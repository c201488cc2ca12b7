"""Getting a task to the executors."""

import dataclasses
import pickle
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any

from pyspark import cloudpickle

from sparkglm.families.base import Family

# cloudpickle's list of modules to pickle by value is global.
_BY_VALUE = threading.Lock()


def _own_modules(value: Any) -> Iterator[ModuleType]:
    """The user's modules that define a custom family's or link's functions. Executors are unlikely to have them."""
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            yield from _own_modules(getattr(value, field.name))
    elif callable(value):
        function = getattr(value, "func", value)
        module = sys.modules.get((function if isinstance(function, FunctionType) else type(function)).__module__)
        file = getattr(module, "__file__", None)
        installed = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
        if module and file and not file.startswith(installed) and "-packages" not in file:
            yield module


def ship(task: Callable[..., Any], family: Family | None = None) -> Callable[..., Any]:
    """A function that runs `task` on an executor, and closes over nothing but bytes."""
    with _BY_VALUE:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = {module for module in _own_modules(family) if module.__name__ not in registered}
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            payload = cloudpickle.dumps(task)
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
    loaded: list[Callable[..., Any]] = []

    def run(*arguments):  # type: ignore[no-untyped-def]  # Spark reads annotations to choose the kind of UDF.
        if not loaded:
            loaded.append(pickle.loads(payload))
        return loaded[0](*arguments)

    return run
