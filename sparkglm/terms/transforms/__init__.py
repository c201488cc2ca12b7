"""Functions in a formula that learn something from the training rows."""
