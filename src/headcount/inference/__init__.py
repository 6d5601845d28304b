"""Inference: one module or package for each method, over a likelihood or a simulator."""
