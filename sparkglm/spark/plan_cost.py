"""What Spark's plan says of the cost of computing a DataFrame. It guides choices of speed, and never a result."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from sparkglm.spark.refusals import unlogged

_FILE_SIZE = re.compile(r"\bRelation.*Statistics\(sizeInBytes=([0-9.]+) ([KMGT])iB")
_NOT_BY_PARTITION = re.compile(r"(?<!Broadcast)Exchange|Coalesce \d|Python|Pandas|MapIn|ExistingRDD|JDBC")


@dataclass(frozen=True)
class PlanCost:
    #: Of the files that it reads; 0 if that is not known.
    file_bytes: float = 0.0
    #: Whether one partition can be computed for its share of the cost, with no shuffle and none of the user's code.
    is_cheap_in_part: bool = False


def plan_cost(rows: Any) -> PlanCost:
    # `explain` can only print, and a managed cluster may close these.
    with suppress(Exception), unlogged():
        is_classic = "_jdf" in vars(rows)
        plan = rows._jdf.queryExecution().stringWithStats() if is_classic else rows._explain_string(mode="cost")
        sizes = [float(number) * 1024 ** " KMGT".index(unit) for number, unit in _FILE_SIZE.findall(plan)]
        return PlanCost(sum(sizes), not _NOT_BY_PARTITION.search(plan))
    return PlanCost()
