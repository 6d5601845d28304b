"""Adaptive particle marginal Metropolis-Hastings, with nothing to tune.

Tempering finds the posterior. Pilots there choose the filter and its particles. Several chains then mix
fresh draws from a fitted mixture with random-walk steps, until every quantity has the effective sample
size asked for or the budget is spent. The moves adapt only when the chains have doubled in length.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace
from functools import partial

import numpy as np

from headcount.engine.streams import generator
from headcount.inference.convergence import (
    FEWEST_DRAWS,
    Diagnosis,
    growth_needed,
    is_stuck,
    least_ess,
    longest_stay,
    stuck_warnings,
)
from headcount.inference.fresh_paths import runs_repeat
from headcount.inference.pmmh.chains import Moves, adapt, run_stretch
from headcount.inference.pmmh.trace import Trace, extend
from headcount.inference.sampler import Posterior
from headcount.inference.search import Searcher
from headcount.inference.stalling import Stall, stall_warnings
from headcount.inference.target import Points, Target
from headcount.inference.tempering import Population
from headcount.inference.weights import evidence
from headcount.likelihood.advice import against_noise
from headcount.likelihood.choice import Filter
from headcount.likelihood.tuning import MOST_PARTICLES

WARM_UPS, MOST_RESTARTS = 3, 3


@dataclass(frozen=True)
class State:
    """All that a run needs in order to go on."""

    population: Population
    runs: int
    moves: Moves | None = None
    pilot_variance: float = math.nan
    current: Points | None = None
    trace: Trace | None = None
    tried: tuple[np.ndarray, ...] = ()
    # How many of those were drawn before the warm-up ended.
    first_kept: int = 0
    warm_ups_left: int = 0
    # Stretches run so far, which keys their seeds, and the lengths at which to look and to adapt next.
    stretches: int = 0
    check_at: int = 0
    adapt_at: int = 0
    restarts: int = 0
    diagnoses: dict[str, Diagnosis] = field(default_factory=dict)


class Pmmh(Searcher[State]):
    state_type = State

    def start(self) -> State:
        population = self.begin_search()
        return State(population, population.runs)

    def step(self, state: State) -> State:
        if self.searching(state.population):  # even after sampling, if a larger budget lets a search go on
            population = self.search_on(state.population)
            return State(population, population.runs)
        if state.trace is not None and state.trace.length == state.check_at:
            state = self._plan(state, state.trace)
        return self._begin_chains(state) if state.moves is None else self._sample(state)

    def finished(self, state: State) -> bool:
        looked = state.trace is not None and state.trace.length == state.check_at
        return looked and (self.satisfied(state.population, state.diagnoses) or self._steps_left(state) < 1)

    def result(self, state: State) -> Posterior:
        trace, moves = state.trace, state.moves
        assert trace is not None and moves is not None
        account = {
            "filter": moves.choice.name,
            "particles": moves.choice.particles,
            "loglik_variance": state.pilot_variance,
            "chains": self.settings.chains,
            "draws": trace.length,
            "acceptance": float(trace.accepted.mean()),
            "longest_stay": longest_stay(trace.accepted),
            "collapsed_runs": int((trace.outcomes["collapse"] >= 0).sum()),
            "ess_asked": self.settings.ess,
            "filter_runs": state.runs,
            "budget": self.budget,
        }
        explanation = (
            f"Particle MCMC ran {self.settings.chains} chains of {trace.length:,} draws each, which moved at "
            f"{account['acceptance']:.0%} of their steps. {moves.choice.description}"
        )
        warnings = [
            *self.shortfalls(state.population, state.diagnoses),
            *self._stuck_warnings(state, trace, moves.choice),
            *self.noise_warnings(moves.choice, state.pilot_variance),
            *self.likelihood.describe_outcomes(moves.choice, trace.outcomes),
        ]
        stats = {"log_likelihood_estimate": trace.loglik, "lp": trace.loglik + trace.log_prior}
        # The fresh draws, accepted or not, are an importance sample.
        fresh = np.vstack(state.tried[state.first_kept :])
        return Posterior(
            trace.values, self.satisfied(state.population, state.diagnoses), warnings, account, [explanation],
            stats | {"accepted": trace.accepted}, state.diagnoses, moves.choice, trace.seeds,
            summary=evidence(fresh[:, -2] - fresh[:, -1]),
            seeds_hold=partial(
                runs_repeat, self.likelihood, moves.choice, trace.values, trace.seeds, trace.loglik, self.executor
            ),
        )  # fmt: skip

    def _stuck_warnings(self, state: State, trace: Trace, choice: Filter) -> list[str]:
        _, first, stays = np.unique(trace.seeds, return_index=True, return_counts=True)
        chain, draw = np.unravel_index(first[[stays.argmax()]], trace.seeds.shape)
        held = Points(*(getattr(trace, item.name)[chain, draw] for item in fields(Points)))
        unmixed = (
            f"The likelihood is sound where the chains stayed longest, and they moved at {trace.accepted.mean():.1%} "
            "of their steps. So they lie in separate modes, or along a ridge that their moves do not follow. Raise "
            "--budget and --resume, or give the model firmer priors."
        )
        # The usual estimate is no guide to a few short chains, which are worth no more than their distinct draws.
        stall = Stall(
            min(least_ess(state.diagnoses), len(stays)), state.population, choice, held, trace.outcomes, unmixed
        )
        remedy = against_noise(self.likelihood, choice, compared=self.settings.filter == "auto")
        remedy = remedy or "Raise --budget and --resume."
        return [*stall_warnings(self, stall), *stuck_warnings(trace.accepted, remedy)]

    def _steps_left(self, state: State) -> int:
        return (self.budget - state.runs) // self.settings.chains

    def _begin_chains(self, state: State) -> State:
        points, pilot, runs = self.choose_filter(state.population)
        state = replace(state, tried=state.population.tried, population=replace(state.population, tried=()))
        mixture = self.proposal(state.population, state.tried, points.position, state.stretches)
        moves = Moves(pilot.choice, mixture, state.population.step_scale, cycle=4)
        return self._warm_up(replace(state, runs=state.runs + runs, moves=moves, pilot_variance=pilot.variance), points)

    def _warm_up(self, state: State, candidates: Points) -> State:
        """Start each chain at one of the candidates, with a fresh estimate from the filter now in use."""
        assert state.moves is not None
        chains, target = self.settings.chains, Target(self.likelihood, state.moves.choice)
        position = np.resize(candidates.position, (4 * chains, self.dimension))
        points, _ = target.evaluate(position, generator(self.settings.seed, "start", state.restarts), self.executor)
        current = points.take(np.argsort(~np.isfinite(points.loglik), kind="stable")[:chains])
        length = min(
            max(80 * self.dimension // chains, 25), max(self._steps_left(state) // (4 * WARM_UPS), FEWEST_DRAWS)
        )
        return replace(
            state,
            runs=state.runs + len(points),
            current=current,
            trace=None,
            warm_ups_left=WARM_UPS,
            check_at=length,
            diagnoses={},
        )

    def _sample(self, state: State) -> State:
        assert state.moves is not None and state.current is not None
        settings, done = self.settings, state.trace.length if state.trace else 0
        length = min(state.check_at - done, 8 * self.likelihood.runs_per_task(state.moves.choice))
        tasks = [
            (state.moves, state.current.take([chain]), length, settings.seed, (state.stretches, chain))
            for chain in range(settings.chains)
        ]
        stretches = self.executor.map(run_stretch, self.likelihood, tasks)
        trace = extend(state.trace, stretches)
        current = Points.join([stretch.draws.take([-1]) for stretch in stretches])
        runs = state.runs + length * settings.chains
        tried = (*state.tried, *(stretch.tried for stretch in stretches))
        state = replace(state, tried=tried, trace=trace, current=current, runs=runs, stretches=state.stretches + 1)
        if trace.length == state.check_at and state.warm_ups_left:
            state = self._end_warm_up(state, trace)
        elif trace.length == state.check_at:
            state = replace(state, diagnoses=self.diagnose(trace.values, trace.accepted))
        self._report(state)
        return state

    def _adapted(self, state: State, trace: Trace) -> Moves:
        assert state.moves is not None
        visited = np.vstack([*trace.position, state.population.points.position])
        mixture = self.proposal(state.population, state.tried, visited, state.stretches)
        recent = slice(trace.length // 2, None)
        return adapt(state.moves, mixture, trace.accepted[:, recent], trace.walked[:, recent])

    def _end_warm_up(self, state: State, trace: Trace) -> State:
        state = replace(state, moves=self._adapted(state, trace), trace=None, warm_ups_left=state.warm_ups_left - 1)
        if state.warm_ups_left:
            return state
        first = max(
            min(max(math.ceil(self.settings.ess / self.settings.chains), trace.length), self._steps_left(state)),
            FEWEST_DRAWS,
        )
        return replace(state, check_at=first, adapt_at=first, first_kept=len(state.tried))

    def _plan(self, state: State, trace: Trace) -> State:
        """After a look at the chains that found them wanting."""
        assert state.moves is not None and state.current is not None
        if self._should_restart(state, trace):
            choice = Filter(state.moves.choice.name, min(3 * state.moves.choice.particles, MOST_PARTICLES))
            moves = replace(self._adapted(state, trace), choice=choice)
            variance = state.pilot_variance * state.moves.choice.particles / choice.particles
            return self._warm_up(
                replace(state, moves=moves, restarts=state.restarts + 1, pilot_variance=variance), state.current
            )
        if trace.length >= state.adapt_at:
            state = replace(state, moves=self._adapted(state, trace), adapt_at=2 * trace.length)
        more = math.ceil((growth_needed(state.diagnoses, self.settings.ess) - 1) * trace.length)
        return replace(state, check_at=trace.length + min(more, self._steps_left(state)))

    def _should_restart(self, state: State, trace: Trace) -> bool:
        can = (
            not self.settings.particles
            and state.pilot_variance > 0
            and state.restarts < MOST_RESTARTS
            and self._steps_left(state) > 2 * trace.length
        )
        return can and is_stuck(trace.accepted)

    def _report(self, state: State) -> None:
        length = state.trace.length if state.trace else 0
        if state.warm_ups_left:
            self.progress("Warming up", 1 - (state.warm_ups_left - length / state.check_at) / WARM_UPS, "")
            return
        ess = least_ess(state.diagnoses)
        account = f"{length * self.settings.chains:,} draws" + (f", effective sample size {ess:,.0f}" if ess else "")
        self.progress("Sampling", min(ess / self.settings.ess, 1.0), account)
