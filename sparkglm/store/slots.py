"""The format of a saved stage, and the order of writes that makes replacing one safe. It needs no JVM.

    metadata/       the manifest: one line of JSON, as Spark ML expects, with our fields under "sparkglm"
    sparkglm-0/     two slots of Parquet files; save number n goes into slot n % 2
    sparkglm-1/
    sparkglm-0-table/, sparkglm-1-table/    beside a slot, a Parquet table that is too large for the driver

A slot holds named byte strings ("entries"), cut into rows: the manifest again, the state, and each array.
"""

import hashlib
import json
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparkglm.errors import ModelFileError, SparkGLMWarning, warn
from sparkglm.store.folders import Folder, LocalFolder
from sparkglm.store.strict_json import from_json, strict, to_json
from sparkglm.version import VERSION

FORMAT_VERSION = 2

_METADATA = "metadata"
_SLOTS = ("sparkglm-0", "sparkglm-1")
_TABLE = "-table"
_SCHEMA = pa.schema([("entry", pa.string()), ("chunk", pa.int64()), ("bytes", pa.binary())])
_DTYPES = {"float64": "<f8", "int64": "<i8"}
_CHUNK_BYTES = 1 << 18
# 32 MiB a file. One file crosses to Spark at a time, and a task or a Connect message may hold 128 MiB.
_CHUNKS_PER_FILE = 128


@dataclass(frozen=True)
class Saved:
    """All that is kept of a stage. Params and state are JSON data; arrays are float64 or int64."""

    class_name: str
    uid: str
    params: dict[str, Any]
    default_params: dict[str, Any]
    state: dict[str, Any] | None
    arrays: dict[str, np.ndarray]
    #: Of a stage that was read: the subfolder of its table, if it has one.
    table: str = field(default="", compare=False)


class DamagedError(ModelFileError):
    """A saved stage with a file that is missing, cut short or changed."""

    def __init__(self, path: str, fault: str) -> None:
        super().__init__(f"The model at {path!r} is damaged: {fault}. Copy the whole folder again, or save it again.")
        self._made_from = (path, fault)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._made_from


def read_local(path: str | os.PathLike[str]) -> Saved:
    """Read a stage from this machine's disk."""
    return read(LocalFolder(path))


def write_local(saved: Saved, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write a stage to this machine's disk, in the layout that Spark writes and reads."""
    write(saved, LocalFolder(path), overwrite)


def read(folder: Folder) -> Saved:
    """Read a stage, and check every byte of it against the manifest."""
    line = _read_manifest(folder)
    if line is None:
        line = _manifest_before_interruption(folder)
        if line is None:
            raise _nothing_to_read(folder)
        warn(
            f"The last save to {folder.path!r} did not finish, so this is the model from before it. Save it again.",
            SparkGLMWarning,
        )
    manifest = from_json(line)
    slot = _slot(manifest)
    entries = _read_slot(folder, slot)
    if entries["manifest"] != line.encode():
        raise DamagedError(folder.path, f"{_METADATA}/ does not match {slot}/")
    arrays = {
        about["name"]: np.frombuffer(entries[about["entry"]], _DTYPES[about["dtype"]]).reshape(about["shape"])
        for about in manifest["sparkglm"]["arrays"]
    }
    state = from_json(entries["state"])
    params, defaults = manifest["paramMap"], manifest["defaultParamMap"]
    return Saved(manifest["class"], manifest["uid"], params, defaults, state, arrays, slot + _TABLE)


def write(saved: Saved, folder: Folder, overwrite: bool, write_table: Callable[[str], None] | None = None) -> None:
    """Fill the idle slot, point the manifest at it, and only then empty the slot of the earlier stage."""
    manifest, entries = _encode(saved, folder.spark_version)
    existing = folder.files()
    if existing is not None and not overwrite:
        raise ModelFileError(f"{folder.path!r} already exists. Choose another path, or use write().overwrite().save().")
    number = 0 if existing is None else _prepare_overwrite(folder, is_empty=not existing)
    manifest["sparkglm"]["saveNumber"] = number
    line = to_json(manifest)
    for index, table in enumerate(_tables({"manifest": memoryview(line.encode()), **entries})):
        folder.write_table(_slot(manifest), table, append=index > 0)
    if write_table:
        write_table(_slot(manifest) + _TABLE)
    folder.write_line(_METADATA, line)

    earlier = _SLOTS[(number + 1) % 2]
    if existing and folder.files(earlier):
        try:
            folder.write_table(earlier, _SCHEMA.empty_table(), append=False)
            if folder.files(earlier + _TABLE):
                folder.write_table(earlier + _TABLE, _SCHEMA.empty_table(), append=False)
        except ModelFileError as error:
            message = f"The model is saved, but the one before it still takes up space in {earlier}/. {error}"
            warn(message, SparkGLMWarning)


def _prepare_overwrite(folder: Folder, is_empty: bool) -> int:
    """Refuse a path that is not ours; otherwise return the number of the next save."""
    line = _read_manifest(folder)
    if line is None and not _has_slot(folder):
        if is_empty and folder.files(_METADATA) is None:
            return 0
        raise ModelFileError(
            f"{folder.path!r} is not a saved sparkglm model, so it is not overwritten. "
            "Choose another path, or delete it yourself."
        )
    if line is None:
        line = _manifest_before_interruption(folder)
        if line is None:
            return 0
        # Recovery needs both slots, and this save is about to replace one.
        folder.write_line(_METADATA, line)
    return _save_number(from_json(line)) + 1


def _read_manifest(folder: Folder) -> str | None:
    """The line in metadata/, or None if it is missing, unreadable or not ours."""
    names = [name for name in folder.files(_METADATA) or [] if name.startswith("part-")]
    if len(names) != 1:
        return None
    try:
        line = folder.read(_METADATA, names[0]).decode().strip()
        manifest = from_json(line)
    except (DamagedError, UnicodeDecodeError, json.JSONDecodeError):
        return None
    if not isinstance(manifest, dict) or not isinstance(manifest.get("class"), str):
        return None
    ours = manifest.get("sparkglm")
    if not isinstance(ours, dict):
        raise ModelFileError(
            f"{folder.path!r} is not a saved sparkglm model: it holds a {manifest['class']!r}. "
            "Load it with that class, and save to another path."
        )
    _check_version(folder, ours)
    return line if isinstance(ours.get("saveNumber"), int) else None


def _check_version(folder: Folder, ours: dict[str, Any]) -> None:
    version = ours.get("formatVersion")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ModelFileError(
            f"The model at {folder.path!r} has format version {version}, but sparkglm {VERSION} knows only versions "
            f"up to {FORMAT_VERSION}. Upgrade sparkglm."
        )


def _manifest_before_interruption(folder: Folder) -> str | None:
    """The earlier manifest, if a save stopped while it replaced metadata/.

    Both slots are then whole. In any other case a guess could bring back a model that was replaced on purpose.
    """
    try:
        lines = [_read_slot(folder, slot)["manifest"].decode() for slot in _SLOTS]
    except DamagedError:
        return None
    first, second = (_save_number(from_json(line)) for line in lines)
    return lines[first > second] if abs(first - second) == 1 else None


def _nothing_to_read(folder: Folder) -> ModelFileError:
    if _has_slot(folder):
        return DamagedError(folder.path, f"the file in {_METADATA}/ is missing or unreadable")
    if folder.files() is None:
        return ModelFileError(f"{folder.path!r} does not exist. Give the path that the model was saved to.")
    return ModelFileError(f"{folder.path!r} is not a saved sparkglm model. Give the folder that was passed to save().")


def _has_slot(folder: Folder) -> bool:
    return any(folder.files(slot) is not None for slot in _SLOTS)


def _save_number(manifest: dict[str, Any]) -> int:
    return manifest["sparkglm"]["saveNumber"]


def _slot(manifest: dict[str, Any]) -> str:
    return _SLOTS[_save_number(manifest) % 2]


def _read_slot(folder: Folder, slot: str) -> dict[str, bytearray]:
    """The entries of a slot, each checked against the slot's own copy of the manifest."""
    chunks: dict[str, dict[int, bytes]] = defaultdict(dict)
    for name in folder.files(slot) or []:
        if not name.endswith(".parquet"):
            continue
        content = folder.read(slot, name)
        try:
            table = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
            for entry, index, chunk in zip(*(table[column].to_pylist() for column in _SCHEMA.names), strict=True):
                chunks[entry][int(index)] = bytes(chunk)
        except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
            raise DamagedError(folder.path, f"{slot}/{name} is cut short or changed") from None

    def joined(entry: str) -> bytearray:
        # A bytearray, so that the arrays laid over it are writable.
        return bytearray().join(chunk for _, chunk in sorted(chunks.pop(entry, {}).items()))

    entries = {"manifest": joined("manifest")}
    try:
        ours = from_json(entries["manifest"])["sparkglm"]
        checksums = ours["sha256"]
    except (KeyError, TypeError, ValueError):
        raise DamagedError(folder.path, f"a file in {slot}/ is missing or changed") from None
    _check_version(folder, ours)
    for entry, checksum in checksums.items():
        entries[entry] = joined(entry)
        if hashlib.sha256(entries[entry]).hexdigest() != checksum:
            raise DamagedError(folder.path, f"a file in {slot}/ is missing or changed (the checksum differs)")
    return entries


def _encode(saved: Saved, spark_version: str) -> tuple[dict[str, Any], dict[str, memoryview]]:
    """The manifest and the entries. Whatever cannot be saved is refused here, before any file is touched."""
    entries = {"state": memoryview(to_json(strict(saved.state, "The model's state")).encode())}
    arrays = []
    for index, (name, array) in enumerate(saved.arrays.items()):
        if array.dtype.name not in _DTYPES:
            raise ModelFileError(f"Array {name!r} is {array.dtype.name}. Only float64 and int64 can be saved.")
        flat = np.ascontiguousarray(array, _DTYPES[array.dtype.name]).reshape(-1)
        entries[f"array-{index}"] = flat.view(np.uint8).data
        arrays.append({"name": name, "entry": f"array-{index}", "dtype": array.dtype.name, "shape": array.shape})
    manifest = {
        "class": saved.class_name,
        "timestamp": round(time.time() * 1000),
        "sparkVersion": spark_version,
        "uid": saved.uid,
        "paramMap": {name: strict(value, f'Param "{name}"') for name, value in saved.params.items()},
        "defaultParamMap": {name: strict(value, f'Param "{name}"') for name, value in saved.default_params.items()},
        "sparkglm": {
            "formatVersion": FORMAT_VERSION,
            "version": VERSION,
            "arrays": arrays,
            "sha256": {entry: hashlib.sha256(content).hexdigest() for entry, content in entries.items()},
        },
    }
    return manifest, entries


def _tables(entries: dict[str, memoryview]) -> Iterator[pa.Table]:
    """One table for each file of a slot."""
    rows = [
        (entry, index, content[start : start + _CHUNK_BYTES])
        for entry, content in entries.items()
        for index, start in enumerate(range(0, len(content), _CHUNK_BYTES))
    ]
    for start in range(0, len(rows), _CHUNKS_PER_FILE):
        names, indices, chunks = zip(*rows[start : start + _CHUNKS_PER_FILE], strict=True)
        yield pa.table([list(names), list(indices), [bytes(chunk) for chunk in chunks]], schema=_SCHEMA)
