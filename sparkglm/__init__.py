"""Generalized linear and additive models for PySpark."""
