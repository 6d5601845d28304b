"""Adaptive particle marginal Metropolis-Hastings, with nothing to tune.

Tempering finds the posterior. Pilots there choose the filter and its particles. Several chains then mix
fresh draws from a fitted mixture with random-walk steps, until every quantity has the effective sample
size asked for or the budget is spent. The moves adapt only when the chains have doubled in length.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from headcount.engine.streams import generator
from headcount.filters.choice import Filter
from headcount.filters.tuning import FEWEST_PARTICLES, MOST_PARTICLES, tune
from headcount.inference.chains import Moves, adapt, refit, run_stretch
from headcount.inference.convergence import (
    FEWEST_DRAWS,
    Diagnosis,
    convergence_warnings,
    diagnose,
    longest_stay,
    varies,
)
from headcount.inference.mixture import Mixture, fit_mixture
from headcount.inference.sampler import Posterior, Sampler
from headcount.inference.target import Points, Target
from headcount.inference.tempering import Population, draw_population, raise_power
from headcount.inference.trace import Trace, extend

WARM_UPS, BROAD_SHARE = 3, 0.12
# The default budget: this many filter runs for each effective draw asked for, and at least so many.
RUNS_PER_DRAW, LEAST_BUDGET = 150, 30_000
# A chain that stands still this long, and for this share of its length, has met a lucky estimate.
STUCK_STEPS, STUCK_SHARE, MOST_RESTARTS = 150, 0.15, 3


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
    warm_ups_left: int = 0
    # Stretches run so far, which keys their seeds, and the lengths at which to look and to adapt next.
    stretches: int = 0
    check_at: int = 0
    adapt_at: int = 0
    restarts: int = 0
    diagnoses: dict[str, Diagnosis] = field(default_factory=dict)


class Pmmh(Sampler[State]):
    state_type = State

    @property
    def budget(self) -> int:
        return self.settings.budget or max(RUNS_PER_DRAW * self.settings.ess, LEAST_BUDGET)

    def start(self) -> State:
        settings = self.settings
        self.progress("Finding the posterior", 0.0, "drawing from the prior")
        name = self.likelihood.candidates[0] if settings.filter == "auto" else settings.filter
        choice = Filter(name, settings.particles or FEWEST_PARTICLES * (4 if name == "bootstrap" else 1))
        self.likelihood.require(choice)
        size = max(min(40 * self.dimension + 40, 1000, self.budget // 20), 2 * settings.chains, 16)
        population = draw_population(
            self.likelihood, choice, size, settings.seed, self.executor, may_grow=not settings.particles
        )
        return State(population, population.runs)

    def step(self, state: State) -> State:
        if state.trace is not None and state.trace.length == state.check_at:
            state = self._plan(state, state.trace)
        if state.moves is not None:
            return self._sample(state)
        if state.population.power < 1 and state.runs < self.budget / 2:
            return self._temper(state)
        return self._begin_chains(state)

    def converged(self, state: State) -> bool:
        settled = bool(state.diagnoses) and all(item.satisfies(self.settings.ess) for item in state.diagnoses.values())
        return settled and state.population.power == 1

    def finished(self, state: State) -> bool:
        looked = state.trace is not None and state.trace.length == state.check_at
        return looked and (self.converged(state) or self._steps_left(state) < 1)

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
        return Posterior(
            trace.values,
            self.converged(state),
            self._warnings(state) + self.likelihood.describe_outcomes(moves.choice, trace.outcomes),
            account,
            [explanation],
            stats={
                "log_likelihood_estimate": trace.loglik,
                "lp": trace.loglik + trace.log_prior,
                "accepted": trace.accepted,
            },
            diagnoses=state.diagnoses,
            choice=moves.choice,
            seeds=trace.seeds,
        )

    def _warnings(self, state: State) -> list[str]:
        if self.converged(state):
            return []
        warnings = [
            f"The fit has not converged within its budget of {self.budget:,} filter runs, so do not rely on these "
            "figures. Raise --budget, or give the model firmer priors."
        ]
        if state.population.power < 1:
            warnings.append("The budget ran out before the search had reached the posterior from the prior.")
        return warnings + convergence_warnings(state.diagnoses, self.settings.ess)

    def _steps_left(self, state: State) -> int:
        return (self.budget - state.runs) // self.settings.chains

    def _temper(self, state: State) -> State:
        settings = self.settings
        population = raise_power(
            self.likelihood, state.population, settings.seed, self.executor, may_grow=not settings.particles
        )
        done = max(1 + math.log10(population.power) / 5, 0.0)
        self.progress("Finding the posterior", done, f"stage {population.stage}")
        return replace(state, population=population, runs=population.runs)

    def _begin_chains(self, state: State) -> State:
        settings, points = self.settings, state.population.points
        rng = generator(settings.seed, "chains")
        points = points.take(rng.permutation(len(points)))
        self.progress("Choosing the filter", 0.0, "")
        pilot, runs = tune(
            self.likelihood, settings.filter, settings.particles, points.values, settings.seed, self.executor
        )
        state = replace(state, tried=state.population.tried)
        moves = Moves(pilot.choice, self._proposal(state, points.position), state.population.step_scale, cycle=4)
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
            state = replace(state, diagnoses=self._diagnose(trace))
        self._report(state)
        return state

    def _proposal(self, state: State, visited: np.ndarray) -> Mixture:
        rng, broad = generator(self.settings.seed, "mixture", state.stretches), state.population.broad
        mixture = refit(np.vstack(state.tried), visited, rng) if state.tried else fit_mixture(visited, rng)
        return mixture if broad is None else mixture.blend(broad, BROAD_SHARE)

    def _adapted(self, state: State, trace: Trace) -> Moves:
        assert state.moves is not None
        mixture = self._proposal(state, np.vstack([*trace.position, state.population.points.position]))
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
        return replace(state, check_at=first, adapt_at=first)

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
        # Aim a little past where the effective sample size should arrive, but at most double.
        growth = np.clip(1.05 * self.settings.ess / max(_least_ess(state), 1.0), 1.15, 2.0)
        return replace(
            state, check_at=trace.length + min(math.ceil((growth - 1) * trace.length), self._steps_left(state))
        )

    def _should_restart(self, state: State, trace: Trace) -> bool:
        stuck = longest_stay(trace.accepted) > max(STUCK_STEPS, STUCK_SHARE * trace.length)
        can = (
            not self.settings.particles
            and state.pilot_variance > 0
            and state.restarts < MOST_RESTARTS
            and self._steps_left(state) > 2 * trace.length
        )
        return stuck and can

    def _diagnose(self, trace: Trace) -> dict[str, Diagnosis]:
        free = self.model.parameters.free
        quantities = self.model.quantities(trace.values)
        watched = {name: draws for name, draws in quantities.items() if name in free or varies(draws)}
        if not free:  # only the hidden paths are sampled, and they move when the chain does
            moves = np.cumsum(trace.accepted, axis=1) + trace.length * np.arange(len(trace.accepted))[:, None]
            watched = {"the hidden paths": generator(0).random(moves.max() + 1)[moves]}
        return {name: diagnose(draws) for name, draws in watched.items()}

    def _report(self, state: State) -> None:
        length = state.trace.length if state.trace else 0
        if state.warm_ups_left:
            self.progress("Warming up", 1 - (state.warm_ups_left - length / state.check_at) / WARM_UPS, "")
            return
        ess = _least_ess(state)
        account = f"{length * self.settings.chains:,} draws" + (f", effective sample size {ess:,.0f}" if ess else "")
        self.progress("Sampling", min(ess / self.settings.ess, 1.0), account)


def _least_ess(state: State) -> float:
    return min((np.nan_to_num(item.ess_bulk) for item in state.diagnoses.values()), default=0.0)
