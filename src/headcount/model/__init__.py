"""The model file, read into a checked `Model`."""

from headcount.model.model import Model, open_model

__all__ = ["Model", "open_model"]
