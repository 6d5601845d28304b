"""The twisting functions that steer the guided filter, and the search for them. `docs/filters.md` has the whole."""
