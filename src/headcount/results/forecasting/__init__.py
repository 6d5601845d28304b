"""A forecast's series, its scores and its short tables."""
