"""Particle Gibbs (Andrieu, Doucet and Holenstein, 2010), with ancestor sampling (Lindsten, Jordan and Schön, 2014).

A sweep of a chain with parameters z and hidden path x, given the data y, is

    x' ~ a conditional particle filter at z that keeps x,    z' ~ a move that leaves p(z | x', y) invariant

Positions are [chain, free parameter], and paths [chain, step, edge]. A path can pin the parameters down far more than
the data do, and then the chains crawl. They start at separate points of the posterior, so that the diagnostics show it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from headcount.engine.streams import generator, run_seeds
from headcount.engine.system import OUTGROWN
from headcount.errors import InputError, RunError
from headcount.inference.convergence import FEWEST_DRAWS, diagnose_quantities, least_ess
from headcount.inference.fresh_paths import precise_filter, surviving_runs
from headcount.inference.gibbs.updates import Updates, plan_updates, update
from headcount.inference.sampler import Posterior
from headcount.inference.search import TemperedSampler, TemperedState
from headcount.likelihood.choice import Filter
from headcount.likelihood.particle.conditional.path_chain import OutgrownError, PathChain
from headcount.likelihood.tuning import Pilot, tune
from headcount.model import Model

# The chains start in the posterior, so the warm-up only lets each path settle. It and the default budget, in sweeps for
# each effective draw, are judgements: a larger one waits longer for chains that may never mix.
PROPOSALS, WARM_UP, SWEEPS_PER_DRAW = ("guided", "bootstrap"), 50, 250
# Chains step together in one task if it can hold this many filter runs, since Python's share then matters most.
TOGETHER = 16
# The stored draws are halved, by thinning, when there are more than this many for each effective one asked for.
# A judgement, which trades memory against the little that thinning loses.
DRAWS_PER_EFFECTIVE = 8
# This decides only which cause a warning names.
SELDOM_RENEWED = 0.05


@dataclass(frozen=True)
class Chains:
    """Where they stand; and since the warm-up, `draws[chain, draw, parameter]` and `renewals[chain, step]`."""

    position: np.ndarray
    paths: np.ndarray
    draws: np.ndarray
    renewals: np.ndarray


@dataclass(frozen=True)
class GibbsState(TemperedState):
    updates: Updates | None = None
    chains: Chains | None = None
    # Each chain's sweeps since the warm-up, how many of them make a draw, and when to look at the draws next.
    sweeps: int = -WARM_UP
    thinning: int = 1
    check_at: int = 0
    # That of the model whose flows the paths are. None for paths in another layout, which are drawn again.
    room: int | None = None


class Gibbs(TemperedSampler[GibbsState]):
    state_type = GibbsState
    defaults = {"ancestor_sampling": True}  # noqa: RUF012

    @cached_property
    def _path_chains(self) -> dict[int, PathChain]:
        return {}

    def _path_chain(self, state: GibbsState) -> PathChain:
        assert isinstance(self.model, Model)
        if (room := state.room or 0) not in self._path_chains:
            self._path_chains[room] = PathChain(self.model.with_room(room), self.options["ancestor_sampling"])
        return self._path_chains[room]

    @property
    def budget(self) -> int:
        return self.settings.budget or max(SWEEPS_PER_DRAW * self.settings.ess, super().budget)

    def start(self) -> GibbsState:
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
        return super().start()

    def run_pilots(self, state: GibbsState, values: np.ndarray) -> tuple[Pilot, int]:
        """Only the filters that have a conditional form, as the chains will run them."""
        self.progress("Choosing the filter", 0.0, "")
        settings, likelihood = self.settings, self._path_chain(state).likelihood
        names = PROPOSALS if settings.filter == "auto" else [settings.filter]
        return tune(likelihood, names, settings.particles, values, settings.seed, self.executor)

    def advance(self, state: GibbsState) -> GibbsState:
        afresh = GibbsState(state.tempered, state.runs, state.tuned, state.pilot_variance, room=state.room or 0)
        try:
            if state.chains is None or (state.room is None and self._has_tables):
                return self._begin_chains(afresh)
            return self._sweep(self._plan(state) if state.sweeps == state.check_at else state)
        except OutgrownError:
            return replace(afresh, room=(state.room or 0) + 1)

    @property
    def _has_tables(self) -> bool:
        return isinstance(self.model, Model) and bool(self.model.offspring or self.model.stays)

    def finished(self, state: GibbsState) -> bool:
        looked = bool(state.diagnoses) and state.sweeps == state.check_at
        return looked and (self.satisfied(state) or self.steps_left(state) < 1)

    def _begin_chains(self, state: GibbsState) -> GibbsState:
        settings, chain, choice = self.settings, self._path_chain(state), state.choice
        rng = generator(settings.seed, "start")
        points = state.tempered.points.take(rng.permutation(len(state.tempered.points)))
        points = points.take(np.arange(4 * settings.chains) % len(points))
        starter = Filter("guided", max(choice.particles, 64) if choice.name == "guided" else 64)
        if choice.name == "bootstrap" and "guided" in state.tempered.failed:
            starter = Filter("bootstrap", max(choice.particles, 64))
        estimates, paths = chain.likelihood.flows(starter, points.values, run_seeds(rng, len(points)))
        if (estimates.outcomes["fault_mark"] == OUTGROWN).any():
            raise OutgrownError
        if not np.isfinite(estimates.loglik).any():
            raise RunError(f"{self.model.name}: no hidden path was found to start from. Use --method pmmh.")
        chosen = np.resize(np.flatnonzero(np.isfinite(estimates.loglik)), settings.chains)
        position, paths = points.position[chosen], paths[chosen]
        updates = plan_updates(partial(chain.score, choice, paths=paths), position, state.tempered.points.position)
        chains = Chains(position, paths, np.zeros((len(paths), 0, self.dimension)), np.zeros(paths.shape[:2]))
        return replace(state, chains=chains, updates=updates, runs=state.runs + len(points))

    def _plan(self, state: GibbsState) -> GibbsState:
        check_at = self.next_check(state, state.sweeps, least=self.settings.ess // self.settings.chains)
        return replace(state, check_at=max(check_at, 2 * FEWEST_DRAWS))

    def _sweep(self, state: GibbsState) -> GibbsState:
        assert state.chains is not None and state.updates is not None
        settings, before, chain = self.settings, state.chains, self._path_chain(state)
        per_task = chain.likelihood.runs_per_task(state.choice)
        length = min(state.check_at - state.sweeps, 3 * per_task)
        groups = np.array_split(np.arange(settings.chains), 1 if per_task >= TOGETHER else settings.chains)
        plan = (state.choice, state.updates, length, settings.seed)
        tasks = [(*plan, (state.runs, rows[0]), before.position[rows], before.paths[rows]) for rows in groups]
        parts = self.executor.map(_run_sweeps, chain, tasks)
        position, paths, visited, renewals = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        numbers, thinning = state.sweeps + np.arange(length), state.thinning
        draws = np.concatenate([before.draws, visited[:, (numbers >= 0) & (numbers % thinning == 0)]], axis=1)
        if draws.shape[1] > max(DRAWS_PER_EFFECTIVE * settings.ess // settings.chains, 8 * FEWEST_DRAWS):
            draws, thinning = draws[:, ::2], 2 * thinning
        chains = Chains(position, paths, draws, before.renewals + renewals * (state.sweeps >= 0))
        runs, sweeps = state.runs + length * settings.chains, state.sweeps + length
        state = replace(state, chains=chains, thinning=thinning, sweeps=sweeps, runs=runs)
        if 0 < sweeps == state.check_at:
            state = replace(state, diagnoses=diagnose_quantities(self.model, self._values(draws)))
        self.report_sampling(f"{max(sweeps, 0) * settings.chains:,} sweeps", least_ess(state.diagnoses))
        return state

    def _values(self, draws: np.ndarray) -> np.ndarray:
        return self.model.parameters.constrain(draws.reshape(-1, self.dimension))[0].reshape(*draws.shape[:2], -1)

    def result(self, state: GibbsState) -> Posterior:
        assert state.chains is not None and state.updates is not None
        values, free = self._values(state.chains.draws), self.model.parameters.free
        renewed = state.chains.renewals.mean(axis=0) / state.sweeps
        conjugates = {free[item.column]: item.family for item in state.updates.conjugates}
        choice, seeds = self._fresh_paths(values)
        account = self.account(state) | self.options | {
            "conjugate": conjugates, "chains": self.settings.chains, "sweeps": state.sweeps, "thinning": state.thinning,
            "draws": values.shape[1], "path_renewal": renewed.round(4).tolist(), "ess_asked": self.settings.ess,
            "budget": self.budget,
        }  # fmt: skip
        manner = "with" if self.options["ancestor_sampling"] else "without"
        exact = "".join(f" {name} was drawn from its {family} conditional." for name, family in conjugates.items())
        explanation = [
            f"Particle Gibbs ran {self.settings.chains} chains of {state.sweeps:,} sweeps each, on the "
            f"{state.choice.name} filter with {state.choice.particles:,} particles, {manner} ancestor sampling.{exact}",
            f"The hidden states shown are drawn afresh for each draw, by the {choice.name} filter with "
            f"{choice.particles:,} particles. They are approximate in so far as that number is finite.",
        ]
        converged = self.satisfied(state)
        warnings = self.shortfalls(state, "use --method smc, ")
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

    def _fresh_paths(self, values: np.ndarray) -> tuple[Filter, np.ndarray]:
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
