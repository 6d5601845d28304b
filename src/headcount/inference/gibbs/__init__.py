"""Particle Gibbs."""
