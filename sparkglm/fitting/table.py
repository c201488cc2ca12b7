"""Where rows come from. Spark's form is in `sparkglm.spark.table`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa

from sparkglm.design.columns import to_coded
from sparkglm.design.context import SqlContext
from sparkglm.design.evaluate import column_type, evaluate
from sparkglm.design.operations import Operation, interpret
from sparkglm.design.syntax import Expr
from sparkglm.fitting.fold_assignment import FoldInputs, assign_folds
from sparkglm.fitting.settings import Holdout
from sparkglm.passes.fingerprint import fingerprint
from sparkglm.passes.layout import Input, Layout
from sparkglm.passes.merging import merge
from sparkglm.passes.profile import Profile, profile_chunk, read_chunk
from sparkglm.passes.sampling import Reservoir, row_budget, sample_budget
from sparkglm.passes.source import MemorySource, Source
from sparkglm.store import Folder, LocalFolder


@dataclass(frozen=True)
class Scan:
    profile: Profile
    #: Gives all the kept rows, and a sample of them if they are not on the driver. Called once the profile is checked.
    open: Callable[[], tuple[Source, Source | None]]
    #: The fingerprint of the kept rows.
    mark: int


class Table(ABC):
    #: Each column's type, as `sparkglm.design.operations` names them.
    types: dict[str, str]

    def operations(self, expressions: Sequence[Expr]) -> list[Operation]:
        return [interpret(expression, self.types) for expression in expressions]

    def types_of(self, expressions: Sequence[Expr]) -> list[str]:
        return [operation.type for operation in self.operations(expressions)]

    @abstractmethod
    def sql_type(self, expression: Expr) -> str:
        """The exact type, by its name in Spark SQL."""

    def element_names(self, column: str) -> dict[int, str]:
        """The names that a vector column gives its elements."""
        return {}

    def context(self, inputs: Sequence[Input]) -> SqlContext | None:
        """What these inputs take from the engine: its time zone, and the columns' padding and collations."""
        return None

    def nominal_attributes(self, column: str) -> list[str]:
        """The column itself, or those of its elements, whose metadata marks codes of more than two categories."""
        return []

    def folder(self, path: str) -> Folder:
        """A path on the file system that the table's own engine writes to."""
        return LocalFolder(path)

    @abstractmethod
    def with_folds(self, holdout: Holdout, layout: Layout, name: str) -> "Table":
        """The table with a column of this name that numbers each row's fold from 0. Its rows may move."""

    @abstractmethod
    def with_keys(self, column: str, name: str) -> "Table":
        """The table with a column of this name that has a whole number below 2⁵³ for each value of `column`."""

    @abstractmethod
    def scan(self, layout: Layout, driver_rows: int | None) -> AbstractContextManager[Scan]:
        """Read the rows once. Whatever holds them is released when the context ends."""


_SQL_TYPES = {"int8": "tinyint", "int16": "smallint", "int32": "int", "int64": "bigint", "bool": "boolean"}


class ArrowTable(Table):
    """Rows that are already on this machine."""

    def __init__(self, rows: pa.Table, block_rows: int = 50_000) -> None:
        self.rows = rows
        self.types = {field.name: column_type(field.type) for field in rows.schema}
        self._block_rows = block_rows

    def arrays(self, layout: Layout) -> list[Any]:
        operations = self.operations([column.expression for column in layout.inputs])
        return [evaluate(operation, self.rows) for operation in operations]

    def sql_type(self, expression: Expr) -> str:
        (operation,) = self.operations([expression])
        exact = str(evaluate(operation, self.rows.slice(0, 1)).type)
        return _SQL_TYPES.get(exact, "double" if operation.type == "number" else "string")

    def with_folds(self, holdout: Holdout, layout: Layout, name: str) -> Table:
        def read(expression: Expr) -> Any:
            return evaluate(self.operations([expression])[0], self.rows)

        size = self.rows.num_rows
        if holdout.assignment == "modulo":
            folds = np.arange(size) % (holdout.count or 1)
        else:
            folds = assign_folds(FoldInputs.of(layout, holdout), holdout, read, size)
        return ArrowTable(self.rows.append_column(name, pa.array(folds)), self._block_rows)

    def with_keys(self, column: str, name: str) -> Table:
        values = to_coded(self.rows[column])
        keys = pa.array(values.codes.astype(np.int64), mask=values.codes == len(values.levels))
        return ArrowTable(self.rows.append_column(name, keys), self._block_rows)

    @contextmanager
    def scan(self, layout: Layout, driver_rows: int | None) -> Iterator[Scan]:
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
