"""Particle filters: one loop, and its proposals."""
