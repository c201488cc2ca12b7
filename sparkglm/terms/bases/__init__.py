"""The spline bases that `bs` can name, one to a file."""
