"""Many versions of one population, side by side: the runs of a simulation, or the outcomes of an enumeration."""

from types import SimpleNamespace

import numpy as np

NOWHERE = -1


class Worlds:
    """The columns of `agents` have an entry for each agent of each world, in order of world.

    `row` is its row of the population, and `state` where it was when the last step ended. In a stay, it is `bound` for
    a state and `due` there at some step. `present`, `next`, `entering` and `litters` hold the choices of the step in
    hand, so that all agents act on the same old states.
    """

    def __init__(self, model, number, last_step):
        self.model, self.step, self.last_step = model, 0, last_step
        self.weight = np.ones(number)
        # By name: [world, level] for parameters, and [world] for drifting quantities.
        self.parameters, self.drifts = {}, {}
        # [world, step] for each state and condition. Step 0 holds the agents that started there.
        self.entries = {key: np.zeros((number, last_step + 1)) for key in sorted(model.counted)}
        # [world], for whatever a rule must carry from one choice to the next.
        self.scratch = {}
        rows = np.repeat(np.arange(len(model.sizes)), model.sizes)
        self.agents = self._new_agents(np.repeat(np.arange(number), len(rows)), np.tile(rows, number), 0)

    def __len__(self):
        return len(self.weight)

    def _new_agents(self, world, row, state):
        size = len(world)
        return SimpleNamespace(
            world=world, row=row, state=np.full(size, NOWHERE), bound=np.full(size, NOWHERE),
            due=np.full(size, NOWHERE), present=np.ones(size, bool), next=np.full(size, state),
            entering=np.ones(size, bool), litters=np.zeros((size, len(self.model.offspring)), int),
        )  # fmt: skip

    def add(self, world, row, state):
        """New agents, who enter that state when the step ends."""
        new = vars(self._new_agents(world, row, state))
        order = np.argsort(np.concatenate([self.agents.world, world]), kind="stable")
        vars(self.agents).update(
            {name: np.concatenate([column, new[name]])[order] for name, column in vars(self.agents).items()}
        )

    def keep(self, chosen):
        """Go on with these worlds, some perhaps many times. Returns the old place of each agent."""
        world, places = members(self.agents.world, len(self), chosen)
        vars(self.agents).update({name: column[places] for name, column in vars(self.agents).items()}, world=world)
        self.weight = self.weight[chosen]
        for arrays in (self.parameters, self.drifts, self.entries, self.scratch):
            arrays.update({name: array[chosen] for name, array in arrays.items()})
        return places

    def total(self, amounts):
        """[world]: the sum over its agents."""
        return np.bincount(self.agents.world, amounts, len(self))


def members(owner, owners, chosen):
    """For items in order of `owner`: the items of each chosen owner in turn, and which choice each belongs to."""
    sizes = np.bincount(owner, minlength=owners)
    choice = np.repeat(np.arange(len(chosen)), sizes[chosen])
    return choice, (sizes.cumsum() - sizes)[chosen][choice] + ranks(choice)


def ranks(owner):
    """For items in order of `owner`: how many of the same owner come before each."""
    sizes = np.bincount(owner)
    return np.arange(len(owner)) - (sizes.cumsum() - sizes)[owner]
