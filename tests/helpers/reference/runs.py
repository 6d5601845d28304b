"""Simulations and likelihoods."""

import numpy as np

from reference.chance import Enumeration, Sampling
from reference.distributions import TooLarge, distribution
from reference.rules import start, step
from reference.scope import Scope, in_state
from reference.worlds import ranks

quietly = np.errstate(all="ignore")  # both branches of a conditional expression are evaluated


class Invalid(Exception):
    """Some agent faced an impossible probability, or the like."""


def _steps(model, number, last_step, chance):
    worlds = start(model, number, last_step, chance)
    yield 0, worlds
    for t in range(1, last_step + 1):
        step(worlds, t, chance)
        yield t, worlds


@quietly
def simulate(model, steps, runs, rng, most_agents=np.inf):
    """[run, step] for each state, drifting quantity, derived quantity and observation."""
    seen = []
    for t, worlds in _steps(model, runs, steps, Sampling(rng)):
        if not worlds.weight.all():
            raise Invalid(f"at step {t}")
        if len(worlds.agents.world) > most_agents * runs:
            raise TooLarge
        now = {state: worlds.total(in_state(worlds, state)) for state in model.states} | worlds.drifts
        now |= {name: _derived(worlds, t, name) for name in model.derived}
        for name, source in model.observations.items():
            report = distribution(source, Scope(worlds, t, observation=name))
            now[name] = report.mean() if name in model.reports.only_weights else report.draw(rng)
        seen.append(now)
    return {name: np.stack([np.broadcast_to(now[name], runs) for now in seen], axis=1) for name in seen[0]}


def _derived(worlds, t, name):
    """Averaged over the agents, if it differs among them."""
    if not worlds.model.differs_among_agents(name):
        return Scope(worlds, t).value(name)
    everyone = np.arange(len(worlds.agents.world))
    return worlds.total(Scope(worlds, t, everyone).value(name)) / worlds.total(None)


def _weigh(worlds, t):
    for name, source in worlds.model.observations.items():
        if (report := worlds.model.reports.known(name).get(t)) is not None:
            worlds.weight *= np.nan_to_num(distribution(source, Scope(worlds, t, observation=name)).density(report))


@quietly
def enumerate_loglik(model, most_worlds=200_000):
    """The forward recursion over the agents' joint states."""
    for t, worlds in _steps(model, 1, model.reports.last_step, Enumeration(most_worlds)):
        _weigh(worlds, t)
        if not worlds.weight.any():
            return -np.inf
        worlds.keep(np.flatnonzero(worlds.weight))
        _merge(worlds, t)
    return float(np.log(worlds.weight.sum()))


def _merge(worlds, t):
    """Worlds with the same future become one."""
    model, agents, entries = worlds.model, worlds.agents, worlds.entries
    states = len(model.states) + 1
    kinds = ((agents.row * states + agents.state) * states + agents.bound + 1) * (worlds.last_step + 3) + agents.due + 1
    roll = np.full((len(worlds), int(worlds.total(None).max())), -1.0)
    roll[agents.world, ranks(agents.world)] = kinds
    remembered = [*worlds.drifts.values(), *(entries[key].sum(axis=1) for key in model.ever)]
    remembered += [entries[key][:, t] for key in model.just_entered]
    for name, keys in model.reported.items():
        starts = {model.reports.since(name, later) for later in model.reports.known(name) if later > t}
        remembered += [entries[key][:, since + 1 :].sum(axis=1) for key in keys for since in starts if since < t]
    table = np.column_stack([np.sort(roll, axis=1), *remembered, np.zeros(len(worlds))]).copy(order="C")
    _, first, same = np.unique(table.view(f"V{table[0].nbytes}").ravel(), return_index=True, return_inverse=True)
    weight = np.bincount(same, worlds.weight)
    worlds.keep(first)
    worlds.weight = weight


@quietly
def sample_loglik(model, particles, runs, rng):
    """[run]: the logs of independent unbiased estimates, from bootstrap filters that resample at every step."""
    logs = np.zeros(runs)
    for t, worlds in _steps(model, runs * particles, model.reports.last_step, Sampling(rng)):
        _weigh(worlds, t)
        weights = worlds.weight.reshape(runs, particles)
        logs += np.log(weights.mean(axis=1))
        weights = np.where(weights.any(axis=1, keepdims=True), weights, 1.0)
        copies = rng.multinomial(particles, weights / weights.sum(axis=1, keepdims=True))
        worlds.keep(np.repeat(np.arange(len(worlds)), copies.ravel()))
        worlds.weight[:] = 1
    return logs
