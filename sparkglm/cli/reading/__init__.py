"""Reading `--data`: its format, the dialect of a CSV file, and the types of its cells."""
