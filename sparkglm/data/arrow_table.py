"""An Arrow table as the rows of a fit. It needs no JVM."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce

import numpy as np
import pyarrow as pa

from sparkglm.data.fingerprint import fingerprint
from sparkglm.data.fold_assignment import FoldInputs, assign_folds
from sparkglm.data.holdout import Holdout
from sparkglm.data.layout import Layout
from sparkglm.data.memory_source import MemorySource
from sparkglm.data.merging import merge
from sparkglm.data.profile import Profile, profile_chunk, read_chunk
from sparkglm.data.sampling import Reservoir, row_budget, sample_budget
from sparkglm.data.source import Source
from sparkglm.data.table import PilotFit, Scan, Table
from sparkglm.expressions.on_arrow import column_type, evaluate
from sparkglm.expressions.syntax import Expr

_SQL_TYPES = {"int8": "tinyint", "int16": "smallint", "int32": "int", "int64": "bigint", "bool": "boolean"}


class ArrowTable(Table):
    """Rows that are already on this machine."""

    def __init__(self, rows: pa.Table, block_rows: int = 50_000) -> None:
        self.rows = rows
        self.types = {field.name: column_type(field.type) for field in rows.schema}
        self._block_rows = block_rows

    def arrays(self, layout: Layout) -> list[pa.Array]:
        operations = self.operations([column.expression for column in layout.inputs])
        return [evaluate(operation, self.rows) for operation in operations]

    def sql_type(self, expression: Expr) -> str:
        (operation,) = self.operations([expression])
        exact = str(evaluate(operation, self.rows.slice(0, 1)).type)
        return _SQL_TYPES.get(exact, "double" if operation.type == "number" else "string")

    def with_folds(self, holdout: Holdout, layout: Layout, name: str) -> Table:
        def read(expression: Expr) -> pa.Array:
            return evaluate(self.operations([expression])[0], self.rows)

        size = self.rows.num_rows
        if holdout.assignment == "modulo":
            folds = np.arange(size) % (holdout.count or 1)
        else:
            folds = assign_folds(FoldInputs.of(layout, holdout), holdout, read, size)
        return ArrowTable(self.rows.append_column(name, pa.array(folds)), self._block_rows)

    @contextmanager
    def scan(self, layout: Layout, driver_rows: int | None, pilot: PilotFit | None = None) -> Iterator[Scan]:
        arrays, step, size = self.arrays(layout), self._block_rows, self.rows.num_rows
        blocks = [
            profile_chunk(layout, read_chunk(layout, [a[i : i + step] for a in arrays], min(step, size - i)))
            for i in range(0, size, step)
        ]
        profile = reduce(merge, (part for _, part in blocks), Profile())
        chunks = [chunk for chunk, _ in blocks if chunk.size]

        def open_rows() -> tuple[Source, Source | None]:
            source = MemorySource(chunks)
            if profile.kept <= row_budget(driver_rows, profile):
                return source, None
            source.in_memory = False
            reservoir = Reservoir(partition=0)
            for chunk in chunks:
                reservoir.add(chunk, sample_budget(driver_rows, profile))
            sample = [piece for _, piece in reservoir.pieces()]
            return source, MemorySource(sample) if sample else None

        yield Scan(profile, open_rows, sum(map(fingerprint, chunks)))
