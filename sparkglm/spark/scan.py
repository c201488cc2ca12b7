"""The one scan of a DataFrame: store its rows as blocks, and bring their profile to the driver."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce

from pyspark.sql import DataFrame, Row

from sparkglm.design.columns import Chunk, joined
from sparkglm.errors import DataError, listed
from sparkglm.fitting.table import Scan
from sparkglm.passes.layout import Layout
from sparkglm.passes.merging import merge
from sparkglm.passes.profile import Profile
from sparkglm.passes.sampling import row_budget, sample_budget
from sparkglm.passes.source import MemorySource, Source
from sparkglm.spark import tasks
from sparkglm.spark.frames import read_frames
from sparkglm.spark.refusals import TOO_LONG, refusal_in, unlogged
from sparkglm.spark.shipping import ship
from sparkglm.spark.source import SparkSource, changed_error, collect_values, count_cores, persisted, reduce_tree


@contextmanager
def scan_and_store(
    inputs: DataFrame, layout: Layout, driver_rows: int | None, level: str, depth: int, may_fail: Sequence[str]
) -> Iterator[Scan]:
    """`may_fail` names the formula's expressions for which Spark can refuse a value."""
    stored = inputs.mapInArrow(ship(tasks.Pack(layout, driver_rows)), tasks.STORED_SCHEMA)
    with persisted(stored, level):
        yield _read(stored, driver_rows, level, depth, may_fail)


def _collect(rows: DataFrame, may_fail: Sequence[str]) -> list[Row]:
    """Run the job that computes the formula's expressions, where ANSI mode can refuse a value."""
    try:
        with unlogged():
            return rows.collect()
    except Exception as error:
        reason = refusal_in(error)
        if TOO_LONG in reason:
            raise DataError(reason) from None
        if not (reason and may_fail):
            raise
        raise DataError(f"Spark cannot compute {listed(may_fail)}, or the data itself: {reason}") from None


def _read(stored: DataFrame, driver_rows: int | None, level: str, depth: int, may_fail: Sequence[str]) -> Scan:
    first = _collect(stored.where(f"kind <= {tasks.SMALL_BLOCK}"), may_fail)
    summaries, held_back, small = (
        list(read_frames(row.data for row in first if row.kind == kind))
        for kind in (tasks.PROFILE, tasks.HELD_BACK, tasks.SMALL_BLOCK)
    )
    if held_back:
        groups = min(len(held_back), count_cores(stored.sparkSession))
        held = stored.where(f"kind = {tasks.HELD_PROFILE}").select("data").coalesce(groups)
        merged = held.mapInArrow(ship(tasks.merge_values), tasks.RESULT_SCHEMA)
        summaries.append(reduce_tree(merged, groups, tasks.LARGEST_PROFILE, depth))
    profile, mark, partitions = reduce(merge, summaries, (Profile(), 0, 0))

    def open_rows() -> tuple[Source, Source | None]:
        blocks = stored.where(f"kind IN ({tasks.SMALL_BLOCK}, {tasks.BLOCK})")
        if sum(chunk.size for chunk, _ in small) < profile.kept:
            # They would count against the driver's budget a second time.
            small.clear()
        if profile.kept <= row_budget(driver_rows, profile):
            found = small or collect_values(blocks)
            if (sum(part for _, part in found) - mark) % 2**64:
                raise changed_error()
            return on_driver((chunk for chunk, _ in found), profile), None
        share = sample_budget(driver_rows, profile) / profile.kept
        pieces = collect_values(stored.where(f"kind = {tasks.SAMPLE} AND share < {share!r}D")) if share else []
        source = SparkSource(blocks.select("data"), partitions, profile, mark, depth, level)
        return source, on_driver(pieces, profile) if pieces else None

    return Scan(profile, open_rows, mark)


def on_driver(pieces: Iterable[Chunk], profile: Profile) -> MemorySource:
    """The pieces are joined into blocks, so that a pass makes few calls."""
    return MemorySource(list(joined(pieces, min(tasks.rows_in_block(profile), 65_536))))
