"""A whole fit, from settings and a table to a fitted model. Nothing here needs Spark."""
