"""What a fit says beyond its coefficients: goodness of fit, covariances, tests and diagnostics."""
