"""Stepping distinct agents one by one, where cohorts would be too many."""
