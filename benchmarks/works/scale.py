"""How the cost grows with the partitions and with the rows, on each route."""

from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa

from benchmarks.on_spark import ours
from benchmarks.tables import FILES, Table
from benchmarks.work import Contender, Work
from benchmarks.works import dense, ins

PARTITIONS = 2_000
ROUTES = {"files": {"expected_route": "files"}, "scan": {"route": "scan"}}


class Scattered(Table):
    """The same rows, in many small files."""

    def parts(self, scale: float) -> Iterator[pa.Table]:
        pieces = PARTITIONS // self.files(scale)
        for part in super().parts(scale):
            for piece in range(pieces):
                yield part[len(part) * piece // pieces : len(part) * (piece + 1) // pieces]


def by_both_routes(tables: dict[str, Table], **params: object) -> list[Contender]:
    return [
        replace(ours(name=f"{route}-{suffix}", **settings, **params), tables=(table,))
        for route, settings in ROUTES.items()
        for suffix, table in tables.items()
    ]


SCATTERED = Scattered("ins-scattered", ins.TABLE.rows, ins.draw)
TENFOLD = replace(dense.TABLE, rows=10 * dense.TABLE.rows, least_files=10 * FILES)
WORKS = [
    Work(
        "partitions",
        f"the model of ins, with the same rows in {FILES} and in {PARTITIONS:,} files, each a partition",
        ins.TABLE,
        by_both_routes({f"{FILES}": ins.TABLE, f"{PARTITIONS}": SCATTERED}, partition_per_file=True, **ins.MODEL),
    ),
    Work(
        "tenfold",
        "the model of dense with a 2 GB heap, on its table and on one ten times as long",
        dense.TABLE,
        by_both_routes({"1x": dense.TABLE, "10x": TENFOLD}, **dense.MODEL),
        heap="2g",
    ),
]
