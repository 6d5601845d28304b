"""Sequential Monte Carlo over the parameters, with a filter inside, and a last stage of importance sampling.

Tempering goes from the prior p to the posterior. The last stage then draws afresh, in batches, from a mixture q that
is fitted to all that was seen. With L the filter's estimate, it weighs them as in Tran and others (2013):

    z_i ~ q,    w_i = p(z_i) L(z_i; u_i) / q(z_i),    evidence = mean w,    ESS = (sum w)^2 / sum w^2

Given q, the weights are independent and unbiased, so they put the modes in proportion however tempering fared.
Weighted draws are [draw, ...], and the resampled ones [chain, draw, ...].
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from headcount.engine.streams import generator
from headcount.inference.convergence import FEWEST_DRAWS, Diagnosis
from headcount.inference.degeneracy import degeneracy_warnings
from headcount.inference.effort import run_work
from headcount.inference.filter_checks import LUCKY_GAP, luck
from headcount.inference.mixture import Mixture
from headcount.inference.pseudo_marginal import PseudoMarginal
from headcount.inference.sampler import Posterior
from headcount.inference.search import TemperedState
from headcount.inference.smc.screening import screened_draws
from headcount.inference.smc.surrogate import Network, train_surrogate
from headcount.inference.target import Points
from headcount.inference.weights import PARETO_K_LIMIT, effective_size, evidence, pareto_k, relative
from headcount.likelihood.particle.resampling import resample

# The mixture is fitted again whenever the draws have grown by this factor. A judgement: fitting against stale
# proposals.
REFIT_GROWTH = 1.5
# The earliest draws came from the poorest proposals, and this share of them is left out. Judgements: runs are wasted
# so that their few large weights do not swamp the rest.
WARM_UP_SHARE, SCREENED_WARM_UP_SHARE = 0.2, 0.45
# Resampling k draws for each effective one adds at most about 1 / k to a mean's variance. A batch has at most so many
# tasks, a judgement that trades busy workers against overshooting.
DRAWS_PER_EFFECTIVE, MOST_TASKS = 5, 256
# A weight with this share of the whole holds the ESS under 1 / share^2 = 625. It is checked by so many runs, a
# judgement.
HEAVY_SHARE, REPEATS = 0.04, 16
# While Pareto's k is high, the weights must be worth this many times the draws asked for. An estimate of k is good to
# about 0.1, and more draws need not lower it, so a fit that waited for a low one might never end.
HEAVY_TAIL_FACTOR = 2
# Draws are screened once there are this many, if under this share are effective and a run takes this much work. The
# case for it was the seven-parameter benchmark, where under 1% were. The thresholds are judgements of when the runs
# saved repay training the surrogate.
SCREEN_AFTER, SCREEN_BELOW, SCREEN_WORK = 3000, 0.1, 4e5


@dataclass(frozen=True)
class Batch:
    points: Points
    log_proposal: np.ndarray
    outcomes: np.ndarray


@dataclass(frozen=True)
class SmcState(TemperedState):
    mixture: Mixture | None = None
    # Draws from before a restart, which only teach the mixture; and those made with the present filter.
    proposed: tuple[np.ndarray, ...] = ()
    batches: tuple[Batch, ...] = ()
    # Batches drawn so far, which keys their seeds, and the number of draws at which to fit the mixture next.
    rounds: int = 0
    refit_at: int = 0
    surrogate: Network | None = None

    @property
    def drawn(self) -> int:
        return sum(len(batch.points) for batch in self.batches)

    def weighted(self) -> tuple[Points, np.ndarray]:
        """The draws that count, and their log weights."""
        kept = slice(int((WARM_UP_SHARE if self.surrogate is None else SCREENED_WARM_UP_SHARE) * self.drawn), None)
        points = Points.join([batch.points for batch in self.batches]).take(kept)
        return points, points.log_target() - np.concatenate([batch.log_proposal for batch in self.batches])[kept]


class Smc(PseudoMarginal[SmcState]):
    state_type = SmcState

    def advance(self, state: SmcState) -> SmcState:
        return self._draw_batch(self._adapt(state) if state.drawn >= state.refit_at else state)

    def finished(self, state: SmcState) -> bool:
        return bool(state.batches) and (self._converged(state) or state.runs >= self.budget)

    def deciding(self, state: SmcState) -> dict[str, Diagnosis]:
        """Parts of one importance sample are not chains that began apart, so their R-hat says nothing."""
        return {name: replace(item, r_hat=math.nan) for name, item in state.diagnoses.items()}

    def _converged(self, state: SmcState) -> bool:
        if not self.satisfied(state):
            return False
        log_weights = state.weighted()[1]
        enough = effective_size(log_weights) >= HEAVY_TAIL_FACTOR * self.settings.ess
        return enough or not pareto_k(log_weights) > PARETO_K_LIMIT

    def _adapt(self, state: SmcState) -> SmcState:
        proposed = (*state.proposed, *(batch.points.importance_rows(batch.log_proposal) for batch in state.batches))
        mixture = self.fit_proposal(state, proposed, state.tempered.points.position, state.rounds)
        state = replace(state, mixture=mixture, surrogate=self._surrogate(state))
        if state.batches and (restarted := self.restart_sampling(state, state.runs, self._has_lucky_weight)):
            state = replace(restarted, proposed=proposed, batches=())
        return replace(state, refit_at=max(math.ceil(REFIT_GROWTH * state.drawn), 1))

    def _surrogate(self, state: SmcState) -> Network | None:
        """Only where the mixture fits badly, as on thin curved ridges, and runs are dear."""
        if state.drawn < SCREEN_AFTER:
            return state.surrogate
        log_weights = state.weighted()[1]
        wasteful = 1 < effective_size(log_weights) < SCREEN_BELOW * len(log_weights)
        if state.surrogate is None and not (wasteful and run_work(self.likelihood, state.choice) > SCREEN_WORK):
            return None
        points = Points.join([batch.points for batch in state.batches])
        points, rng = points.take(np.isfinite(points.log_prior)), generator(self.settings.seed, "sketch", state.rounds)
        return train_surrogate(points.position, points.loglik, rng, state.surrogate)

    def _propose(self, state: SmcState, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        assert state.mixture is not None
        size, surrogate = self._batch_size(state), state.surrogate
        if surrogate is None:
            position = state.mixture.draw(rng, size)
            return position, state.mixture.log_density(position)
        constrain = self.model.parameters.constrain
        return screened_draws(state.mixture, lambda position: constrain(position)[1] + surrogate(position), size, rng)

    def _has_lucky_weight(self, state: SmcState) -> bool:
        """Whether the largest weight both spoils the rest, and is a lucky estimate that more particles would tame."""
        points, log_weights = state.weighted()
        weights, rng = relative(log_weights), generator(self.settings.seed, "repeats", state.rounds)
        if len(points) < 2 * self.settings.ess or weights.max() <= HEAVY_SHARE * weights.sum():
            return False
        return luck(self.target(state), points.take([log_weights.argmax()]), REPEATS, rng)[0] > LUCKY_GAP

    def _draw_batch(self, state: SmcState) -> SmcState:
        rng = generator(self.settings.seed, "batch", state.rounds)
        position, log_proposal = self._propose(state, rng)
        points, outcomes = self.target(state).evaluate(position, rng)
        batches = (*state.batches, Batch(points, log_proposal, outcomes))
        state = replace(state, batches=batches, rounds=state.rounds + 1, runs=state.runs + len(points), diagnoses={})
        effective = effective_size(state.weighted()[1])
        if effective >= self.settings.ess or state.runs >= self.budget:
            draws, moved = self._resampled(state)
            state = replace(state, diagnoses=self.diagnose(draws.values, moved))
        self.report_sampling(f"{state.drawn:,} draws", effective)
        return state

    def _batch_size(self, state: SmcState) -> int:
        """Enough to reach the next fit of the mixture, or a little past where the effective draws should arrive."""
        size = max(state.refit_at - state.drawn, len(state.tempered.points))
        if state.batches:
            shortfall = 1.15 * self.settings.ess / max(effective_size(state.weighted()[1]), 1.0) - 1
            size = min(size, math.ceil(max(shortfall, 0.15) * state.drawn))
        most = min(MOST_TASKS * self.likelihood.runs_per_task(state.choice), self.budget - state.runs)
        return max(min(size, most), 1 if state.batches else 2 * FEWEST_DRAWS)

    def _resampled(self, state: SmcState) -> tuple[Points, np.ndarray]:
        """Equally weighted draws as [chain, draw], and where each differs from the one before.

        Copies lie side by side, like a chain that stood still, so the usual diagnostics count them rightly.
        """
        (points, log_weights), chains = state.weighted(), self.settings.chains
        if not np.isfinite(log_weights).any():
            points = state.tempered.points
            log_weights = np.zeros(len(points))
        wanted = min(DRAWS_PER_EFFECTIVE * effective_size(log_weights), 2 * len(points))
        length = max(math.ceil(wanted / chains), FEWEST_DRAWS)
        rng = generator(self.settings.seed, "resampling", state.rounds)
        rows = resample(relative(log_weights), chains * length, rng).reshape(chains, length)
        return points.take(rows), np.diff(rows, prepend=-1) != 0

    def result(self, state: SmcState) -> Posterior:
        (draws, moved), log_weights = self._resampled(state), state.weighted()[1]
        state = replace(state, diagnoses=state.diagnoses or self.diagnose(draws.values, moved))
        outcomes, k = np.concatenate([batch.outcomes for batch in state.batches]), pareto_k(log_weights)
        explanation = (
            f"Sequential Monte Carlo reached the posterior in {state.tempered.stage} stages, and then weighed "
            f"{len(log_weights):,} independent draws."
        )
        warnings = self.shortfalls(state, "try --method pmmh, ") + self._weight_warnings(state, k, outcomes)
        found = self.posterior(
            state, draws, outcomes, warnings, explanation, tempering_stages=state.tempered.stage,
            weighted_draws=len(log_weights), screened=bool(state.surrogate), weights_ess=effective_size(log_weights),
        )  # fmt: skip
        return replace(found, converged=self._converged(state), summary=evidence(log_weights) | {"pareto_k": k})

    def _weight_warnings(self, state: SmcState, k: float, outcomes: np.ndarray) -> list[str]:
        points, log_weights = state.weighted()
        effective = effective_size(log_weights)
        heaviest = points.take([log_weights.argmax()]) if effective else state.tempered.points.take([0])
        missed = (
            "The heaviest draw's likelihood is sound, so the proposal misses the posterior, which may be a thin ridge "
            "or have many modes. Use --method pmmh, whose random walk can follow it, or give the model firmer priors."
        )
        warnings = degeneracy_warnings(self, state, effective, heaviest, outcomes, missed)
        if warnings or not k > PARETO_K_LIMIT:
            return warnings
        if self.satisfied(state) and not self._converged(state):
            warnings.append(
                f"The fit has not converged within its budget of {self.budget:,} filter runs: weights with a heavy "
                "tail must be worth twice the draws asked for. Raise --budget and --resume."
            )
        noisy = bool(state.pilot_variance > 1)  # the most that a pilot aims at
        warnings.append(
            f"The weights have a heavy tail: Pareto's k is {k:.2f}, and should be at most {PARETO_K_LIMIT}. The ends "
            "of the intervals and the evidence may be less precise than their errors say. "
            + (self.against_noise(state) * noisy or "Check them with --method pmmh.")
        )
        return warnings
