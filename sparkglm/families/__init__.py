"""Links and families: the loss, gradient and curvature of one row in its linear predictor."""
