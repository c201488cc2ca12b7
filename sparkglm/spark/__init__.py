"""The data path on Spark: scan, pack, persist, reduce and score."""
