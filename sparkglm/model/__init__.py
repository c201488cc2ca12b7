"""A fitted model as values: its coefficients, how it scores, and its saved form."""
