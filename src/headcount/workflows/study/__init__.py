"""Simulation studies: simulate with known values, fit, and see how well they come back."""
