"""From a solution to what users read: tables, tests and the summary."""
