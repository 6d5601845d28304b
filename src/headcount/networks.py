"""Contact networks to try a model on. Each is a symmetric sparse matrix, which `[contacts] edges` accepts."""

from headcount.model.agents.generators import grid, random, small_world

__all__ = ["grid", "random", "small_world"]
