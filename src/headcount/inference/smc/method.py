"""Sequential Monte Carlo over the parameters, with a filter inside (Del Moral, Doucet and Jasra, 2006).

A tempered population goes from the prior to the posterior (Duan and Fulop, 2015). The last stage then draws
afresh from a mixture fitted to all that was seen, in batches, and weighs each draw by prior x estimated likelihood
over that mixture (Tran and others, 2013). Those weights are independent and unbiased. So they put the modes in
proportion however the population fared, and their mean is the evidence.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from headcount.engine.streams import generator
from headcount.inference.convergence import FEWEST_DRAWS, Diagnosis
from headcount.inference.fresh_paths import runs_repeat
from headcount.inference.mixture import Mixture
from headcount.inference.sampler import Posterior
from headcount.inference.search import Searcher
from headcount.inference.smc.screening import screened_draws
from headcount.inference.smc.sketch import Sketch, learn_sketch
from headcount.inference.stalling import LUCKY_GAP, Stall, stall_warnings
from headcount.inference.target import Points, Target
from headcount.inference.tempering import Population
from headcount.inference.weights import PARETO_K_LIMIT, effective_size, evidence, pareto_k, relative, resample
from headcount.likelihood.advice import against_noise
from headcount.likelihood.choice import Filter
from headcount.likelihood.counts import USUAL_ROUNDS
from headcount.likelihood.tuning import MOST_PARTICLES

# The mixture is fitted again whenever the draws have grown by this factor.
REFIT_GROWTH = 1.5
# The earliest draws came from the poorest proposals, and this share of them is left out.
WARM_UP_SHARE, SCREENED_WARM_UP_SHARE = 0.2, 0.45
# Resampling adds little noise if it makes this many draws for each effective one.
DRAWS_PER_EFFECTIVE, MOST_TASKS = 5, 256
# A weight with this share of the whole is looked into, and blamed on the filter if repeats fall this far short.
HEAVY_SHARE, REPEATS, MOST_RESTARTS = 0.04, 16, 3
# While Pareto's k is high, the weights must be worth this many times the draws asked for. An estimate of k is good to
# about 0.1, and more draws need not lower it, so a fit that waited for a low one might never end.
HEAVY_TAIL_FACTOR = 2
# Draws are screened once there are this many, if under this share are effective and a run takes this much work.
SCREEN_AFTER, SCREEN_BELOW, SCREEN_WORK = 3000, 0.1, 4e5


@dataclass(frozen=True)
class Batch:
    points: Points
    log_proposal: np.ndarray
    outcomes: np.ndarray


@dataclass(frozen=True)
class State:
    population: Population
    runs: int
    choice: Filter | None = None
    pilot_variance: float = math.nan
    mixture: Mixture | None = None
    # Draws that only teach the mixture; and those made with the present filter.
    tried: tuple[np.ndarray, ...] = ()
    batches: tuple[Batch, ...] = ()
    # Batches drawn so far, which keys their seeds, and the number of draws at which to fit the mixture next.
    rounds: int = 0
    refit_at: int = 0
    restarts: int = 0
    diagnoses: dict[str, Diagnosis] = field(default_factory=dict)
    sketch: Sketch | None = None

    @property
    def drawn(self) -> int:
        return sum(len(batch.points) for batch in self.batches)

    def weighted(self) -> tuple[Points, np.ndarray]:
        """The draws that count, and their log weights."""
        kept = slice(int((WARM_UP_SHARE if self.sketch is None else SCREENED_WARM_UP_SHARE) * self.drawn), None)
        points = Points.join([batch.points for batch in self.batches]).take(kept)
        return points, points.log_target() - np.concatenate([batch.log_proposal for batch in self.batches])[kept]


class Smc(Searcher[State]):
    state_type = State

    def start(self) -> State:
        population = self.begin_search()
        return State(population, population.runs)

    def step(self, state: State) -> State:
        if self.searching(state.population):  # even after sampling, if a larger budget lets a search go on
            population = self.search_on(state.population)
            return State(population, population.runs)
        if state.choice is not None:
            return self._draw_batch(self._adapt(state) if state.drawn >= state.refit_at else state)
        _, pilot, runs = self.choose_filter(state.population)
        return replace(
            state, choice=pilot.choice, pilot_variance=pilot.variance, runs=state.runs + runs,
            tried=state.population.tried, population=replace(state.population, tried=()),
        )  # fmt: skip

    def finished(self, state: State) -> bool:
        return bool(state.batches) and (self._converged(state, state.diagnoses) or state.runs >= self.budget)

    def _converged(self, state: State, diagnoses: Mapping[str, Diagnosis]) -> bool:
        if not self.satisfied(state.population, _without_r_hat(diagnoses)):
            return False
        log_weights = state.weighted()[1]
        enough = effective_size(log_weights) >= HEAVY_TAIL_FACTOR * self.settings.ess
        return enough or not pareto_k(log_weights) > PARETO_K_LIMIT

    def _adapt(self, state: State) -> State:
        tried = (*state.tried, *(batch.points.as_tried(batch.log_proposal) for batch in state.batches))
        mixture = self.proposal(state.population, tried, state.population.points.position, state.rounds)
        state = replace(state, mixture=mixture, sketch=self._sketch(state))
        if state.batches and self._was_misled(state):
            assert state.choice is not None
            choice = Filter(state.choice.name, min(3 * state.choice.particles, MOST_PARTICLES))
            variance = state.pilot_variance * state.choice.particles / choice.particles
            state = replace(
                state, choice=choice, pilot_variance=variance, tried=tried, batches=(), restarts=state.restarts + 1
            )
        return replace(state, refit_at=max(math.ceil(REFIT_GROWTH * state.drawn), 1))

    def _sketch(self, state: State) -> Sketch | None:
        """Only where the mixture fits badly, as on thin curved ridges, and runs are dear."""
        assert state.choice is not None
        if state.drawn < SCREEN_AFTER:
            return state.sketch
        (fixed, each), log_weights = self.likelihood.work(state.choice, USUAL_ROUNDS), state.weighted()[1]
        wasteful = 1 < effective_size(log_weights) < SCREEN_BELOW * len(log_weights)
        if state.sketch is None and not (wasteful and fixed + each * state.choice.particles > SCREEN_WORK):
            return None
        points = Points.join([batch.points for batch in state.batches])
        points, rng = points.take(np.isfinite(points.log_prior)), generator(self.settings.seed, "sketch", state.rounds)
        return learn_sketch(points.position, points.loglik, rng, state.sketch)

    def _propose(self, state: State, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        assert state.mixture is not None
        size, sketch = self._batch_size(state), state.sketch
        if sketch is None:
            position = state.mixture.draw(rng, size)
            return position, state.mixture.log_density(position)
        constrain = self.model.parameters.constrain
        return screened_draws(state.mixture, lambda position: constrain(position)[1] + sketch(position), size, rng)

    def _was_misled(self, state: State) -> bool:
        """Whether the largest weight both spoils the rest, and is a lucky estimate that more particles would tame."""
        assert state.choice is not None
        noisy = state.pilot_variance > 0 and not self.settings.particles
        if not noisy or state.restarts >= MOST_RESTARTS or state.runs > self.budget / 2:
            return False
        points, log_weights = state.weighted()
        weights, heaviest = relative(log_weights), points.take([int(log_weights.argmax())] * REPEATS)
        if len(points) < 2 * self.settings.ess or weights.max() <= HEAVY_SHARE * weights.sum():
            return False
        rng = generator(self.settings.seed, "repeats", state.rounds)
        again, _ = Target(self.likelihood, state.choice).evaluate(heaviest.position, rng, self.executor)
        return bool(heaviest.loglik[0] - np.median(again.loglik) > LUCKY_GAP)

    def _draw_batch(self, state: State) -> State:
        assert state.choice is not None
        rng = generator(self.settings.seed, "batch", state.rounds)
        position, log_proposal = self._propose(state, rng)
        points, outcomes = Target(self.likelihood, state.choice).evaluate(position, rng, self.executor)
        batches = (*state.batches, Batch(points, log_proposal, outcomes))
        state = replace(state, batches=batches, rounds=state.rounds + 1, runs=state.runs + len(points), diagnoses={})
        effective = effective_size(state.weighted()[1])
        if effective >= self.settings.ess or state.runs >= self.budget:
            draws, moved = self._resampled(state)
            state = replace(state, diagnoses=self.diagnose(draws.values, moved))
        account = f"{state.drawn:,} draws, effective sample size {effective:,.0f}"
        self.progress("Sampling", min(effective / self.settings.ess, 1.0), account)
        return state

    def _batch_size(self, state: State) -> int:
        """Enough to reach the next fit of the mixture, or a little past where the effective draws should arrive."""
        assert state.choice is not None
        size = max(state.refit_at - state.drawn, len(state.population.points))
        if state.batches:
            shortfall = 1.15 * self.settings.ess / max(effective_size(state.weighted()[1]), 1.0) - 1
            size = min(size, math.ceil(max(shortfall, 0.15) * state.drawn))
        most = min(MOST_TASKS * self.likelihood.runs_per_task(state.choice), self.budget - state.runs)
        return max(min(size, most), 1 if state.batches else 2 * FEWEST_DRAWS)

    def _resampled(self, state: State) -> tuple[Points, np.ndarray]:
        """Equally weighted draws as [chain, draw], and where each differs from the one before.

        Copies lie side by side, like a chain that stood still, so the usual diagnostics count them rightly.
        """
        (points, log_weights), chains = state.weighted(), self.settings.chains
        if not np.isfinite(log_weights).any():
            points = state.population.points
            log_weights = np.zeros(len(points))
        wanted = min(DRAWS_PER_EFFECTIVE * effective_size(log_weights), 2 * len(points))
        length = max(math.ceil(wanted / chains), FEWEST_DRAWS)
        rng = generator(self.settings.seed, "resampling", state.rounds)
        rows = resample(relative(log_weights), chains * length, rng).reshape(chains, length)
        return points.take(rows), np.diff(rows, prepend=-1) != 0

    def result(self, state: State) -> Posterior:
        assert state.choice is not None
        (draws, moved), log_weights = self._resampled(state), state.weighted()[1]
        diagnoses, found = state.diagnoses or self.diagnose(draws.values, moved), evidence(log_weights)
        outcomes, k = np.concatenate([batch.outcomes for batch in state.batches]), pareto_k(log_weights)
        account = {
            "filter": state.choice.name,
            "particles": state.choice.particles,
            "loglik_variance": state.pilot_variance,
            "tempering_stages": state.population.stage,
            "weighted_draws": len(log_weights),
            "screened": state.sketch is not None,
            "weights_ess": effective_size(log_weights),
            "chains": self.settings.chains,
            "draws": moved.shape[1],
            "collapsed_runs": int((outcomes["collapse"] >= 0).sum()),
            "ess_asked": self.settings.ess,
            "filter_runs": state.runs,
            "budget": self.budget,
        }
        explanation = (
            f"Sequential Monte Carlo reached the posterior in {state.population.stage} stages, and then weighed "
            f"{len(log_weights):,} independent draws. {state.choice.description}"
        )
        warnings = [
            *self.shortfalls(state.population, _without_r_hat(diagnoses), "try --method pmmh, "),
            *self._weight_warnings(state, diagnoses, k, outcomes),
            *self.noise_warnings(state.choice, state.pilot_variance),
            *self.likelihood.describe_outcomes(state.choice, outcomes),
        ]
        return Posterior(
            draws.values, self._converged(state, diagnoses), warnings, account, [explanation],
            stats={"log_likelihood_estimate": draws.loglik, "lp": draws.log_target()},
            diagnoses=diagnoses, choice=state.choice, seeds=draws.seeds, summary=found | {"pareto_k": k},
            seeds_hold=partial(
                runs_repeat, self.likelihood, state.choice, draws.values, draws.seeds, draws.loglik, self.executor
            ),
        )  # fmt: skip

    def _weight_warnings(
        self, state: State, diagnoses: Mapping[str, Diagnosis], k: float, outcomes: np.ndarray
    ) -> list[str]:
        assert state.choice is not None
        points, log_weights = state.weighted()
        effective = effective_size(log_weights)
        heaviest = points.take([int(log_weights.argmax())]) if effective else state.population.points.take([0])
        missed = (
            "The heaviest draw's likelihood is sound, so the proposal misses the posterior, which may be a thin ridge "
            "or have many modes. Use --method pmmh, whose random walk can follow it, or give the model firmer priors."
        )
        stalled = stall_warnings(self, Stall(effective, state.population, state.choice, heaviest, outcomes, missed))
        if stalled or not k > PARETO_K_LIMIT:
            return stalled
        warnings = []
        if self.satisfied(state.population, _without_r_hat(diagnoses)) and not self._converged(state, diagnoses):
            warnings.append(
                f"The fit has not converged within its budget of {self.budget:,} filter runs: weights with a heavy "
                "tail must be worth twice the draws asked for. Raise --budget and --resume."
            )
        noisy = bool(state.pilot_variance > 1)  # the most that a pilot aims at
        remedy = against_noise(self.likelihood, state.choice, compared=self.settings.filter == "auto") * noisy
        warnings.append(
            f"The weights have a heavy tail: Pareto's k is {k:.2f}, and should be at most {PARETO_K_LIMIT}. The ends "
            "of the intervals and the evidence may be less precise than their errors say. "
            + (remedy or "Check them with --method pmmh.")
        )
        return warnings


def _without_r_hat(diagnoses: Mapping[str, Diagnosis]) -> dict[str, Diagnosis]:
    """Parts of one importance sample are not chains that began apart, so their R-hat says nothing."""
    return {name: replace(item, r_hat=math.nan) for name, item in diagnoses.items()}
