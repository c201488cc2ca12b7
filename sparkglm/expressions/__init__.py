"""R's expressions as one tree, evaluated on Arrow or written as SQL."""
