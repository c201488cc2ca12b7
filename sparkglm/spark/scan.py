"""The one scan of a DataFrame: store its rows as blocks, and bring their profile to the driver."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce

from pyspark.sql import DataFrame, Row

from sparkglm.data.columns import Chunk, joined
from sparkglm.data.layout import Layout
from sparkglm.data.memory_source import MemorySource
from sparkglm.data.merging import merge
from sparkglm.data.profile import Profile
from sparkglm.data.sampling import LARGEST_SHARE, row_budget, sample_budget
from sparkglm.data.source import Source
from sparkglm.data.table import Scan
from sparkglm.errors import DataError, listed
from sparkglm.spark import tasks
from sparkglm.spark.frames import read_frames
from sparkglm.spark.reduction import fetch_values, job_bytes, reduce_tree
from sparkglm.spark.refusals import TOO_LONG, refusal_in, unlogged
from sparkglm.spark.shipping import ship
from sparkglm.spark.source import SparkSource, changed_error, count_cores
from sparkglm.spark.storage import persisted


@contextmanager
def scan_and_store(
    inputs: DataFrame, layout: Layout, driver_rows: int | None, level: str, depth: int, may_fail: Sequence[str]
) -> Iterator[Scan]:
    """`may_fail` names the formula's expressions for which Spark can refuse a value."""
    task = tasks.ScanTask(layout, driver_rows, job_bytes(inputs.sparkSession))
    stored = inputs.mapInArrow(ship(task), tasks.STORED_SCHEMA)
    with persisted(stored, level):
        yield _read(stored, driver_rows, level, depth, may_fail)


def collect_or_refuse(rows: DataFrame, may_fail: Sequence[str]) -> list[Row]:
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


def _merged_profiles(stored: DataFrame, partitions: int, depth: int) -> tuple[Profile, int, int]:
    """The merged profile of all partitions, including those that the first job returned: see `tasks.ScanTask`."""
    groups = min(partitions, count_cores(stored.sparkSession))
    profiles = stored.where(f"kind IN ({tasks.PROFILE}, {tasks.HELD_PROFILE})").select("data").coalesce(groups)
    merged = profiles.mapInArrow(ship(tasks.merge_values), tasks.RESULT_SCHEMA)
    return reduce_tree(merged, groups, tasks.LARGEST_PROFILE, depth) or (Profile(), 0, 0)


def _read(stored: DataFrame, driver_rows: int | None, level: str, depth: int, may_fail: Sequence[str]) -> Scan:
    # Each partition is a task of its own in this job, and Spark returns the row count of every one or fails.
    first = collect_or_refuse(stored.where(f"kind <= {tasks.SMALL_BLOCK}"), may_fail)
    row_counts, profiles, small = (
        list(read_frames(row.data for row in first if row.kind == kind))
        for kind in (tasks.ROW_COUNT, tasks.PROFILE, tasks.SMALL_BLOCK)
    )
    row_count = reduce(merge, row_counts, tasks.RowCount())
    profile, mark, profiled = reduce(merge, profiles, (Profile(), 0, 0))
    if profiled < row_count.partitions:
        profile, mark, _ = _merged_profiles(stored, row_count.partitions, depth)
    # A task stops reading at a factor with too many levels, and the fit then fails for that.
    if not profile.overflowed and (profile.rows != row_count.rows or (mark - row_count.mark) % 2**64):
        raise changed_error()

    def open_rows() -> tuple[Source, Source | None]:
        blocks = stored.where(f"kind IN ({tasks.SMALL_BLOCK}, {tasks.BLOCK})")
        if sum(chunk.size for chunk, _ in small) < profile.kept:
            # They would count against the driver's budget a second time.
            small.clear()
        if profile.kept <= row_budget(driver_rows, profile):
            found = small or fetch_values(blocks, profile.nbytes)
            if sum(chunk.size for chunk, _ in found) != profile.kept or (sum(own for _, own in found) - mark) % 2**64:
                raise changed_error()
            return on_driver((chunk for chunk, _ in found), profile), None
        share = sample_budget(driver_rows, profile) / profile.kept
        sampled = stored.where(f"kind = {tasks.SAMPLE} AND share < {share!r}D")
        pieces = fetch_values(sampled, int(min(share, LARGEST_SHARE) * profile.nbytes)) if share else []
        source = SparkSource(blocks.select("data"), row_count.partitions, profile, mark, depth, level)
        return source, on_driver(pieces, profile) if pieces else None

    return Scan(profile, open_rows, mark)


def on_driver(pieces: Iterable[Chunk], profile: Profile) -> MemorySource:
    """The pieces are joined into blocks, so that a pass makes few calls."""
    return MemorySource(list(joined(pieces, min(tasks.rows_in_block(profile), 65_536))))
