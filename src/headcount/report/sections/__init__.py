"""The parts of a fit's report that depend on the kind of data or on the method.

Each module is named after a kind or a method, and has `sections(fit)`.
"""
