"""Marked individuals: each one's chances, and simulated studies of them."""
