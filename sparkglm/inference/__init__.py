"""Goodness of fit, covariances, tests and diagnostics."""
