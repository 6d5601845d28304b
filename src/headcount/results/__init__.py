"""Summaries, diagnostics, saving and loading."""
