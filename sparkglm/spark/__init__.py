"""The data path on Spark: scan, persist, reduce and score."""
