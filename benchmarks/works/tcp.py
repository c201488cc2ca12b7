"""Many large fits in one session, with TCP between the JVM and its workers, where a scan could stall."""

import math
import os
from itertools import cycle, islice
from pathlib import Path

import sparkglm
from benchmarks.clock import Clock
from benchmarks.on_spark import check_route, session
from benchmarks.work import FITS, Contender, Outcome, Work, needs
from benchmarks.works import dense, ins


def run(*folders: Path) -> Outcome:
    seconds, first = [], {}
    with session({"spark.python.unix.domain.socket.enabled": "false"}) as spark:
        for folder, params in islice(cycle(zip(folders, (dense.MODEL, ins.MODEL), strict=True)), int(os.environ[FITS])):
            with Clock() as clock:
                # At this level the blocks go back through the JVM, as they do on a cluster.
                stage = sparkglm.GLM(route="scan", storageLevel="MEMORY_ONLY", progress=False, **params)
                model = stage.fit(spark.read.parquet(str(folder)))
            seconds.append(clock.seconds)
            check_route(model.summary.route, "scan")
            deviance = model.summary.deviance
            if not math.isclose(deviance, first.setdefault(folder, deviance), rel_tol=1e-9):
                raise RuntimeError(f"Fit {len(seconds)} has the deviance {deviance}, after {first[folder]} at first.")
    return Outcome(sum(seconds), route="scan", details={"fits": len(seconds), "longest": round(max(seconds), 1)})


CONTENDER = Contender("sparkglm", run, "all the fits together", needs("pyspark"), (dense.TABLE, ins.TABLE))
WORKS = [Work("tcp", "dense and ins in turn, by the scan, in one session over TCP", dense.TABLE, [CONTENDER])]
