"""Comparing models that differ by a term, and stepwise selection."""
