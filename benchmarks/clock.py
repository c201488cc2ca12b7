"""A contender's clock. While it runs a file exists, so that the process outside can hold it to a time limit."""

import os
from pathlib import Path
from time import perf_counter

#: The environment variable that names the file.
RUNNING = "BENCHMARK_CLOCK"


class Clock:
    seconds: float

    def __enter__(self) -> "Clock":
        Path(os.environ[RUNNING]).touch()
        self._start = perf_counter()
        return self

    def __exit__(self, *error: object) -> None:
        self.seconds = perf_counter() - self._start
        Path(os.environ[RUNNING]).unlink()
