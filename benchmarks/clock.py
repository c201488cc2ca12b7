"""A contender's clock. It adds a line to a file whenever it stops, so that the process outside sees progress."""

import os
from time import perf_counter

#: The environment variable that names the file.
TIMES = "BENCHMARK_TIMES"


class Clock:
    seconds: float

    def __enter__(self) -> "Clock":
        self._start = perf_counter()
        return self

    def __exit__(self, *error: object) -> None:
        self.seconds = perf_counter() - self._start
        with open(os.environ[TIMES], "a") as file:
            print(self.seconds, file=file)
