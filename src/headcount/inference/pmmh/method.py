"""Adaptive particle marginal Metropolis-Hastings, with nothing to tune. `chains.py` has the acceptance rule.

Several chains mix independent draws from a fitted mixture with random-walk steps, until every quantity has the
effective sample size asked for or the budget is spent. After the warm-up the proposal adapts only when the chains have
doubled in length, so adaptation diminishes (Roberts and Rosenthal, 2007).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from headcount.engine.streams import generator
from headcount.inference.convergence import FEWEST_DRAWS, least_ess
from headcount.inference.degeneracy import degeneracy_warnings, is_stuck, longest_stay, stuck_warnings
from headcount.inference.pmmh.chains import Proposal, Trace, adapt, run_chain
from headcount.inference.pseudo_marginal import PseudoMarginal
from headcount.inference.sampler import Posterior
from headcount.inference.search import TemperedState
from headcount.inference.target import Points
from headcount.inference.weights import evidence

# Each warm-up takes about 80 runs for each parameter, and all at most a quarter of what is left of the budget.
# Judgements: chains start in the posterior, so these runs only buy a better proposal.
WARM_UPS = 3


@dataclass(frozen=True)
class PmmhState(TemperedState):
    proposal: Proposal | None = None
    current: Points | None = None
    trace: Trace | None = None
    # The chains' independent proposals, and how many of these arrays are from before the warm-up ended.
    proposed: tuple[np.ndarray, ...] = ()
    first_kept: int = 0
    warm_ups_left: int = 0
    # Steps of the method so far, which keys their seeds, and the lengths at which to diagnose and to adapt next.
    rounds: int = 0
    check_at: int = 0
    adapt_at: int = 0


class Pmmh(PseudoMarginal[PmmhState]):
    state_type = PmmhState

    def advance(self, state: PmmhState) -> PmmhState:
        if state.proposal is None:
            points = self.shuffled(state)
            proposal = Proposal(self.fit_proposal(state, (), points.position, 0), state.tempered.step_scale, cycle=4)
            state = self._warm_up(replace(state, proposal=proposal), points)
        elif state.trace is not None and state.trace.length == state.check_at:
            state = self._plan(state, state.trace)
        return self._sample(state)

    def finished(self, state: PmmhState) -> bool:
        looked = state.trace is not None and state.trace.length == state.check_at
        return looked and (self.satisfied(state) or self.steps_left(state) < 1)

    def result(self, state: PmmhState) -> Posterior:
        assert state.trace is not None
        trace, acceptance = state.trace, float(state.trace.accepted.mean())
        explanation = (
            f"Particle MCMC ran {self.settings.chains} chains of {trace.length:,} draws each, which moved at "
            f"{acceptance:.0%} of their steps."
        )
        found = self.posterior(
            state, trace.draws, trace.outcomes, self.shortfalls(state) + self._stuck_warnings(state, trace),
            explanation, acceptance=acceptance, longest_stay=longest_stay(trace.accepted),
        )  # fmt: skip
        # The independent proposals, accepted or not, are an importance sample.
        log_target, log_proposal = np.vstack(state.proposed[state.first_kept :]).T[-2:]
        stats = found.stats | {"accepted": trace.accepted}
        return replace(found, stats=stats, summary=evidence(log_target - log_proposal))

    def _stuck_warnings(self, state: PmmhState, trace: Trace) -> list[str]:
        _, first, stays = np.unique(trace.draws.seeds, return_index=True, return_counts=True)
        held = trace.draws.take(np.unravel_index(first[[stays.argmax()]], trace.accepted.shape))
        unmixed = (
            f"The likelihood is sound where the chains stayed longest, and they moved at {trace.accepted.mean():.1%} "
            "of their steps. So they lie in separate modes, or along a ridge that their moves do not follow. Raise "
            "--budget and --resume, or give the model firmer priors."
        )
        # The usual estimate is no guide to a few short chains, which are worth no more than their distinct draws.
        ess = min(least_ess(state.diagnoses), len(stays))
        stuck = stuck_warnings(trace.accepted, self.against_noise(state) or "Raise --budget and --resume.")
        return degeneracy_warnings(self, state, ess, held, trace.outcomes, unmixed) + stuck

    def _warm_up(self, state: PmmhState, candidates: Points) -> PmmhState:
        """Start each chain at one of the candidates, with a fresh estimate from the filter now in use."""
        chains, rng = self.settings.chains, generator(self.settings.seed, "start", state.restarts)
        points, _ = self.target(state).evaluate(np.resize(candidates.position, (4 * chains, self.dimension)), rng)
        current = points.take(np.argsort(~np.isfinite(points.loglik), kind="stable")[:chains])
        affordable = max(self.steps_left(state) // (4 * WARM_UPS), FEWEST_DRAWS)
        state = replace(state, runs=state.runs + len(points), current=current, trace=None, diagnoses={})
        return replace(state, warm_ups_left=WARM_UPS, check_at=min(max(80 * self.dimension // chains, 25), affordable))

    def _sample(self, state: PmmhState) -> PmmhState:
        assert state.proposal is not None and state.current is not None
        settings, done = self.settings, state.trace.length if state.trace else 0
        length = min(state.check_at - done, 8 * self.likelihood.runs_per_task(state.choice))
        tasks = [
            (state.choice, state.proposal, state.current.take([chain]), length, (settings.seed, state.rounds, chain))
            for chain in range(settings.chains)
        ]
        parts = self.executor.map(run_chain, self.likelihood, tasks)
        trace = Trace.join([*filter(None, [state.trace]), Trace.join(parts, axis=0)], axis=1)
        state = replace(
            state, trace=trace, current=trace.draws.take(np.s_[:, -1]), runs=state.runs + length * settings.chains,
            proposed=(*state.proposed, *(part.proposed for part in parts)), rounds=state.rounds + 1,
        )  # fmt: skip
        if trace.length == state.check_at and state.warm_ups_left:
            state = self._end_warm_up(state, trace)
        elif trace.length == state.check_at:
            state = replace(state, diagnoses=self.diagnose(trace.draws.values, trace.accepted))
        self._report(state)
        return state

    def _adapted(self, state: PmmhState, trace: Trace) -> PmmhState:
        assert state.proposal is not None
        visited = np.vstack([*trace.draws.position, state.tempered.points.position])
        mixture = self.fit_proposal(state, state.proposed, visited, state.rounds)
        return replace(state, proposal=adapt(state.proposal, mixture, trace))

    def _end_warm_up(self, state: PmmhState, trace: Trace) -> PmmhState:
        state = replace(self._adapted(state, trace), trace=None, warm_ups_left=state.warm_ups_left - 1)
        if state.warm_ups_left:
            return state
        wanted = max(math.ceil(self.settings.ess / self.settings.chains), trace.length)
        first = max(min(wanted, self.steps_left(state)), FEWEST_DRAWS)
        return replace(state, check_at=first, adapt_at=first, first_kept=len(state.proposed))

    def _plan(self, state: PmmhState, trace: Trace) -> PmmhState:
        """After diagnoses that found the chains wanting. New ones must have room to grow more than twice as long."""
        needed = self.settings.chains * (2 * trace.length + 1)
        if restarted := self.restart_sampling(state, needed, lambda _: is_stuck(trace.accepted)):
            return self._warm_up(self._adapted(restarted, trace), trace.draws.take(np.s_[:, -1]))
        if trace.length >= state.adapt_at:
            state = replace(self._adapted(state, trace), adapt_at=2 * trace.length)
        return replace(state, check_at=self.next_check(state, trace.length))

    def _report(self, state: PmmhState) -> None:
        length = state.trace.length if state.trace else 0
        if state.warm_ups_left:
            self.progress("Warming up", 1 - (state.warm_ups_left - length / state.check_at) / WARM_UPS, "")
        else:
            self.report_sampling(f"{length * self.settings.chains:,} draws", least_ess(state.diagnoses))
