"""Keeping runs and their inputs on a disk, without losing any."""
