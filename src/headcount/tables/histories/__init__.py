"""Capture histories, in any of their usual forms."""
