"""Optimisers. They work from sums over the rows, and never from the rows themselves."""
