"""Saved stages: their format, and the folders that hold them."""

from sparkglm.store.folders import Folder, LocalFolder, path_text
from sparkglm.store.slots import FORMAT_VERSION, DamagedError, Saved, read, read_local, write, write_local

__all__ = [
    "FORMAT_VERSION",
    "DamagedError",
    "Folder",
    "LocalFolder",
    "Saved",
    "path_text",
    "read",
    "read_local",
    "write",
    "write_local",
]
