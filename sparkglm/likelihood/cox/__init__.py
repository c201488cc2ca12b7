"""Cox's partial likelihood, which is a sum over risk sets and not over rows."""
