"""A path as the user typed it, and as Spark must be told it."""

from __future__ import annotations

import glob
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

from sparkglm.store import Folder, LocalFolder

# `sparkglm show` uses this module where pyspark is not installed.
if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

# Two letters or more, so that C:/data is a local path.
_SCHEME = re.compile(r"[A-Za-z][A-Za-z\d+.-]+:/")
_HIDDEN = re.compile(r"\.|_[^=]*$")
_TEMPORARY = re.compile(r"\.[_~]|\.ipynb_checkpoints|\.sparkglm-|_(temporary|spark_metadata|sparkglm_scores)$")
_GLOB = re.compile(r"[*?\[\]{}\\]")


@dataclass(frozen=True)
class Location:
    """Without a scheme, a path is on this machine, whatever Spark's default file system is.

    That way the place that is checked before writing is the place that is written.
    """

    text: str

    def __str__(self) -> str:
        return self.text

    def __truediv__(self, name: str) -> Location:
        return Location(f"{self.text.rstrip('/')}/{name}")

    @property
    def local(self) -> Path | None:
        if self.text.startswith("file:"):
            return Path(os.path.abspath(re.sub(r"^file:(//(localhost)?)?", "", self.text)))
        return None if _SCHEME.match(self.text) else Path(os.path.abspath(os.path.expanduser(self.text)))

    @property
    def is_glob(self) -> bool:
        return bool(_GLOB.search(self.text)) and not (self.local and self.local.exists())

    @property
    def for_writing(self) -> str:
        return f"file:{self.local.as_posix()}" if self.local else self.text

    @property
    def for_reading(self) -> str:
        """Spark reads every path as a glob, so the brackets of a real name are escaped."""
        return _GLOB.sub(r"\\\g<0>", self.for_writing) if self.local and not self.is_glob else self.for_writing

    @staticmethod
    def files_of(frame: DataFrame) -> list[Location]:
        return [Location(unquote(uri)) for uri in sorted(frame.inputFiles())]

    def folder(self, spark: SparkSession | None) -> Folder:
        if self.local:
            return LocalFolder(self.local)
        from sparkglm.spark.files import SparkFolder

        assert spark is not None
        return SparkFolder(spark, self.text)

    def exists(self, spark: SparkSession) -> bool:
        from pyspark.errors import AnalysisException

        if self.local and not self.is_glob:
            return self.local.exists()
        try:
            spark.read.format("binaryFile").load(self.for_reading).inputFiles()
        except AnalysisException as error:
            if "PATH_NOT_FOUND" in str(error):
                return False
            raise
        return True

    def files(self, spark: SparkSession, nested: bool = True) -> list[Location]:
        """The data files, in order. Spark leaves out names that start with _ or a dot.

        Unless `nested`, it also leaves out subfolders that are not partitions, as its readers do.
        """
        listing = spark.read.format("binaryFile").option("recursiveFileLookup", nested).load(self.for_reading)
        return Location.files_of(listing)

    def hidden_files(self) -> list[str]:
        """On this machine, the files that Spark leaves out for their names, except temporary files."""
        found = []
        for top in glob.glob(str(self.local)) if self.local and self.is_glob else filter(None, [self.local]):
            below = [Path(folder, name) for folder, _, names in os.walk(top) for name in names]
            for path in below or [Path(top)]:
                parts = path.relative_to(Path(top).parent).parts[os.path.isdir(top) :]
                if any(map(_HIDDEN.match, parts)) and not any(map(_TEMPORARY.match, parts)):
                    found.append(path.as_posix())
        return sorted(found)

    def overlaps(self, other: Location) -> bool:
        """Whether the two are one place, or one is inside the other."""
        first, second = (
            (place.local.resolve().as_posix() if place.local else re.sub("/+", "/", place.text)).rstrip("/") + "/"
            for place in (self, other)
        )
        return first.startswith(second) or second.startswith(first)
