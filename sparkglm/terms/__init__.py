"""A model's variables and terms, and the design matrix that they give."""
