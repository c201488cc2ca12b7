"""Passes over blocks that Spark has stored."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from sparkglm.data.plans import BlockKernel
from sparkglm.data.profile import Profile
from sparkglm.data.source import Exchange, Partitioner, Source
from sparkglm.errors import DataError
from sparkglm.spark.exchange import Receive, Send
from sparkglm.spark.reduction import reduce_tree
from sparkglm.spark.regrouping import GROUP_SCHEMA, Gather, Partition
from sparkglm.spark.shipping import ship
from sparkglm.spark.spool import Spooled
from sparkglm.spark.storage import persisted
from sparkglm.spark.tasks import RESULT_SCHEMA, BlockReader, Pass, StoredBlocks

_SHUFFLED_BYTES = 32 << 20


def count_cores(spark: SparkSession) -> int:
    try:
        return spark.sparkContext.defaultParallelism
    except Exception:
        # Spark Connect has no context, and a managed cluster may close it. But a range has one partition for each core.
        partitions = spark.sql("SELECT spark_partition_id() AS number FROM range(100000)")
        return partitions.selectExpr("max(number) + 1").collect()[0][0]


def is_on(spark: SparkSession, setting: str) -> bool:
    """For a setting that is off by default. Serverless compute hides most settings, and leaves them so."""
    with suppress(Exception):
        return str(spark.conf.get(setting)).strip().lower() == "true"
    return False


def changed_error() -> DataError:
    return DataError(
        "The data changed between two passes: Spark had to compute it again, and got other rows. That happens with "
        "rand(), limit() or a table that is being written to. Write it to a table or checkpoint it, then fit. "
        "It also happens if something else deletes files from spark.local.dir."
    )


class SparkSource(Source):
    in_memory = False

    def __init__(
        self,
        blocks: DataFrame,
        partitions: int,
        profile: Profile,
        mark: int,
        depth: int,
        level: str,
        find: BlockReader = StoredBlocks,
    ) -> None:
        super().__init__(profile.kept)
        # Each task costs a fixed time and returns a whole Gram matrix, so there is one for each core.
        self._tasks = min(partitions, count_cores(blocks.sparkSession))
        self._blocks = blocks.coalesce(self._tasks)
        self._profile = profile
        self._mark = mark
        self._depth = depth
        self._level = level
        self._find = find

    @contextmanager
    def _regroup(self, partitioner: Partitioner) -> Iterator[Source]:
        partitions = min(max(self._profile.nbytes // _SHUFFLED_BYTES, 4 * self._tasks), partitioner.groups)
        pieces = self._blocks.mapInArrow(ship(Spooled(Partition(partitioner, self._find))), GROUP_SCHEMA)
        by_group = pieces.repartition(partitions, "group_id").sortWithinPartitions("group_id")
        blocks = by_group.mapInArrow(ship(Spooled(Gather(partitioner))), "data binary")
        with persisted(blocks, self._level):
            yield SparkSource(blocks, partitions, self._profile, self._mark, self._depth, self._level)

    def _exchange(self, exchange: Exchange) -> Any:
        family, partitions = exchange.encoder.family, exchange.groups
        sent = self._blocks.mapInArrow(ship(Spooled(Send(exchange, self._find)), family), GROUP_SCHEMA)
        by_group = sent.repartition(partitions, "group_id").sortWithinPartitions("group_id")
        results = by_group.mapInArrow(ship(Receive(exchange), family), RESULT_SCHEMA)
        return self._reduce(results, partitions, exchange.result_bytes)

    def _pass(self, kernels: Sequence[BlockKernel]) -> list[Any]:
        results = self._blocks.mapInArrow(ship(Pass(kernels, self._find), kernels[0].encoder.family), RESULT_SCHEMA)
        return self._reduce(results, self._tasks, sum(kernel.result_bytes for kernel in kernels))

    def _reduce(self, results: DataFrame, tasks: int, result_bytes: int) -> Any:
        # A source that has become empty may have no partition, and so no task.
        total, mark = reduce_tree(results, tasks, result_bytes, self._depth) or (None, 0)
        if (mark - self._mark) % 2**64:
            raise changed_error()
        return total
