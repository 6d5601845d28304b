"""How a user's own simulator was understood."""

from headcount.workflows.check.description import Description, Lines


class SimulatorDescription(Description):
    def agents(self) -> Lines:
        return [("Simulator", "Python code of the user's own, which the results do not store")]
