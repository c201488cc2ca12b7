"""From the user's settings and the scanned rows to a problem that a solver can take, with every check on the way."""
