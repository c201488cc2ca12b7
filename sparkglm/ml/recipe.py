"""A model's recipe applied to a DataFrame, so that a program scores rows as the command does."""

from collections.abc import Collection

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import NumericType

from sparkglm.errors import DataError, DataWarning, warn
from sparkglm.expressions.spark_sql import quote_name
from sparkglm.ml.outputs import with_metadata
from sparkglm.model.headers import fold
from sparkglm.model.recipe import Recipe, check_saved, names_in, trace
from sparkglm.spark.refusals import first_line, unlogged

#: In a derived column's metadata, the SQL that made it, so that it is never derived twice.
_DERIVED = "sparkglm.derived"


def apply_recipe(rows: DataFrame, recipe: Recipe, needed: Collection[str], labelled: bool) -> DataFrame:
    """Derive the `needed` columns; for `labelled` rows, also each other one whose sources are there."""
    fields = {fold(field.name): field for field in rows.schema.fields}
    done = {key: field.metadata[_DERIVED] for key, field in fields.items() if _DERIVED in (field.metadata or {})}
    pending = {name: sql for name, sql in recipe.derive.items() if done.get(fold(name)) != sql}
    given = [name for name in pending if fold(name) in fields and name not in recipe.replaces]
    derive = {name: sql for name, sql in pending.items() if name not in given}
    required, sources = trace(derive, needed)
    used = set(map(fold, sources))
    for name in given:
        if fold(name) in used & set(map(fold, names_in(pending[name]))) and fold(pending[name]) != fold(name):
            warn(f'The model was fitted to {name} = {pending[name]}, and takes "{name}" to be that.', DataWarning)

    if codes := recipe.missing_codes:
        read = set(map(fold, recipe.kinds)) if labelled else used
        for key, field in fields.items():
            if key in read and key not in done and isinstance(field.dataType, NumericType):
                column = F.col(quote_name(field.name))
                rows = rows.withColumn(field.name, F.when(~column.isin(codes), column))

    for name, sql in (derive if labelled else required).items():
        try:
            rows = _derived(rows, name, sql)
        except DataError:
            if name in required or fold(name) in fields:
                raise
        if fold(name) in fields:
            warn(f'The model replaces "{name}" with {sql}, as its fit did. Do not compute that yourself.', DataWarning)
    return rows


def _derived(rows: DataFrame, name: str, sql: str) -> DataFrame:
    check_saved(name, sql)
    try:
        with unlogged():
            rows = with_metadata(rows.withColumn(name, F.expr(sql)), name, {_DERIVED: sql})
            _ = rows.schema  # Spark Connect finds a faulty expression only now.
    except PySparkException as error:
        raise DataError(f'The model derives "{name}" ({sql}), which cannot be computed: {first_line(error)}') from None
    return rows
