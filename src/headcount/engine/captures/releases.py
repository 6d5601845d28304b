"""Simulating marked individuals. Those who have fared alike so far are a band, which splits multinomially."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from headcount.engine.captures.chances import Individual, at
from headcount.engine.faults import describe_values
from headcount.errors import InputError
from headcount.model.captures import Captures
from headcount.tables.histories.occasions import UNSURVEYED

NOT_IN_STUDY = -1


@dataclass(frozen=True)
class Bands:
    """`counts` individuals from each `release` share the `codes` and `states`, which are [band, step]."""

    release: np.ndarray
    counts: np.ndarray
    codes: np.ndarray
    states: np.ndarray


def simulate_bands(
    individual: Individual,
    values: np.ndarray,
    run: np.ndarray,
    kind: np.ndarray,
    first: np.ndarray,
    counts: np.ndarray,
    rng: np.random.Generator,
) -> Bands:
    """Each release is of `counts` individuals of one `kind` at the step `first`, in one `run`. Codes follow it."""
    chances, trail = individual.chances(values), []
    starting = individual.starting(chances)
    release = place = number = np.zeros(0, np.int64)
    for step in range(individual.steps):

        def split(among: np.ndarray, sizes: np.ndarray, odds: np.ndarray, rule: str, now: int = step) -> np.ndarray:
            _require_sense(individual, odds, values, run[among], now, rule)
            drawn = rng.multinomial(sizes, odds / odds.sum(axis=1, keepdims=True))
            return np.array([*np.nonzero(drawn), drawn[drawn > 0]])

        odds = at(individual.moving(chances, step), run[release], 0, kind[release], place)
        moved, place, number = split(release, number, odds, "transitions")
        release = release[moved]
        odds = at(chances.codes, run[release], step, kind[release], individual.state_of[place])
        seen, code, number = split(release, number, odds, "observations")
        new = np.flatnonzero(first == step)
        placed, new_place, new_number = split(new, counts[new], at(starting, run[new], step, kind[new]), "initial")
        release, place = np.append(release[seen], new[placed]), np.append(place[seen], new_place)
        number = np.append(number, new_number)
        trail.append((moved[seen], code, individual.state_of[place]))
    return Bands(release, number, *_trace_back(trail, len(release)))


def _trace_back(trail: list[tuple[np.ndarray, np.ndarray, np.ndarray]], bands: int) -> tuple[np.ndarray, np.ndarray]:
    """At each step, the bands without a parent, who were just released, come last."""
    codes, states = np.zeros((bands, len(trail)), np.int8), np.full((bands, len(trail)), NOT_IN_STUDY, np.int16)
    rows = line = np.arange(bands)
    for step, (parent, code, state) in reversed(list(enumerate(trail))):
        states[rows, step] = state[line]
        rows, line = rows[line < len(parent)], line[line < len(parent)]
        codes[rows, step], line = code[line], parent[line]
    return codes, states


def _require_sense(
    individual: Individual, odds: np.ndarray, values: np.ndarray, run: np.ndarray, step: int, section: str
) -> None:
    for row in np.flatnonzero(~(np.abs(odds.sum(axis=1) - 1) < 1e-5))[:1]:
        raise InputError(describe_nonsense(individual, values[run[row]], step, section))


def describe_nonsense(individual: Individual, values: np.ndarray, step: int, section: str) -> str:
    model = individual.model
    place, problem = f"[{section}]", "a probability lies outside 0 to 1, or those out of one state sum past 1"
    if section == "observations":
        place, problem = model.observations[0].key, model.observations[0].distribution.requirement
    when = f"at step {step}{describe_values(individual.kinds, values.tolist())}"
    return f"{model.name}: {place}: {when}, the chances make no sense: {problem}. Use expit() or a bounded prior."


def alike_releases(individual: Individual, captures: Captures) -> tuple[np.ndarray, np.ndarray]:
    """A row for each set of individuals that the study treated alike, and their number."""
    traits = [individual.kinds.of_row, captures.first, captures.first_code, captures.end == captures.first]
    return captures.alike(*traits, *(captures.codes == UNSURVEYED).T)[1:]


@dataclass(frozen=True)
class Replicas:
    """The study over again. Each row of `captures` is a band, with its `run` and its `row` in the real study."""

    captures: Captures
    run: np.ndarray
    row: np.ndarray
    states: np.ndarray

    def totals(self, runs: int, marks: np.ndarray) -> np.ndarray:
        """[run, step]: the individuals for whom `marks[band, step]` holds."""
        return np.column_stack([np.bincount(self.run, self.captures.counts * mark, runs) for mark in marks.T])


def replicate(
    individual: Individual, captures: Captures, rows: np.ndarray, counts: np.ndarray, values: np.ndarray,
    rng: np.random.Generator,
) -> Replicas:  # fmt: skip
    """First captures and unsurveyed occasions are the real ones. Recaptures are lost at each occasion's real rate."""
    present = captures.first[rows] < individual.steps
    run, release = np.divmod(np.arange(len(values) * present.sum()), max(present.sum(), 1))
    row, counts = rows[present][release], counts[present][release]
    bands = simulate_bands(individual, values, run, individual.kinds.of_row[row], captures.first[row], counts, rng)
    run, row, codes, counts = run[bands.release], row[bands.release], bands.codes, bands.counts
    shared = min(individual.steps, captures.occasions)
    codes[:, :shared][captures.codes[row, :shared] == UNSURVEYED] = UNSURVEYED
    first = captures.first[row]
    codes[np.arange(len(row)), first] = captures.first_code[row]
    band, end = np.arange(len(row)), np.where(captures.never_released[row], first, individual.steps)
    for step in np.flatnonzero(captures.loss_rate[:shared]):
        at_risk = (codes[band, step] > 0) & (first[band] < step) & (end > step)
        lost = rng.binomial(counts * at_risk, captures.loss_rate[step])
        band, end = np.append(band, band[lost > 0]), np.append(end, np.full((lost > 0).sum(), step))
        counts = np.append(counts - lost, lost[lost > 0])
    band, end, counts = band[counts > 0], end[counts > 0], counts[counts > 0]
    gone = np.arange(individual.steps) > end[:, None]
    simulated = Captures(np.where(gone & (codes[band] > 0), 0, codes[band]), counts, end < individual.steps)
    return Replicas(simulated, run[band], row[band], np.where(gone, NOT_IN_STUDY, bands.states[band]))
