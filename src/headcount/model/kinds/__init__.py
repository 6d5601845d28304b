"""The kinds of data. `base` is the interface, and `registry` says which kind a model file has."""
