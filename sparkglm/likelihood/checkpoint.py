"""Keeping the result of each pass, so that a fit that is started again need not repeat it.

A pass's kernels depend only on the results of earlier passes. So a fit to the same rows, with any solver, asks for the
same passes again, and reads their stored results. Each is stored under a hash of the rows and the kernels.
"""

import dataclasses
import hashlib
import json
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from sparkglm import store
from sparkglm.data.plans import BlockKernel
from sparkglm.errors import ModelFileError
from sparkglm.families.base import Family
from sparkglm.version import VERSION

_CLASS_NAME = "sparkglm.Checkpoint"
_CONTAINERS = {kind.__name__: kind for kind in (list, tuple, frozenset)}


class Checkpoint:
    def __init__(self, folder_at: Callable[[str], store.Folder], path: str, fingerprint: int) -> None:
        self._folder_at, self._path, self._fingerprint = folder_at, path.removesuffix("/"), fingerprint % 2**64

    def __call__(self, kernels: Sequence[BlockKernel], run: Callable[[], list[Any]]) -> list[Any]:
        folder = self._folder_at(f"{self._path}/pass-{self._key(kernels)}")
        try:
            saved = store.read(folder)
            return _decode(saved.state and saved.state["results"], saved.arrays)
        except ModelFileError:
            # It is absent, or its writing was cut short.
            results, arrays = run(), dict[str, np.ndarray]()
        state = {"results": _encode(results, arrays)}
        store.write(store.Saved(_CLASS_NAME, "checkpoint", {}, {}, state, arrays), folder, overwrite=True)
        return results

    def _key(self, kernels: Sequence[BlockKernel]) -> str:
        arrays: dict[str, np.ndarray] = {}
        digest = hashlib.sha256(json.dumps([VERSION, self._fingerprint, _encode(list(kernels), arrays)]).encode())
        for array in arrays.values():
            digest.update(array.tobytes())
        return digest.hexdigest()[:32]


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """JSON data, with the arrays put in `arrays`."""
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is float:
        return {"float": value.hex()}
    if isinstance(value, np.ndarray | np.generic):
        arrays[name := str(len(arrays))] = np.asarray(value, np.float64 if value.dtype.kind == "f" else np.int64)
        return {"array": [name, value.dtype.str, isinstance(value, np.generic)]}
    if sparse.issparse(value):
        rows = value.tocsr()
        return {"sparse": _encode([(rows.data, rows.indices, rows.indptr), rows.shape], arrays)}
    if isinstance(value, dict):
        return {"dict": _encode(list(value.items()), arrays)}
    if type(value) in _CONTAINERS.values():
        return {type(value).__name__: [_encode(item, arrays) for item in value]}
    if isinstance(value, Family) and any(map(callable, (*vars(value).values(), *vars(value.link).values()))):
        # A user's functions are identified by their values at a few points.
        with np.errstate(all="ignore"):
            labels, means = np.array([[0.1, 0.4, 0.8, 3, 20], [0.7, 0.2, 0.9, 8, 5]])
            eta = value.link.link(means)
            return _encode([value.title, eta, *value.loss(labels, eta)], arrays)
    names = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else vars(value)
    fields = {name: _encode(getattr(value, name), arrays) for name in names}
    return {"object": [type(value).__module__, type(value).__name__, fields]}


def _decode(data: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(data, dict):
        return data
    ((kind, content),) = data.items()
    if kind == "float":
        return float.fromhex(content)
    if kind == "array":
        array = arrays[content[0]].astype(content[1])
        return array[()] if content[2] else array
    if kind == "sparse":
        return sparse.csr_matrix(*_decode(content, arrays))
    if kind == "dict":
        return dict(_decode(content, arrays))
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](_decode(item, arrays) for item in content)
    module, name, fields = content
    # A file can name only a record of our own that is already loaded, and none of its code runs.
    record = getattr(sys.modules.get(module), name, None)
    if not (
        isinstance(record, type) and dataclasses.is_dataclass(record) and record.__module__.startswith("sparkglm.")
    ):
        raise ModelFileError(f"The checkpoint holds a {name!r}, which is not one of sparkglm's.")
    value = object.__new__(record)
    vars(value).update({field: _decode(item, arrays) for field, item in fields.items()})
    return value
