"""Inference: one file for each method, over a likelihood or a simulator."""
