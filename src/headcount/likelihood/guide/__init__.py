"""The look-ahead that steers the guided filter, and the search for it."""
