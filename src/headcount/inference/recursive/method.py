"""Prior-proposal recursive Bayes (Hooten, Johnson and Brost, 2019; Hooten, Wikle and Schwob, 2020).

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
from headcount.inference import pmmh
from headcount.inference.convergence import Diagnosis, all_satisfy, convergence_warnings, least_ess, watched
from headcount.inference.fresh_paths import runs_repeat
from headcount.inference.recursive.partitions import Partition, partition
from headcount.inference.recursive.reselection import describe_stages, diagnose_picks, reselect, stage_draws
from headcount.inference.sampler import Posterior, Sampler
from headcount.likelihood.choice import Filter

TASKS_PER_STEP = 64
# To begin with, the first stage aims at this many effective draws for each run in the usual budget.
FIRST_AIM = 0.02


@dataclass(frozen=True)
class State:
    first: pmmh.State
    # The effective draws asked of the first stage.
    aim: int
    # [distinct draw, later part], for the draws done so far.
    later: np.ndarray | None = None
    # [stage, chain, draw]: which draw of that chain's first stage each one is.
    picks: np.ndarray | None = None
    acceptance: tuple[float, ...] = ()
    diagnoses: dict[str, Diagnosis] = field(default_factory=dict)


class Recursive(Sampler[State]):
    state_type = State
    defaults = {"first": 0}  # noqa: RUF012

    @cached_property
    def parts(self) -> Partition:
        if not self.dimension:
            raise InputError("every parameter is fixed, so recursive has nothing to update. Use loglik or pmmh.")
        return partition(self.problem, self.settings, self.options["first"])

    @property
    def budget(self) -> int:
        return self.settings.budget or self.parts.runs_per_draw * max(self.settings.ess, 100)

    def _first_stage(self, aim: int) -> pmmh.Pmmh:
        parts = self.parts
        budget = max(self.budget // (1 + parts.later_runs), 100)
        own: dict[str, Any] = {"filter": parts.filter, "particles": parts.particles, "options": {}, "start": None}
        settings = replace(self.settings, ess=aim, budget=budget, **own)

        def progress(stage: str, done: float, account: str) -> None:
            self.progress(f"First stage: {stage.lower()}", done, account)

        return pmmh.Pmmh(parts, settings, self.executor, progress)

    def start(self) -> State:
        aim = round(FIRST_AIM * self.parts.runs_per_draw / max(self.parts.later_runs, 1) * self.settings.ess)
        return State(self._first_stage(aim).start(), aim)

    def step(self, state: State) -> State:
        if state.picks is not None:
            reached, had = least_ess(state.diagnoses), least_ess(state.first.diagnoses)
            growth = np.clip(1.3 * self.settings.ess / max(reached, 1), 1.5, 10)
            state = State(state.first, int(growth * max(had, state.aim)))
        chains = self._first_stage(state.aim)
        if state.later is None and not chains.finished(state.first):
            return replace(state, first=chains.step(state.first))
        first = chains.result(state.first)
        if state.later is None or len(state.later) < _is_new(first).sum():
            return self._second_stage(state, first)
        return self._third_stage(state, first)

    def converged(self, state: State) -> bool:
        settled = all_satisfy(state.diagnoses, self.settings.ess)
        return state.picks is not None and settled and state.first.population.power == 1

    def finished(self, state: State) -> bool:
        spent = self._first_stage(10**9).finished(state.first)
        return state.picks is not None and (self.converged(state) or spent)

    def _seeds(self, first: Posterior) -> np.ndarray:
        """For each distinct draw's later parts."""
        return run_seeds(generator(self.settings.seed, "later parts"), int(_is_new(first).sum()))

    def _second_stage(self, state: State, first: Posterior) -> State:
        assert first.choice is not None
        choice, new, seeds = self.parts.later_choice(first.choice), _is_new(first), self._seeds(first)
        values, logliks = first.values[new], first.stats["log_likelihood_estimate"][new]
        done, size = [] if state.later is None else [state.later], self.parts.draws_per_task(choice)
        starts = range(sum(map(len, done)), len(values), size)[:TASKS_PER_STEP]
        tasks = [(choice, values[at : at + size], seeds[at : at + size], logliks[at : at + size]) for at in starts]
        later = np.vstack(done + self.executor.map(_later_parts, self.parts, tasks))
        self.progress("Second stage: the later data", len(later) / len(values), f"{len(later):,} draws")
        return replace(state, later=later)

    def _third_stage(self, state: State, first: Posterior) -> State:
        assert state.later is not None
        self.progress("Third stage: updating", 0.0, "")
        logliks = state.later[_distinct(first)]
        for chain in (chain for chain in logliks if not np.isfinite(chain.sum(axis=1)).any()):
            part = int(np.isfinite(np.cumsum(chain, axis=1)).any(axis=0).argmin())
            remedy = "Use pmmh." if first.choice and first.choice.noiseless else "Raise --particles, or use pmmh."
            raise RunError(
                f"{self.model.name}: no draw of a first-stage chain explains the data up to "
                f"{self.model.clock.label(self.parts.ends[part + 1])}. {remedy}"
            )
        chains = [reselect(chain, generator(self.settings.seed, "third stage", at)) for at, chain in enumerate(logliks)]
        picks = np.stack([picks for picks, _ in chains], axis=1)
        acceptance = np.mean([accepted for _, accepted in chains], axis=0)
        quantities = watched(self.model, first.values)
        diagnoses = {name: diagnose_picks(draws, picks[-1], _distinct(first)) for name, draws in quantities.items()}
        return replace(state, picks=picks, acceptance=tuple(acceptance.tolist()), diagnoses=diagnoses)

    def result(self, state: State) -> Posterior:
        assert state.picks is not None and state.later is not None
        first = self._first_stage(state.aim).result(state.first)
        assert first.choice is not None and first.seeds is not None and state.first.trace is not None
        chain, choice = np.arange(self.settings.chains)[:, None], self.parts.later_choice(first.choice)
        values, distinct = first.values[chain, state.picks], _distinct(first)[chain, state.picks]
        stages = describe_stages(self.model, self.parts.ends, values, distinct, state.acceptance)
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
        approximate = self.parts.likelihood.describe_outcomes(first.choice, state.first.trace.outcomes)
        seeds = self._seeds(first)[distinct[-1]] if len(stages) > 1 else first.seeds
        later = state.later[distinct[-1]].sum(axis=-1)
        logliks = first.stats["log_likelihood_estimate"][chain, state.picks[-1]] + later
        return Posterior(
            values[-1],
            self.converged(state),
            self._warnings(state, stages) + approximate,
            account,
            [explanation],
            diagnoses=state.diagnoses,
            choice=choice,
            seeds=seeds,
            seeds_hold=partial(runs_repeat, self.problem.likelihood, choice, values[-1], seeds, logliks, self.executor),
            summary={"stages": stages},
            groups={"stages": stage_draws(self.model, self.parts.ends, values)},
        )

    def _warnings(self, state: State, stages: list[dict[str, Any]]) -> list[str]:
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


def _is_new(first: Posterior) -> np.ndarray:
    """[chain, draw]: where the first stage moved."""
    assert first.seeds is not None
    return np.column_stack([np.ones(len(first.seeds), bool), first.seeds[:, 1:] != first.seeds[:, :-1]])


def _distinct(first: Posterior) -> np.ndarray:
    """[chain, draw]: each draw's number among the distinct ones."""
    new = _is_new(first)
    return np.cumsum(new).reshape(new.shape) - 1


def _later_parts(parts: Partition, task: tuple[Filter, np.ndarray, np.ndarray, np.ndarray]) -> np.ndarray:
    return parts.later(*task)
