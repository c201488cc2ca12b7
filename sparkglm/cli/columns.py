"""Columns by name, whatever a header holds."""

from pyspark.sql import Column
from pyspark.sql import functions as F


def named(name: str) -> Column:
    """The name never passes through SQL, where ${...} would be a variable."""
    return F.col("`" + name.replace("`", "``") + "`")
