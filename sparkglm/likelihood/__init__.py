"""What one pass computes for a solver: the deviance and its derivatives."""
