"""A model with scenarios written into its rules, and one more parameter that says which is in force."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from headcount.errors import InputError, located
from headcount.model.drift import read_drifting
from headcount.model.flowchart import Arrow
from headcount.model.formulas.expressions import STEP, Call, Expr, Name, Parameter, call, combine, find, rewrite, walk
from headcount.model.formulas.parser import parse
from headcount.model.model import Model
from headcount.model.rules import read_observations, read_offspring, read_presence, read_transitions
from headcount.model.scenarios import Change, Scenario
from headcount.model.scope import Scope

# 0 is the baseline, and scenarios are numbered from 1. No name in a model file has a space.
SWITCH = Parameter("scenario number")


class ScenarioModel(Model):
    """Its flowchart has every compartment and arrow of the original's, so that a fitted path is one of its own."""

    def __init__(self, model: Model, scenarios: Sequence[Scenario], last_step: int) -> None:
        vars(self).update(vars(model), _longer={}, _cases={}, room=0)
        self.scenarios = scenarios
        names, fixed = (*model.parameters.names, SWITCH.name), {**model.parameters.fixed, SWITCH.name: 0.0}
        self.parameters = replace(model.parameters, names=names, fixed=fixed)
        changes = [(number, change) for number, item in enumerate(scenarios, start=1) for change in item.changes]
        # Each stands for "this change is in force" until it is known for which step that is asked.
        self._switches = {Parameter(f"change {at}"): pair for at, pair in enumerate(changes)}
        with located(f"scenario{'s' * (len(scenarios) > 1)} {', '.join(repr(item.name) for item in scenarios)}"):
            self._read_rules()
            self._draw_flowchart(max(last_step, model._horizon))
            if not set(model.with_room(0).flowchart.compartments) <= set(self.flowchart.compartments) or (
                [drift.name for drift in model.drifts] != [drift.name for drift in self.drifts]
            ):
                raise InputError("what a stay uses can only be changed to a formula of parameters and covariates.")
        # Quantities of the draw or of the agent come to depend on the step, but are not followed for that.
        self._followed = {name: self.scope.definitions[name] for name in model.by_step}

    def _read_rules(self) -> None:
        spec, unchanged = self.spec, replace(self.scope, reports=self.reports)
        self.scope, later = self._changed(unchanged, self._in_force), self._changed(unchanged, lambda switch: switch)
        self.moves, self.stays = read_transitions(spec, self.scope)[0], read_transitions(spec, later)[1]
        self.offspring, self.presence = read_offspring(spec, later), read_presence(spec, self.scope)
        self.observations = read_observations(spec, self.scope)
        self.derived = {name: self.scope.definitions[name] for name in spec.derived}
        # A changed drifting quantity wanders on beneath the change, which would otherwise compound at every step.
        self.drifting = read_drifting(spec, self._changed(unchanged, self._in_force, leaving=spec.drifting))

    def _in_force(self, switch: Parameter, lag: int = 0) -> Expr:
        number, change = self._switches[switch]
        during = call(">=", STEP, change.first + lag), call("<=", STEP, change.last + lag)
        return combine("and", [call("==", SWITCH, number), *during])

    def _changed(self, scope: Scope, in_force: Callable[[Parameter], Expr], leaving: Collection[str] = ()) -> Scope:
        """A new value's own names mean what they did before any change. Where two changes apply, the later wins."""
        strict = replace(scope, strict=True)

        def varied(target: str, old: Expr) -> Expr:
            for switch, (_, change) in self._switches.items():
                if change.target == target and target not in leaving:
                    new = strict.resolve(change.value)
                    old = call("if", in_force(switch), _for_some(change, new, old, strict), old)
            return old

        def level(node: Expr) -> Expr | None:
            return varied(node.name, node) if isinstance(node, Parameter) and "[" in node.name else None

        targets = [change.target for _, change in self._switches.values()]
        columns = [name for name in targets if name in self.reports.columns and name not in scope.definitions]
        definitions = {name: varied(name, scope.resolve(Name(name))) for name in columns}
        changed = replace(scope, definitions=definitions)
        for name, old in scope.definitions.items():  # each comes after those that it uses
            source = self.spec.derived.get(name)
            definitions[name] = varied(name, rewrite(old, level) if source is None else changed.resolve(parse(source)))
        return changed

    def _sample(self, expr: Expr) -> np.ndarray:
        """The largest over the worlds, so that tails are cut no shorter than any of them needs."""
        found = [leaf for leaf in find(Parameter, expr) if leaf in self._switches]
        together = [[leaf for leaf in found if self._switches[leaf][0] == self._switches[one][0]] for one in found]
        values = self._sample_with(expr, [])
        for on in (*([leaf] for leaf in found), *together):
            other = self._sample_with(expr, on)
            values = np.fmax(values, other if values.size > 1 else np.fmax.reduce(other, axis=None))
        return values

    def _sample_with(self, expr: Expr, on: list[Parameter]) -> np.ndarray:
        def chosen(node: Expr) -> Expr | None:
            if isinstance(node, Call) and node.function == "if" and node.args[0] in self._switches:
                return rewrite(node.args[1 if node.args[0] in on else 2], chosen)
            return None

        return super()._sample(rewrite(expr, chosen))

    def _draw_flowchart(self, horizon: int) -> None:
        """A stay follows the values at its step of entry, which a compartment's place in its state tells."""
        super()._draw_flowchart(horizon)
        chart = self.flowchart
        kinds = [(item.state, item.present) for item in chart.compartments]

        def timed(arrow: Arrow) -> Arrow:
            lag = arrow.source - kinds.index(kinds[arrow.source]) + 1 if arrow.moves else 0
            switches = {leaf: self._in_force(leaf, lag) for leaf in self._switches}
            return arrow.rewritten(lambda expr: rewrite(expr, switches.get))  # type: ignore[arg-type]

        if any(leaf in self._switches for leaf in find(Parameter, *self.probabilities)):
            self.flowchart = replace(chart, steps=tuple(map(timed, chart.steps)))

    @property
    def by_step(self) -> dict[str, Expr]:
        return self._followed

    def values_in(self, values: np.ndarray, scenario: int) -> np.ndarray:
        """From the original's values."""
        return np.column_stack([values, np.full(len(values), float(scenario))])

    @property
    def steps_early(self) -> int:
        """How long before a change its first draw can be: who takes part in a step is drawn in the one before."""
        return int(self.presence is not None and SWITCH in find(Parameter, self.presence.probability))

    @property
    def unfelt(self) -> list[str]:
        """The scenarios that change nothing which a rule or an observation uses after step 0."""
        felt = set(walk(*self.dynamics))
        return [item.name for number, item in enumerate(self.scenarios, 1) if call("==", SWITCH, number) not in felt]


def _for_some(change: Change, new: Expr, old: Expr, scope: Scope) -> Expr:
    return new if change.condition is None else call("if", scope.condition(change.condition), new, old)
