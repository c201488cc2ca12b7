"""What saving needs from a file system, and that much on this machine's disk."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

import pyarrow as pa
import pyarrow.parquet as pq

from sparkglm.errors import ModelFileError


class Folder(Protocol):
    """What saving needs from a file system. Spark's DataFrame API can do this much, but cannot rename or delete."""

    path: str
    spark_version: str

    def files(self, part: str = "") -> list[str] | None:
        """The names of the visible files at any depth below a subfolder, or None if it does not exist."""

    def read(self, part: str, name: str) -> bytes:
        """The content of one file of a subfolder."""

    def write_line(self, part: str, line: str) -> None:
        """Replace a subfolder with one text file."""

    def write_table(self, part: str, table: pa.Table, append: bool) -> None:
        """Add one Parquet file to a subfolder, or replace the subfolder with it."""


def path_text(path: str | os.PathLike[str]) -> str:
    """A path as text. An empty one is refused, since it would mean the working folder or the root."""
    text = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(text, str) or not text.strip():
        raise ModelFileError(f"The path must be the name of a folder, but it is {path!r}.")
    return text


def _is_visible(name: str) -> bool:
    """Whether Spark sees a file of this name. It skips its own markers and checksums."""
    return not name.startswith((".", "_"))


class LocalFolder:
    """A `Folder` on this machine's disk."""

    # Spark's reader wants a version in every manifest. This is the oldest that reads the layout.
    spark_version = "3.5.0"

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = path_text(path)
        if "://" in self.path:
            raise ModelFileError(f"{self.path!r} is a URL. Without Spark, give the path of a folder on this machine.")
        self._root = Path(self.path)

    def files(self, part: str = "") -> list[str] | None:
        folder = self._root / part
        with self._reporting("read"):
            if not folder.is_dir():
                return [folder.name] if folder.exists() else None
            # Opened once by itself, because rglob passes over a folder that it may not read.
            os.listdir(folder)
            found = (file.relative_to(folder) for file in folder.rglob("*") if not file.is_dir())
            return sorted(file.name for file in found if all(map(_is_visible, file.parts)))

    def read(self, part: str, name: str) -> bytes:
        with self._reporting("read"):
            return (self._root / part / name).read_bytes()

    def write_line(self, part: str, line: str) -> None:
        self._write(part, "txt", f"{line}\n".encode(), append=False)

    def write_table(self, part: str, table: pa.Table, append: bool) -> None:
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink, compression="snappy", use_dictionary=False, write_statistics=False)
        self._write(part, "parquet", sink.getvalue(), append)

    def _write(self, part: str, suffix: str, content: bytes, append: bool) -> None:
        folder = self._root / part
        with self._reporting("write"):
            if folder.exists() and not append:
                shutil.rmtree(folder)
            folder.mkdir(parents=True, exist_ok=True)
            with open(folder / f"part-{len(os.listdir(folder)):05d}.{suffix}", "wb") as file:
                file.write(content)
                file.flush()
                # The order of writes protects the earlier model only if they reach the disk in that order.
                os.fsync(file.fileno())

    @contextmanager
    def _reporting(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ModelFileError(f"Cannot {verb} {self.path!r}: {error.strerror or error}.") from None
