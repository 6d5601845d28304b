"""Two ways to settle the random choices of a step: draw them, or follow every outcome.

`for_agents` makes one independent choice for each of the agents `who`, and `for_worlds` one for each world. Either
may multiply the worlds, so `for_agents` also says where those agents now are.
"""

import numpy as np

from reference.distributions import TooLarge
from reference.worlds import members, ranks


class Sampling:
    def __init__(self, rng):
        self.rng = rng

    def for_agents(self, worlds, who, distribution):
        return who, distribution.draw(self.rng)

    def for_worlds(self, worlds, distribution):
        return distribution.draw(self.rng)


class Enumeration:
    """Each world becomes one for each combination of outcomes, and its weight is shared out among them."""

    def __init__(self, most_worlds):
        self.most_worlds = most_worlds

    def for_agents(self, worlds, who, distribution):
        places, values = self._branch(worlds, worlds.agents.world[who], distribution)
        return np.flatnonzero(np.isin(places, who)), values

    def for_worlds(self, worlds, distribution):
        return self._branch(worlds, np.arange(len(worlds)), distribution)[1]

    def _branch(self, worlds, world_of_choice, distribution):
        values, probabilities = distribution.outcomes()
        possible = probabilities > 0
        ways, possible_first = possible.sum(axis=1), np.argsort(~possible, axis=1, kind="stable")

        # A world's copies are numbered with a digit for each of its choices.
        copies, worth, rank = np.ones(len(worlds)), np.ones(len(ways), int), ranks(world_of_choice)
        for digit in range(rank.max() + 1):
            choices = np.flatnonzero(rank == digit)
            worth[choices] = copies[world_of_choice[choices]]
            copies[world_of_choice[choices]] *= ways[choices]
            if copies.sum() > self.most_worlds:
                raise TooLarge
        original = np.repeat(np.arange(len(worlds)), copies.astype(int))
        copy, choice = members(world_of_choice, len(worlds), original)
        outcome = possible_first[choice, ranks(original)[copy] // worth[choice] % ways[choice]]

        places = worlds.keep(original)
        worlds.weight *= np.exp(np.bincount(copy, np.log(probabilities[choice, outcome]), len(worlds)))
        return places, values[choice, outcome]
