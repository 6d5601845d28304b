"""Simulating marked individuals, in the symbols of `hmm`.

Those of one release who share their path so far are exchangeable. So n of them in compartment i split as
Multinomial(n, Gamma_t[i, :]), and the m who reach j as Multinomial(m, P_t[j, :]). Only paths that someone took are
kept, as [path, step], so the cost grows with the distinct paths and not with the individuals.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from headcount.engine.captures.hmm import HiddenMarkov, at
from headcount.engine.faults import describe_values
from headcount.errors import InputError
from headcount.model.captures import Captures
from headcount.tables.histories.occasions import UNSURVEYED

NOT_IN_STUDY = -1


@dataclass(frozen=True)
class SimulatedPaths:
    """`counts` individuals from each `release` share the `codes` and `states`, which are [path, step]."""

    release: np.ndarray
    counts: np.ndarray
    codes: np.ndarray
    states: np.ndarray


def simulate_paths(
    individual: HiddenMarkov,
    values: np.ndarray,
    run: np.ndarray,
    pattern: np.ndarray,
    first: np.ndarray,
    counts: np.ndarray,
    rng: np.random.Generator,
) -> SimulatedPaths:
    """Each release is of `counts` individuals of one `pattern` at the step `first`, in one `run`. Codes follow it."""
    chances, trail = individual.chances(values), []
    initial = individual.initial(chances)
    release = place = number = np.zeros(0, np.int64)
    for step in range(individual.steps):

        def split(among: np.ndarray, sizes: np.ndarray, table: np.ndarray, rule: str, now: int = step) -> np.ndarray:
            _require_valid(individual, table, values, run[among], now, rule)
            drawn = rng.multinomial(sizes, table / table.sum(axis=1, keepdims=True))
            return np.array([*np.nonzero(drawn), drawn[drawn > 0]])

        table = at(individual.transition(chances, step), run[release], 0, pattern[release], place)
        moved, place, number = split(release, number, table, "transitions")
        release = release[moved]
        table = at(chances.detection, run[release], step, pattern[release], individual.state_of[place])
        seen, code, number = split(release, number, table, "observations")
        new = np.flatnonzero(first == step)
        placed, new_place, new_number = split(new, counts[new], at(initial, run[new], step, pattern[new]), "initial")
        release, place = np.append(release[seen], new[placed]), np.append(place[seen], new_place)
        number = np.append(number, new_number)
        trail.append((moved[seen], code, individual.state_of[place]))
    return SimulatedPaths(release, number, *_trace_back(trail, len(release)))


def _trace_back(trail: list[tuple[np.ndarray, np.ndarray, np.ndarray]], paths: int) -> tuple[np.ndarray, np.ndarray]:
    """At each step, the paths without a parent, who were just released, come last."""
    codes, states = np.zeros((paths, len(trail)), np.int8), np.full((paths, len(trail)), NOT_IN_STUDY, np.int16)
    rows = line = np.arange(paths)
    for step, (parent, code, state) in reversed(list(enumerate(trail))):
        states[rows, step] = state[line]
        rows, line = rows[line < len(parent)], line[line < len(parent)]
        codes[rows, step], line = code[line], parent[line]
    return codes, states


def _require_valid(
    individual: HiddenMarkov, table: np.ndarray, values: np.ndarray, run: np.ndarray, step: int, section: str
) -> None:
    # The tolerance is a judgement. It is far above rounding, since the chances of a table() may sum to a little over 1.
    for row in np.flatnonzero(~(np.abs(table.sum(axis=1) - 1) < 1e-5))[:1]:
        raise InputError(describe_invalid(individual, values[run[row]], step, section))


def describe_invalid(individual: HiddenMarkov, values: np.ndarray, step: int, section: str) -> str:
    model = individual.model
    place, problem = f"[{section}]", "a probability lies outside 0 to 1, or those out of one state sum past 1"
    if section == "observations":
        place, problem = model.observations[0].key, model.observations[0].distribution.requirement
    when = f"at step {step}{describe_values(individual.patterns, values.tolist())}"
    return f"{model.name}: {place}: {when}, the chances make no sense: {problem}. Use expit() or a bounded prior."


def alike_releases(individual: HiddenMarkov, captures: Captures) -> tuple[np.ndarray, np.ndarray]:
    """A row for each set of individuals that the study treated alike, and their number."""
    traits = [individual.patterns.of_row, captures.first, captures.first_code, captures.end == captures.first]
    return captures.alike(*traits, *(captures.codes == UNSURVEYED).T)[1:]


@dataclass(frozen=True)
class Replicates:
    """The study over again. Each row of `captures` is a path, with its `run` and its `row` in the real study."""

    captures: Captures
    run: np.ndarray
    row: np.ndarray
    states: np.ndarray

    def totals(self, runs: int, marks: np.ndarray) -> np.ndarray:
        """[run, step]: the individuals for whom `marks[path, step]` holds."""
        return np.column_stack([np.bincount(self.run, self.captures.counts * mark, runs) for mark in marks.T])


def replicate(
    individual: HiddenMarkov, captures: Captures, rows: np.ndarray, counts: np.ndarray, values: np.ndarray,
    rng: np.random.Generator,
) -> Replicates:  # fmt: skip
    """First captures and unsurveyed occasions are the real ones. Recaptures are lost at each occasion's real rate."""
    present = captures.first[rows] < individual.steps
    run, release = np.divmod(np.arange(len(values) * present.sum()), max(present.sum(), 1))
    row, counts = rows[present][release], counts[present][release]
    paths = simulate_paths(individual, values, run, individual.patterns.of_row[row], captures.first[row], counts, rng)
    run, row, codes, counts = run[paths.release], row[paths.release], paths.codes, paths.counts
    shared = min(individual.steps, captures.occasions)
    codes[:, :shared][captures.codes[row, :shared] == UNSURVEYED] = UNSURVEYED
    first = captures.first[row]
    codes[np.arange(len(row)), first] = captures.first_code[row]
    path, end = np.arange(len(row)), np.where(captures.never_released[row], first, individual.steps)
    for step in np.flatnonzero(captures.loss_rate[:shared]):
        at_risk = (codes[path, step] > 0) & (first[path] < step) & (end > step)
        lost = rng.binomial(counts * at_risk, captures.loss_rate[step])
        path, end = np.append(path, path[lost > 0]), np.append(end, np.full((lost > 0).sum(), step))
        counts = np.append(counts - lost, lost[lost > 0])
    path, end, counts = path[counts > 0], end[counts > 0], counts[counts > 0]
    gone = np.arange(individual.steps) > end[:, None]
    simulated = Captures(np.where(gone & (codes[path] > 0), 0, codes[path]), counts, end < individual.steps)
    return Replicates(simulated, run[path], row[path], np.where(gone, NOT_IN_STUDY, paths.states[path]))
