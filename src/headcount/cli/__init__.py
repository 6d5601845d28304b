"""The `headcount` command: a thin layer over the Python functions."""
