"""Figures, the report page and the progress bar."""
