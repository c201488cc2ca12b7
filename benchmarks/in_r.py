"""Contenders that run in R. Only the fit is timed."""

import json
import os
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow.parquet as pq

from benchmarks.work import CORES, Contender, Outcome

# R's base has no Parquet reader, so each column crosses as a file of doubles, and text as its codes.
SCRIPT = """
for (package in c({packages})) suppressMessages(library(package, character.only = TRUE))
doubles <- function(file) readBin(file, "double", file.size(file) / 8)
given <- fromJSON("given.json")
d <- as.data.frame(sapply(given$columns, doubles, simplify = FALSE))
for (name in given$factors) d[[name]] <- factor(d[[name]])
{prepare}
seconds <- system.time(fit <- {fit})[["elapsed"]]
write_json(c(list(seconds = seconds), {describe}), "outcome.json", auto_unbox = TRUE, digits = NA)
"""


def in_r(
    name: str,
    packages: list[str],
    fit: str,
    describe: str,
    prepare: str = "",
    given: Callable[[Path], dict] = lambda folder: {},
    note: str = "",
    blas_threads: int = CORES,
) -> Contender:
    """R code sees the table as `d`, and `given(folder)` as `given`. `describe` lists an Outcome's fields from `fit`."""
    packages = ["jsonlite", *packages]
    quoted = ", ".join(map(json.dumps, packages))

    def missing() -> str | None:
        if not shutil.which("Rscript"):
            return "R"
        code = f"cat(Filter(function(p) !nzchar(system.file(package = p)), c({quoted})), sep = ', ')"
        absent = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True).stdout.strip()
        return f"R's {absent}" if absent else None

    def run(folder: Path) -> Outcome:
        table = pq.read_table(folder)
        with TemporaryDirectory() as scratch:
            factors = []
            for column in table.schema.names:
                values = table[column].to_numpy()
                if values.dtype == object:
                    factors.append(column)
                    values = np.unique(values, return_inverse=True)[1]
                values.astype(float).tofile(Path(scratch, column))
            known = {"columns": table.schema.names, "factors": factors, **given(folder)}
            Path(scratch, "given.json").write_text(json.dumps(known))
            script = SCRIPT.format(packages=quoted, prepare=prepare, fit=fit, describe=describe)
            Path(scratch, "fit.R").write_text(script)
            threads = {"OPENBLAS_NUM_THREADS": str(blas_threads)}
            subprocess.run(["Rscript", "fit.R"], cwd=scratch, check=True, env=os.environ | threads)
            return Outcome(**json.loads(Path(scratch, "outcome.json").read_text()))

    return Contender(name, run, f"the fit only, with the data already in R's memory{note}", missing)
