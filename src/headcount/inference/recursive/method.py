"""Prior-proposal recursive Bayes (Hooten, Johnson and Brost, 2019; Hooten, Wikle and Schwob, 2020).

    p(z | y_1..y_j) is proportional to p(z | y_1..y_{j-1}) p(y_j | z, y_1..y_{j-1}),    for parts y_j of the data

First, chains fit the start of the data. Second, and in parallel, each distinct draw gets the likelihood of every later
part given those before it. Third, for each part in turn, a chain proposes the previous stage's draws and accepts them
by that likelihood alone. No new value is ever made, so where too few survive, the first chains are lengthened.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from headcount.engine.streams import generator, run_seeds
from headcount.errors import InputError, RunError
from headcount.inference.convergence import Diagnosis, all_satisfy, convergence_warnings, least_ess, monitored
from headcount.inference.fresh_paths import runs_repeat
from headcount.inference.pmmh.method import Pmmh, PmmhState
from headcount.inference.recursive.partitions import Partition, partition
from headcount.inference.recursive.resampling import diagnose_resampled, resample_by_part, stages_group, stages_summary
from headcount.inference.sampler import TASKS_PER_STEP, Posterior, Sampler
from headcount.inference.target import Points, Target
from headcount.likelihood.choice import Filter

# To begin with, the first stage aims at this many effective draws for each run in the usual budget. A
# judgement: a higher aim wastes runs where most draws survive, and a lower one repeats the later stages.
FIRST_AIM = 0.02


@dataclass(frozen=True)
class RecursiveState:
    first: PmmhState
    # The effective draws asked of the first stage.
    aim: int
    # [distinct draw, later part], for the draws done so far.
    later: np.ndarray | None = None
    # [stage, chain, draw]: which draw of that chain's first stage each one is.
    picks: np.ndarray | None = None
    acceptance: tuple[float, ...] = ()
    diagnoses: dict[str, Diagnosis] = field(default_factory=dict)

    @property
    def draws(self) -> Points:
        """The first stage's, as [chain, draw]."""
        assert self.first.trace is not None
        return self.first.trace.draws

    @property
    def is_new(self) -> np.ndarray:
        """[chain, draw]: where the first stage moved."""
        return np.column_stack([np.ones(len(self.draws), bool), np.diff(self.draws.seeds) != 0])

    @property
    def distinct(self) -> np.ndarray:
        """[chain, draw]: each draw's number among the distinct ones."""
        return np.cumsum(self.is_new).reshape(self.is_new.shape) - 1


class Recursive(Sampler[RecursiveState]):
    state_type = RecursiveState
    defaults = {"first": 0}  # noqa: RUF012

    @cached_property
    def parts(self) -> Partition:
        if not self.dimension:
            raise InputError("every parameter is fixed, so recursive has nothing to update. Use loglik or pmmh.")
        return partition(self.problem, self.settings, self.options["first"])

    @property
    def budget(self) -> int:
        return self.settings.budget or self.parts.runs_per_draw * max(self.settings.ess, 100)

    def _first_stage(self, aim: int) -> Pmmh:
        parts = self.parts
        budget = max(self.budget // (1 + parts.later_runs), 100)
        own: dict[str, Any] = {"filter": parts.filter, "particles": parts.particles, "options": {}, "start": None}
        settings = replace(self.settings, ess=aim, budget=budget, **own)

        def progress(stage: str, done: float, account: str) -> None:
            self.progress(f"First stage: {stage.lower()}", done, account)

        return Pmmh(parts, settings, self.executor, progress)

    def start(self) -> RecursiveState:
        aim = round(FIRST_AIM * self.parts.runs_per_draw / max(self.parts.later_runs, 1) * self.settings.ess)
        return RecursiveState(self._first_stage(aim).start(), aim)

    def step(self, state: RecursiveState) -> RecursiveState:
        if state.picks is not None:
            reached, had = least_ess(state.diagnoses), least_ess(state.first.diagnoses)
            growth = np.clip(1.3 * self.settings.ess / max(reached, 1), 1.5, 10)
            state = RecursiveState(state.first, int(growth * max(had, state.aim)))
        chains = self._first_stage(state.aim)
        if state.later is None and not chains.finished(state.first):
            return replace(state, first=chains.step(state.first))
        if state.later is None or len(state.later) < state.is_new.sum():
            return self._second_stage(state)
        return self._third_stage(state)

    def converged(self, state: RecursiveState) -> bool:
        settled = all_satisfy(state.diagnoses, self.settings.ess)
        return state.picks is not None and settled and state.first.tempered.power == 1

    def finished(self, state: RecursiveState) -> bool:
        spent = self._first_stage(10**9).finished(state.first)
        return state.picks is not None and (self.converged(state) or spent)

    def _seeds(self, state: RecursiveState) -> np.ndarray:
        """For each distinct draw's later parts."""
        return run_seeds(generator(self.settings.seed, "later parts"), int(state.is_new.sum()))

    def _second_stage(self, state: RecursiveState) -> RecursiveState:
        choice = self.parts.later_choice(state.first.choice)
        points = replace(state.draws.take(state.is_new), seeds=self._seeds(state))
        done, size = [] if state.later is None else [state.later], self.parts.draws_per_task(choice)
        starts = range(sum(map(len, done)), len(points), size)[:TASKS_PER_STEP]
        tasks = [(choice, points.take(slice(at, at + size))) for at in starts]
        later = np.vstack(done + self.executor.map(_later_parts, self.parts, tasks))
        self.progress("Second stage: the later data", len(later) / len(points), f"{len(later):,} draws")
        return replace(state, later=later)

    def _third_stage(self, state: RecursiveState) -> RecursiveState:
        assert state.later is not None
        self.progress("Third stage: updating", 0.0, "")
        logliks = state.later[state.distinct]
        for chain in (chain for chain in logliks if not np.isfinite(chain.sum(axis=1)).any()):
            part = int(np.isfinite(np.cumsum(chain, axis=1)).any(axis=0).argmin())
            remedy = "Use pmmh." if state.first.choice.noiseless else "Raise --particles, or use pmmh."
            raise RunError(
                f"{self.model.name}: no draw of a first-stage chain explains the data up to "
                f"{self.model.clock.label(self.parts.ends[part + 1])}. {remedy}"
            )
        streams = (generator(self.settings.seed, "third stage", chain) for chain in range(len(logliks)))
        by_chain, rates = zip(*map(resample_by_part, logliks, streams), strict=True)
        picks, quantities = np.stack(by_chain, axis=1), monitored(self.model, state.draws.values)
        diagnoses = {name: diagnose_resampled(draws, picks[-1], state.distinct) for name, draws in quantities.items()}
        return replace(state, picks=picks, acceptance=tuple(np.mean(rates, axis=0).tolist()), diagnoses=diagnoses)

    def result(self, state: RecursiveState) -> Posterior:
        assert state.picks is not None and state.later is not None and state.first.trace is not None
        chain, choice = np.arange(self.settings.chains)[:, None], self.parts.later_choice(state.first.choice)
        values, distinct = state.draws.values[chain, state.picks], state.distinct[chain, state.picks]
        stages = stages_summary(self.model, self.parts.ends, values, distinct, state.acceptance)
        account = {
            "filter": choice.name, "particles": choice.particles, "chains": self.settings.chains,
            "draws": values.shape[2], "ess_asked": self.settings.ess, "budget": self.budget,
            "filter_runs": state.first.runs + len(state.later) * self.parts.later_runs,
        }  # fmt: skip
        explanation = (
            f"Recursive Bayes fitted the data up to {self.model.clock.label(self.parts.ends[0])} with "
            f"{self.settings.chains} chains of {values.shape[2]:,} draws, and updated them {len(stages) - 1} times. "
            f"{stages[-1]['distinct']:,} of the {stages[0]['distinct']:,} distinct draws survived. {choice.description}"
        )
        approximate = self.parts.likelihood.describe_outcomes(state.first.choice, state.first.trace.outcomes)
        last = state.draws.take((chain, state.picks[-1]))
        seeds = self._seeds(state)[distinct[-1]] if len(stages) > 1 else state.draws.seeds
        last = replace(last, seeds=seeds, loglik=last.loglik + state.later[distinct[-1]].sum(axis=-1))
        return Posterior(
            last.values, self.converged(state), self._warnings(state, stages) + approximate, account, [explanation],
            diagnoses=state.diagnoses, choice=choice, seeds=seeds, summary={"stages": stages},
            groups={"stages": stages_group(self.model, self.parts.ends, values)},
            seeds_hold=partial(runs_repeat, Target(self.likelihood, choice, self.executor), last),
        )  # fmt: skip

    def _warnings(self, state: RecursiveState, stages: list[dict[str, Any]]) -> list[str]:
        if self.converged(state):
            return []
        warnings = [f"The fit has not converged within its budget of {self.budget:,} runs, so do not rely on it."]
        if stages[-1]["effective"] < self.settings.ess:
            warnings.append(
                f"Few distinct draws survive: {stages[-1]['distinct']:,} of {stages[0]['distinct']:,}, worth "
                f"{stages[-1]['effective']:,.0f} equal ones. The later data say much that the first stage's did not. "
                "Put more in the first stage with --option first=, raise --budget, or use --method pmmh."
            )
        return warnings + convergence_warnings(state.diagnoses, self.settings.ess)


def _later_parts(parts: Partition, task: tuple[Filter, Points]) -> np.ndarray:
    choice, points = task
    return parts.later(choice, points.values, points.seeds, points.loglik)
