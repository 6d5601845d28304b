"""The parts of a fit's report that depend on the kind of data or on the method.

A module named after a kind has `sections(fit)` and `describe(model)`; one named after a method has `sections(fit)`.
"""
