"""The likelihood of capture histories, given each individual's first capture.

    log L = sum over distinct histories h of n_h log P(h)

`exact` and `matching` take P(h) from the forward algorithm, node by node. The others give log P(h) whole, as
[run, history]: by a discrepancy from simulated histories, or by an emulator. All but `exact` are from Hooten, Wikle
and Schwob (2020, sections 2.1 and 2.2).
"""

from __future__ import annotations

import copy
import time
from functools import cached_property

import numpy as np

from headcount.engine.captures.hmm import HiddenMarkov, at
from headcount.engine.captures.simulation import describe_invalid
from headcount.engine.streams import generator, new_stream, run_seeds
from headcount.errors import InputError
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimates
from headcount.likelihood.exact.captures.forward import forward_algorithm
from headcount.likelihood.exact.captures.tree import NO_NODE, build_tree
from headcount.likelihood.outcomes import OUTCOME
from headcount.likelihood.simulated.distances import DISCREPANCIES, Discrepancy, compare
from headcount.likelihood.simulated.emulators import HistoryEmulator, history_features, train_emulator
from headcount.model import Model
from headcount.model.kinds.histories import histories_of
from headcount.process.cohorts import distinctions
from headcount.tables.formats.unpacking import keeping

ON_THE_TREE, EMULATORS = ("exact", "matching"), ("linear", "neural")
FILTERS = (*ON_THE_TREE, *DISCREPANCIES, *EMULATORS)
# Memory and the length of a task. No result depends on them.
NUMBERS_AT_ONCE, TASK_WORK = 1_000_000, 3e7
# Prior draws at which `merged` looks for what can be seen. A run that shows more is repeated on the whole tree.
SUPPORT_DRAWS = 8
# A discrepancy looks at each distinct simulation, and has the paper's L = 100,000 (its table 2). Matching costs the
# same for any L, and the relative error of a probability p is 1 / sqrt(L p): so L is a judgement, 1% at p = 1e-4.
MATCHED, COMPARED, MOST_SIMULATIONS = 10**8, 10**5, 10**12


def usual_simulations(name: str) -> int:
    kind = Filter(name, 1).kind
    return COMPARED if kind in DISCREPANCIES else 1 if kind in ("auto", "exact") else MATCHED


class HistoryLikelihood:
    """An `Estimator`, over the distinct histories. For an approximate one, the particles are simulated individuals."""

    def __init__(self, model: Model) -> None:
        study = histories_of(model).captures
        self.model, self.individual = model, HiddenMarkov(model, study.occasions)
        self.of_row, self.rows, self.captures = study.distinct(self.individual.patterns.of_row)
        self.pattern = self.individual.patterns.of_row[self.rows]
        self.tree = build_tree(self.captures, self.pattern)
        self.candidates = ["exact"]
        self._emulators: dict[Filter, HistoryEmulator] = {}
        self._renew_from = self.individual.steps
        # [state, code]: the sightings that the tree takes to be impossible.
        self._never = np.zeros((len(model.states), self.individual.code_count), bool)

    def until(self, last_step: int, renew_from: int) -> HistoryLikelihood:
        """Of the first occasions alone, for the filters `ON_THE_TREE`.

        From the step `renew_from`, matching goes one occasion at a time, with a full number of simulations for each.
        """
        early = copy.copy(self)
        early.tree, early._renew_from = self.tree.until(last_step), renew_from
        vars(early).pop("merged", None)
        return early

    @cached_property
    def merged(self) -> HistoryLikelihood:
        """For the exact filter: a tree whose size grows with the occasions alone, as an m-array's does.

        It forgets an individual's past at each recapture that only one compartment could give. Those codes are found
        at draws from the prior, and any run at which another state could give them is NaN.
        """
        values = self.model.parameters.draw(generator(0, "telling codes"), SUPPORT_DRAWS)
        possible = np.any(
            [(self.individual.chances(row[None]).detection > 0).any(axis=(0, 1, 2)) for row in values], axis=0
        )
        unambiguous = possible[self.individual.state_of].sum(axis=0) == 1
        merged = copy.copy(self)
        merged._never = ~possible & unambiguous
        tree = build_tree(self.captures, self.pattern, np.flatnonzero(unambiguous).tolist())
        merged.tree = tree.until(self.tree.paths.shape[1] - 1)
        return merged

    def require(self, choice: Filter) -> None:
        if choice.kind in DISCREPANCIES:
            Discrepancy.named(choice.name)
        elif choice.name not in FILTERS:
            raise InputError(
                f"capture histories have no filter called {choice.name!r}. Their exact likelihood is the default; the "
                f"approximate ones are {', '.join(FILTERS[1:])}."
            )
        if choice.particles > MOST_SIMULATIONS:
            raise InputError(f"particles must be at most {MOST_SIMULATIONS:,}.")
        if choice.name in EMULATORS:
            self._emulator(choice)

    def by_node(self, choice: Filter, values: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """[run, node]: the log chance of each code given those before it. NaN where the model makes no sense."""
        individual, nodes = self.individual, self.tree.nodes
        found, size = np.empty((len(values), len(nodes))), len(individual.chart)
        rules = nodes, individual.state_of, individual.start_ends, individual.move_ends
        effort = float(choice.particles * (choice.name != "exact")), self._renew_from
        scratch = new_stream(), np.empty((len(nodes), size)), np.empty((4, size))
        for rows in self._batches(len(values)):
            chances, own_seeds = individual.chances(values[rows]), np.array(seeds[rows], np.uint64)
            tables = chances.initial, chances.transition, chances.detection
            forward_algorithm(*rules, *tables, *effort, own_seeds, *scratch, found[rows])
            if self._never.any():
                ambiguous = (chances.detection[..., self._never] > 0).any(axis=(1, 2, 3))
                found[rows] += np.where(ambiguous, np.nan, 0)[:, None]
        with np.errstate(divide="ignore"):
            return np.log(found, out=found)

    def by_history(self, choice: Filter, values: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """[run, history]: the log likelihood of one individual with each distinct history."""
        if choice.name in ON_THE_TREE:
            batches = self._batches(len(values), self.tree.paths.size)
            parts = [self.by_node(choice, values[rows], seeds[rows]) for rows in batches]
            return np.vstack(list(map(self.tree.along_paths, parts)))
        if choice.name in EMULATORS:
            return self._emulator(choice).predict(values)
        discrepancy, logs = Discrepancy.named(choice.name), np.full((len(values), len(self.rows)), np.nan)
        for run, seed in enumerate(seeds):
            try:
                runs = values[run], choice.particles, np.random.default_rng(seed)
                logs[run] = compare(discrepancy, self.individual, self.captures, self.pattern, *runs)
            except InputError:
                continue  # the chances make no sense at these values, which `estimate` counts
        return logs

    def estimate(self, choice: Filter, values: np.ndarray, seeds: np.ndarray) -> Estimates:
        began = time.perf_counter()
        outcomes = (self.merged if choice.name == "exact" else self)._outcomes(choice, values, seeds)
        if choice.name == "exact" and (faulty := outcomes["faults"] > 0).any():
            outcomes[faulty] = self._outcomes(choice, values[faulty], seeds[faulty])
        return Estimates(outcomes, time.perf_counter() - began)

    def _outcomes(self, choice: Filter, values: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        outcomes, by_node = np.zeros(len(values), OUTCOME), choice.name in ON_THE_TREE
        weights, steps = (self.tree.weights, self.tree.steps) if by_node else (self.captures.counts, self.captures.end)
        for rows in self._batches(len(values)):
            logs = (self.by_node if by_node else self.by_history)(choice, values[rows], seeds[rows])
            loglik, failed = (logs * weights).sum(axis=1), ~np.isfinite(logs)
            outcomes["loglik"][rows] = np.where(np.isnan(loglik), -np.inf, loglik)
            outcomes["faults"][rows] = np.isnan(loglik)
            outcomes["collapse"][rows] = np.where(np.isfinite(loglik), -1, steps[failed.argmax(axis=1)])
        return outcomes

    def _batches(self, runs: int, more_numbers: int = 0) -> list[slice]:
        """At least one, so that a call with no runs still compiles."""
        size = max(NUMBERS_AT_ONCE // (self.individual.numbers_per_run + len(self.tree.nodes) + more_numbers), 1)
        return [slice(first, first + size) for first in range(0, max(runs, 1), size)]

    def _emulator(self, choice: Filter) -> HistoryEmulator:
        """Its design has a seed of its own, so that it is one fixed function wherever it is trained."""
        if choice not in self._emulators:
            rng, matching = generator(0, "emulator of histories"), Filter("matching", choice.particles)
            covariates = [self.model.covariate(covariate)[self.rows] for covariate in distinctions(self.model)]
            # Where `set` has fixed every parameter, it learns over the model's own priors.
            with keeping(self.model.files):
                unfixed = self.model if self.model.parameters.free else Model(self.model.path, **self.model.given)
            self._emulators[choice] = train_emulator(
                choice.name,
                unfixed.parameters,
                history_features(self.captures, covariates, self.individual.code_count),
                self.captures.counts,
                lambda values: self.by_history(matching, values, run_seeds(rng, len(values))),
                rng,
            )
        return self._emulators[choice]

    def work(self, choice: Filter, rounds: float) -> tuple[float, float]:
        """Its factors are rough judgements of cost."""
        tree = self.merged.tree if choice.name == "exact" else self.tree
        moves = len(tree.nodes) * (len(self.individual.chart) + len(self.individual.move_ends))
        if choice.kind in DISCREPANCIES:
            paths = min(choice.particles, self.individual.code_count ** min(self.captures.occasions, 40))
            roots = int((self.tree.nodes[:, 2] == NO_NODE).sum())
            return 2e6 + paths * (500 * roots + len(self.rows) * self.captures.occasions), 0.0
        return 1e3 + 10 * self.individual.numbers_per_run + moves * (50 if choice.name == "matching" else 5), 0.0

    def runs_per_task(self, choice: Filter) -> int:
        return int(np.clip(TASK_WORK // self.work(choice, 0)[0], 1, 1024))

    def describe_collapse(self, choice: Filter, values: np.ndarray, seed: np.uint64) -> str:
        seeds = np.array([seed])
        exact = self.by_node(Filter("exact", 1), values[None], seeds)[0]
        for node in np.flatnonzero(np.isnan(exact))[:1]:
            step, pattern, parent, _ = self.tree.nodes[node]
            unseen = np.isnan(at(self.individual.chances(values[None]).detection, 0, step, pattern)).any()
            section = "initial" if parent == NO_NODE else "observations" if unseen else "transitions"
            return describe_invalid(self.individual, values, step, section)
        if np.isinf(exact).any():
            return f"{self.describe_node(int(np.isinf(exact).argmax()))} is impossible at these values."
        history = int(np.argmin(self.by_history(choice, values[None], seeds)[0]))
        return f"None of {choice.particles:,} simulations matched {self.describe_history(history)}."

    def describe_history(self, history: int) -> str:
        assert self.model.population.table is not None
        return (
            f"the history {self.captures.spell(history)[:60]} ({self.model.population.table.place(self.rows[history])})"
        )

    def describe_node(self, node: int) -> str:
        step, _, _, code = self.tree.nodes[node]
        history = int((self.tree.paths[:, step] == node).argmax())
        return f"The {code} on occasion {step + 1} of {self.describe_history(history)}"

    def describe_outcomes(self, choice: Filter, outcomes: np.ndarray) -> list[str]:
        warnings = []
        if choice.name != "exact":
            warnings.append(
                f"The likelihood is approximate: {self._approximation(choice)}. --filter exact has no such error."
            )
        if faulty := int(outcomes["faults"].sum()):
            warnings.append(
                f"In {faulty:,} of {len(outcomes):,} runs a probability left 0 to 1, and those values got no weight."
            )
        return warnings

    def _approximation(self, choice: Filter) -> str:
        if choice.name == "matching":
            return (
                f"a history's probability is its share among {choice.particles:,} simulated ones, whose noise matters "
                "most for rare histories"
            )
        if choice.name in EMULATORS:
            return (
                f"a {choice.name} emulator predicts each history's log likelihood, with an error of "
                f"{self._emulator(choice).error:.2g} (root mean square) on held-out simulations near the best fit"
            )
        return (
            f"{Discrepancy.named(choice.name).description}. More simulations do not mend that, so estimates may be "
            "biased, and intervals, AICc and evidence are not the model's own"
        )
