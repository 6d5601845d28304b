"""A slow, plain forward recursion over counts, which shares no code with the engine."""

import itertools
import math
from collections import Counter, defaultdict
from functools import cache

import numpy as np


@cache
def _splits(agents, chances):
    """Each way that agents can take some exits, with its multinomial probability."""
    ways = []
    for taken in itertools.product(range(agents + 1), repeat=len(chances)):
        left = agents - sum(taken)
        if left >= 0:
            orders = math.factorial(agents) / math.prod(map(math.factorial, (*taken, left)))
            chance = orders * math.prod(p**k for p, k in zip(chances, taken, strict=True)) * (1 - sum(chances)) ** left
            ways += [(taken, chance)] if chance > 0 else []
    return ways


def moved(counts, exits):
    """The distribution after one step. `exits` maps each cell to {target cell: probability}.

    Yields the new counts, the entries into each cell, and their probability.
    """
    options = [_splits(counts[cell], tuple(targets.values())) for cell, targets in exits.items()]
    for outcome in itertools.product(*options):
        after, entries = Counter(counts), Counter()
        for (cell, targets), (taken, _) in zip(exits.items(), outcome, strict=True):
            for target, number in zip(targets, taken, strict=True):
                after[cell] -= number
                after[target] += number
                entries[target] += number
        yield after, entries, math.prod(chance for _, chance in outcome)


def forward(start, exits, density, steps, *, remember=lambda memory, entries, step: None):
    """The log likelihood, and the final filtering distribution.

    `start` lists (counts, probability); `exits(counts, step)` is as for `moved`; `remember` carries along
    whatever `density(counts, memory, step)` needs of the past.
    """
    beliefs = defaultdict(float)
    for counts, chance in start:
        beliefs[frozenset(counts.items()), None] += chance * density(Counter(counts), None, 0)
    for step in range(1, steps + 1):
        earlier, beliefs = beliefs, defaultdict(float)
        for (state, memory), weight in earlier.items():
            counts = Counter(dict(state))
            for after, entries, chance in moved(counts, exits(counts, step)) if weight else ():
                beliefs[frozenset((+after).items()), remember(memory, entries, step)] += weight * chance
        for state, memory in beliefs:
            beliefs[state, memory] *= density(Counter(dict(state)), memory, step)
    total = sum(beliefs.values())
    return math.log(total), [(Counter(dict(state)), weight / total) for (state, _), weight in beliefs.items()]


def binomial(k, n, p):
    return math.comb(n, k) * p**k * (1 - p) ** (n - k) if k <= n else 0.0


def poisson(k, mean):
    return math.exp(-mean) * mean**k / math.factorial(k)


def enumerate_agents(start, move, density, steps, states):
    """The log likelihood and `smoothed[step, agent, state]`, over every joint state of a few agents.

    `start[agent, state]` and `move(joint, step)[agent, state]` are each agent's chances for its next state.
    """
    agents = len(start)
    joints = np.array(list(itertools.product(range(states), repeat=agents)))

    def joint_chances(each):
        return each[np.arange(agents), joints].prod(axis=1)

    densities = [np.array([density(joint, step) for joint in joints]) for step in range(steps + 1)]
    moves = [np.array([joint_chances(move(joint, step)) for joint in joints]) for step in range(1, steps + 1)]
    ahead, behind = [joint_chances(start) * densities[0]], [np.ones(len(joints))]
    for step in range(steps):
        ahead.append(ahead[-1] @ moves[step] * densities[step + 1])
        behind.insert(0, moves[-1 - step] @ (densities[-1 - step] * behind[0]))
    smoothed = np.array(ahead) * behind / ahead[-1].sum()
    return math.log(ahead[-1].sum()), np.einsum("tj,jas->tas", smoothed, np.eye(states)[joints])
