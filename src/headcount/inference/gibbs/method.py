"""Particle Gibbs: each chain draws a hidden path given its parameters, and parameters given that path, in turn.

A path can pin the parameters down far more than the data do, and then the chains crawl. They start at separate
points of the posterior, so that the diagnostics show it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from headcount.engine.streams import generator, run_seeds
from headcount.engine.system import OUTGROWN
from headcount.errors import InputError, RunError
from headcount.inference.convergence import FEWEST_DRAWS, Diagnosis, growth_needed, least_ess
from headcount.inference.fresh_paths import precise_filter, surviving_runs
from headcount.inference.gibbs.updates import Updates, plan_updates, update
from headcount.inference.sampler import Posterior
from headcount.inference.search import Searcher
from headcount.inference.tempering import Population
from headcount.likelihood.choice import Filter
from headcount.likelihood.particle.conditional.path_chain import OutgrownError, PathChain
from headcount.likelihood.tuning import tune
from headcount.model import Model

PROPOSALS, WARM_UP, SWEEPS_PER_DRAW = ("guided", "bootstrap"), 50, 250
# Chains step together in one task if it can hold this many filter runs, since Python's share then matters most.
TOGETHER = 16
# The stored draws are halved, by thinning, when there are more than this many for each effective one asked for.
DRAWS_PER_EFFECTIVE = 8
SELDOM_RENEWED = 0.05


@dataclass(frozen=True)
class Chains:
    """Where they stand; and since the warm-up, `draws[chain, draw, parameter]` and `renewals[chain, step]`."""

    position: np.ndarray
    paths: np.ndarray
    draws: np.ndarray
    renewals: np.ndarray


@dataclass(frozen=True)
class State:
    population: Population
    runs: int
    choice: Filter | None = None
    updates: Updates | None = None
    chains: Chains | None = None
    # Each chain's sweeps since the warm-up, how many of them make a draw, and when to look at the draws next.
    sweeps: int = -WARM_UP
    thinning: int = 1
    check_at: int = 0
    diagnoses: dict[str, Diagnosis] = field(default_factory=dict)
    # That of the model whose flows the paths are. None for paths in another layout, which are drawn again.
    room: int | None = None


class Gibbs(Searcher[State]):
    state_type = State
    defaults = {"ancestor_sampling": True}  # noqa: RUF012

    @cached_property
    def _path_chains(self) -> dict[int, PathChain]:
        return {}

    def _path_chain(self, state: State) -> PathChain:
        assert isinstance(self.model, Model)
        if (room := state.room or 0) not in self._path_chains:
            self._path_chains[room] = PathChain(self.model.with_room(room), self.options["ancestor_sampling"])
        return self._path_chains[room]

    @property
    def budget(self) -> int:
        return self.settings.budget or max(SWEEPS_PER_DRAW * self.settings.ess, super().budget)

    def start(self) -> State:
        model = self.model
        if not isinstance(model, Model) or not model.data.whole_population or model.drifts or not self.dimension:
            raise InputError(
                f"{self.model.name}: gibbs needs a model file of counts, with a free parameter and nothing drifting. "
                "Leave out --method."
            )
        if self.settings.filter not in ("auto", *PROPOSALS):
            raise InputError("gibbs runs on the guided or the bootstrap filter. Use one of them, or --method pmmh.")
        if self.settings.particles == 1:
            raise InputError("gibbs keeps one particle on the last path, so it needs 2 or more. Raise --particles.")
        population = self.begin_search()
        return State(population, population.runs)

    def step(self, state: State) -> State:
        if state.chains is None and self.searching(state.population):
            population = self.search_on(state.population)
            return replace(state, population=replace(population, tried=()), runs=population.runs)
        try:
            if state.chains is None or (state.room is None and self._has_tables):
                return self._begin_chains(State(state.population, state.runs, room=state.room or 0))
            return self._sweep(self._plan(state) if state.sweeps == state.check_at else state)
        except OutgrownError:
            return State(state.population, state.runs, room=(state.room or 0) + 1)

    @property
    def _has_tables(self) -> bool:
        return isinstance(self.model, Model) and bool(self.model.offspring or self.model.stays)

    def finished(self, state: State) -> bool:
        looked = bool(state.diagnoses) and state.sweeps == state.check_at
        return looked and (self.satisfied(state.population, state.diagnoses) or self._sweeps_left(state) < 1)

    def _sweeps_left(self, state: State) -> int:
        return (self.budget - state.runs) // self.settings.chains

    def _begin_chains(self, state: State) -> State:
        settings, likelihood, rng = (
            self.settings,
            self._path_chain(state).likelihood,
            generator(self.settings.seed, "start"),
        )
        points = state.population.points.take(rng.permutation(len(state.population.points)))
        self.progress("Choosing the filter", 0.0, "")
        names = PROPOSALS if settings.filter == "auto" else [settings.filter]
        pilot, runs = tune(likelihood, names, settings.particles, points.values, settings.seed, self.executor)
        choice = pilot.choice
        points = points.take(np.arange(4 * settings.chains) % len(points))
        starter = Filter("guided", max(choice.particles, 64) if choice.name == "guided" else 64)
        if choice.name == "bootstrap" and "guided" in state.population.failed:
            starter = Filter("bootstrap", max(choice.particles, 64))
        estimates, paths = likelihood.flows(starter, points.values, run_seeds(rng, len(points)))
        if (estimates.outcomes["fault_mark"] == OUTGROWN).any():
            raise OutgrownError
        if not np.isfinite(estimates.loglik).any():
            raise RunError(f"{self.model.name}: no hidden path was found to start from. Use --method pmmh.")
        chosen = np.resize(np.flatnonzero(np.isfinite(estimates.loglik)), settings.chains)
        position, paths = points.position[chosen], paths[chosen]
        score = partial(self._path_chain(state).score, choice, paths=paths)
        chains = Chains(position, paths, np.zeros((len(paths), 0, self.dimension)), np.zeros(paths.shape[:2]))
        return replace(
            state, choice=choice, chains=chains, runs=state.runs + len(points) + runs,
            updates=plan_updates(score, position, state.population.points.position),
        )  # fmt: skip

    def _plan(self, state: State) -> State:
        growth = growth_needed(state.diagnoses, self.settings.ess)
        more = max(math.ceil((growth - 1) * state.sweeps), self.settings.ess // self.settings.chains)
        return replace(state, check_at=max(state.sweeps + min(more, self._sweeps_left(state)), 2 * FEWEST_DRAWS))

    def _sweep(self, state: State) -> State:
        assert state.choice is not None and state.chains is not None and state.updates is not None
        settings, before, room = (
            self.settings,
            state.chains,
            self._path_chain(state).likelihood.runs_per_task(state.choice),
        )
        length = min(state.check_at - state.sweeps, 3 * room)
        groups = np.array_split(np.arange(settings.chains), 1 if room >= TOGETHER else settings.chains)
        plan = (state.choice, state.updates, length, settings.seed)
        tasks = [(*plan, (state.runs, rows[0]), before.position[rows], before.paths[rows]) for rows in groups]
        parts = self.executor.map(_run_sweeps, self._path_chain(state), tasks)
        position, paths, visited, renewals = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        numbers, thinning = state.sweeps + np.arange(length), state.thinning
        draws = np.concatenate([before.draws, visited[:, (numbers >= 0) & (numbers % thinning == 0)]], axis=1)
        if draws.shape[1] > max(DRAWS_PER_EFFECTIVE * settings.ess // settings.chains, 8 * FEWEST_DRAWS):
            draws, thinning = draws[:, ::2], 2 * thinning
        chains = Chains(position, paths, draws, before.renewals + renewals * (state.sweeps >= 0))
        runs, sweeps = state.runs + length * settings.chains, state.sweeps + length
        state = replace(state, chains=chains, thinning=thinning, sweeps=sweeps, runs=runs)
        if 0 < sweeps == state.check_at:
            state = replace(state, diagnoses=self.diagnose(self._values(draws), np.ones(draws.shape[:2], bool)))
        ess = least_ess(state.diagnoses)
        account = f"{max(sweeps, 0) * settings.chains:,} sweeps, effective sample size {ess:,.0f}"
        self.progress("Sampling", min(ess / settings.ess, 1.0), account)
        return state

    def _values(self, draws: np.ndarray) -> np.ndarray:
        return self.model.parameters.constrain(draws.reshape(-1, self.dimension))[0].reshape(*draws.shape[:2], -1)

    def result(self, state: State) -> Posterior:
        assert state.choice is not None and state.chains is not None and state.updates is not None
        values, free = self._values(state.chains.draws), self.model.parameters.free
        renewed = state.chains.renewals.mean(axis=0) / state.sweeps
        conjugates = {free[item.column]: item.family for item in state.updates.conjugates}
        choice, seeds = self._fresh_paths(state, values)
        account = {
            "filter": state.choice.name, "particles": state.choice.particles, **self.options, "conjugate": conjugates,
            "chains": self.settings.chains, "sweeps": state.sweeps, "thinning": state.thinning,
            "draws": values.shape[1], "path_renewal": renewed.round(4).tolist(), "ess_asked": self.settings.ess,
            "filter_runs": state.runs, "budget": self.budget,
        }  # fmt: skip
        manner = "with" if self.options["ancestor_sampling"] else "without"
        exact = "".join(f" {name} was drawn from its {family} conditional." for name, family in conjugates.items())
        explanation = [
            f"Particle Gibbs ran {self.settings.chains} chains of {state.sweeps:,} sweeps each, on the "
            f"{state.choice.name} filter with {state.choice.particles:,} particles, {manner} ancestor sampling.{exact}",
            f"The hidden states shown are drawn afresh for each draw, by the {choice.name} filter with "
            f"{choice.particles:,} particles. They are approximate in so far as that number is finite.",
        ]
        converged = self.satisfied(state.population, state.diagnoses)
        warnings = self.shortfalls(state.population, state.diagnoses, "use --method smc, ")
        warnings += [] if converged else [self._why_unmixed(renewed)]
        return Posterior(values, converged, warnings, account, explanation, {}, state.diagnoses, choice, seeds)

    def _why_unmixed(self, renewed: np.ndarray) -> str:
        """`renewed[step]` is the share of sweeps that changed the path by then."""
        if (stale := np.flatnonzero(renewed < SELDOM_RENEWED)).size > 1:
            remedy = "more particles" if self.options["ancestor_sampling"] else "ancestor sampling, more particles,"
            return (
                f"Particle Gibbs has not mixed: its hidden path up to {self.model.clock.label(int(stale[-1]))} changed "
                f"in only {renewed[stale[-1]]:.1%} of the sweeps. Use {remedy} or --method smc."
            )
        return (
            "Particle Gibbs has not mixed: the hidden paths change freely, but each path holds the parameters close "
            "to where they were. More particles will not help. Use --method smc or pmmh."
        )

    def _fresh_paths(self, state: State, values: np.ndarray) -> tuple[Filter, np.ndarray]:
        """A precise filter, and for each draw the seed of a run of it that does not collapse."""
        seed, flat = self.settings.seed, np.concatenate(values)
        choice = precise_filter(self.likelihood, flat, seed, self.executor)
        seeds, lost = surviving_runs(self.likelihood, choice, flat, seed, self.executor, self.progress)
        if len(lost):
            raise RunError(self.likelihood.describe_collapse(choice, flat[lost[0]], seeds[lost[0]]))
        return choice, seeds.reshape(values.shape[:2])


def _run_sweeps(
    chain: PathChain, task: tuple[Filter, Updates, int, int, tuple[int, int], np.ndarray, np.ndarray]
) -> tuple[np.ndarray, ...]:
    """Some chains' last positions and paths, all their positions, and how often each path changed by each step."""
    choice, updates, length, seed, key, position, paths = task
    rng, visited, renewals = generator(seed, "sweeps", *map(int, key)), [], np.zeros(paths.shape[:2])
    for _ in range(length):
        values = chain.model.parameters.constrain(position)[0]
        earlier, paths = paths, chain.renew(choice, values, run_seeds(rng, len(values)), paths)
        renewals += np.logical_or.accumulate((paths != earlier).any(axis=2), axis=1)
        position = update(partial(chain.score, choice, paths=paths), position, updates, rng)
        visited.append(position)
    return position, paths, np.stack(visited, axis=1), renewals
