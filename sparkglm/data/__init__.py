"""Rows: the tables that they come from, their blocks, profile, sample and folds, and passes over them."""
