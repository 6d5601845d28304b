"""What a model does: "One step", "Sections" and "Stays" of docs/model-file.md."""

import numpy as np

from reference.distributions import Stay, Table, distribution, rounded
from reference.scope import Scope, in_state
from reference.worlds import NOWHERE, Worlds

# Probabilities that sum to 1 may pass it by this much.
ROUNDING = 1e-9


def start(model, number, last_step, chance):
    """Step 0 of so many worlds."""
    worlds = Worlds(model, number, last_step)
    _draw_parameters(worlds, chance)
    _drift(worlds, 0, "initial", chance)
    for state, entry in model.initial.items():
        if "count" in entry:
            _place_count(worlds, model.states.index(state), entry["count"], chance)
    _place_by_probability(worlds, chance)
    _arrive(worlds, 0)
    _begin_stays(worlds, 0, chance)
    return worlds


def step(worlds, t, chance):
    _drift(worlds, t, "next", chance)
    _attend(worlds, t, chance)
    _move(worlds, t, chance)
    _breed(worlds, t, chance)
    _begin_stays(worlds, t, chance)
    _arrive(worlds, t)


def _draw_parameters(worlds, chance):
    model = worlds.model
    for name, entry in model.parameters.items():
        levels = model.levels(name)[0]
        worlds.parameters[name] = np.zeros((len(worlds), len(levels)))
        for index, level in enumerate(levels):
            prior = model.fixed.get(level, model.fixed.get(name, entry["prior"]))
            drawn = chance.for_worlds(worlds, distribution(prior, Scope(worlds, 0)))
            worlds.parameters[name][:, index] = drawn


def _drift(worlds, t, key, chance):
    """All move at once, on the old values."""
    for name, entry in worlds.model.drifting.items():
        worlds.scratch[name] = chance.for_worlds(worlds, distribution(entry[key], Scope(worlds, t)))
    worlds.drifts = {name: worlds.scratch.pop(name) for name in worlds.model.drifting}


def _place_count(worlds, state, number, chance):
    agents = worlds.agents
    wanted = chance.for_worlds(worlds, distribution(number, Scope(worlds, 0))).astype(int)
    if worlds.model.unbounded:
        worlds.add(np.repeat(np.arange(len(worlds)), wanted), np.zeros(wanted.sum(), int), state)
        return
    # Each free agent in turn is taken with chance (still wanted) / (still free), which makes all sets equally likely.
    size, scratch = worlds.model.sizes.sum(), worlds.scratch
    scratch["wanted"], scratch["free"] = wanted, worlds.total(agents.next == 0)
    _rule_out(worlds, np.flatnonzero(wanted > scratch["free"]))
    for agent in range(size):
        who = agent + size * np.flatnonzero(agents.next[agent::size] == 0)
        if len(who):
            share = np.minimum(scratch["wanted"] / scratch["free"], 1)[agents.world[who]]
            who, taken = chance.for_agents(worlds, who, Table(len(who), [1 - share, share]))
            agents.next[who] = taken * state
            scratch["wanted"][agents.world[who]] -= taken
            scratch["free"][agents.world[who]] -= 1
    scratch.clear()


def _place_by_probability(worlds, chance):
    model, who = worlds.model, np.flatnonzero(worlds.agents.next == 0)
    entries = {state: entry["probability"] for state, entry in model.initial.items() if "probability" in entry}
    if entries and len(who):
        probabilities = [Scope(worlds, 0, who).value(formula) for formula in entries.values()]
        who, target = _one_or_none(worlds, who, probabilities, map(model.states.index, entries), chance)
        worlds.agents.next[who] = target


def _attend(worlds, t, chance):
    who = np.arange(len(worlds.agents.world))
    if worlds.model.present is not None and len(who):
        probability = Scope(worlds, t, who).value(worlds.model.present)
        worlds.agents.present[:] = False
        who, _ = _one_or_none(worlds, who, [probability], [1], chance)
        worlds.agents.present[who] = True


def _move(worlds, t, chance):
    agents = worlds.agents
    agents.entering = agents.due == t
    agents.next = np.where(agents.entering, agents.bound, agents.state)
    for source, rules in _by_source(worlds.model.exits).items():
        who = np.flatnonzero(agents.state == source)
        if not len(who):
            continue
        scope = Scope(worlds, t, who, leaving=source)
        if "rate" in rules[0].keys:
            rates = [scope.value(rule.keys["rate"]) for rule in rules]
            total = sum(rates)
            leaves = 1 - np.exp(-total * worlds.model.reports.step)
            probabilities = [np.where(total == 0, rate, leaves * rate / total) for rate in rates]
        else:
            probabilities = [scope.value(rule.keys["probability"]) for rule in rules]
        # This wins over a stay that ends now.
        who, target = _one_or_none(worlds, who, probabilities, [rule.target for rule in rules], chance)
        agents.next[who], agents.entering[who] = target, True


def _breed(worlds, t, chance):
    agents = worlds.agents
    for index, rule in enumerate(worlds.model.offspring):
        who = np.flatnonzero(agents.state == rule.source)
        if len(who):
            probability = Scope(worlds, t, who, leaving=rule.source).value(rule.keys.get("probability", 1))
            who, _ = _one_or_none(worlds, who, [probability], [1], chance)
        if len(who):
            number = distribution(rule.keys.get("number", 1), Scope(worlds, t, who, leaving=rule.source), rounded)
            who, litter = chance.for_agents(worlds, who, number)
            _rule_out(worlds, agents.world[who][litter < 0])
            agents.litters[who, index] = np.maximum(litter, 0)
    for index, rule in enumerate(worlds.model.offspring):
        litters = agents.litters[:, index]
        worlds.add(np.repeat(agents.world, litters), np.repeat(agents.row, litters), rule.target)
    agents.litters[:] = 0


def _begin_stays(worlds, t, chance):
    """Those who enter a state choose a branch, and then its length."""
    agents = worlds.agents
    agents.bound[agents.entering] = agents.due[agents.entering] = NOWHERE
    for source, rules in _by_source(worlds.model.stays).items():
        who = np.flatnonzero(agents.entering & (agents.next == source))
        if not len(who) or t == worlds.last_step:
            continue
        scope = Scope(worlds, t, who, leaving=source)
        branches = Table(len(who), [scope.value(rule.keys.get("chance", 1)) for rule in rules])
        who, branch = chance.for_agents(worlds, who, branches)
        # Until its length is known, `due` holds the branch, as a step that never comes.
        agents.due[who] = NOWHERE - 1 - branch
        for index, rule in enumerate(rules):
            who = np.flatnonzero(agents.due == NOWHERE - 1 - index)
            if len(who):
                length = distribution(rule.keys["after"], Scope(worlds, t, who, leaving=source))
                who, steps = chance.for_agents(worlds, who, Stay(length, worlds.last_step - t))
                agents.bound[who], agents.due[who] = rule.target, t + steps


def _arrive(worlds, t):
    agents = worlds.agents
    worlds.step, agents.state, agents.present[:] = t, agents.next.copy(), True
    for (state, condition), entries in worlds.entries.items():
        entries[:, t] = worlds.total(agents.entering & in_state(worlds, state, condition))


def _one_or_none(worlds, who, probabilities, values, chance):
    """Each agent takes one of the values, or none. Returns those who took one, and theirs."""
    sound = (np.min(probabilities, axis=0) >= 0) & (sum(probabilities) <= 1 + ROUNDING)
    _rule_out(worlds, worlds.agents.world[who][~sound])
    probabilities = [np.where(sound, probability, 0) for probability in probabilities]
    choice = Table(len(who), [*probabilities, 1 - sum(probabilities)], [*values, NOWHERE])
    who, value = chance.for_agents(worlds, who, choice)
    return who[value != NOWHERE], value[value != NOWHERE]


def _rule_out(worlds, numbers):
    """In these worlds the model made no sense. That is an error in a simulation, and gives no weight in a filter."""
    worlds.weight[numbers] = 0


def _by_source(rules):
    return {rule.source: [other for other in rules if other.source == rule.source] for rule in rules}
