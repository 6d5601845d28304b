"""Tracking a model: one run, taking it up again, and several side by side."""
