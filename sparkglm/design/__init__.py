"""From a formula to terms, and from rows to blocks of the design matrix."""
