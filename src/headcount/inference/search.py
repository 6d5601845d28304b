"""How the methods with a likelihood begin: tempering finds the posterior, and pilots there choose the filter."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from headcount.engine.streams import generator
from headcount.inference.convergence import Diagnosis, all_satisfy, convergence_warnings, diagnose, watched
from headcount.inference.mixture import Mixture, fit_mixture, refit
from headcount.inference.sampler import Sampler, State
from headcount.inference.target import Points
from headcount.inference.tempering import Population, draw_population, find_higher_filter, raise_power
from headcount.likelihood.advice import against_noise
from headcount.likelihood.choice import Filter
from headcount.likelihood.counts import USUAL_ROUNDS
from headcount.likelihood.tuning import FEWEST_PARTICLES, MOST_PARTICLES, Pilot, tune

# The default budget: this many filter runs for each effective draw asked for, and at least so many.
RUNS_PER_DRAW, LEAST_BUDGET = 150, 30_000
BROAD_SHARE, NOISY_VARIANCE = 0.12, 2.0
# The bootstrap filter searches with this many times the particles of another, which is about as much work.
BOOTSTRAP_PARTICLES = 4
# A rival is run beside the search only if it takes at most this many times the work. The pilots try the rest.
RIVAL_WORK = 4


class Searcher(Sampler[State]):
    @property
    def budget(self) -> int:
        usual = max(RUNS_PER_DRAW * self.settings.ess, LEAST_BUDGET)
        return self.settings.budget or usual * self.problem.budget_factor

    @property
    def filters(self) -> list[str]:
        """Those that the fit may use."""
        return self.likelihood.candidates if self.settings.filter == "auto" else [self.settings.filter]

    def begin_search(self) -> Population:
        first, *rivals = (self._sized(name, FEWEST_PARTICLES) for name in self.filters)
        self.likelihood.require(first)
        return self._with_sound_filter(self._draw(first, rivals))

    def _sized(self, name: str, particles: float) -> Filter:
        """A filter that takes about the work of a guided one with so many particles."""
        particles *= BOOTSTRAP_PARTICLES if name == "bootstrap" else 1
        return Filter(name, self.settings.particles or min(math.ceil(particles), MOST_PARTICLES))

    def _draw(self, choice: Filter, rivals: Sequence[Filter] = ()) -> Population:
        settings = self.settings
        self.progress("Finding the posterior", 0.0, "drawing the first points")
        size = max(min(40 * self.dimension + 40, 1000, self.budget // 20), 2 * settings.chains, 16)
        return draw_population(
            self.likelihood, choice, size, settings.seed, self.executor, self._origin(),
            may_grow=not settings.particles, rivals=rivals,
        )  # fmt: skip

    def _with_sound_filter(self, population: Population) -> Population:
        """A filter that has failed has led the points astray, so the search then begins again with another."""
        choice = population.choice
        # A search may take half the budget, and a new one needs as much room as the last had.
        if choice.noiseless or population.runs > self.budget / 4:
            return population
        particles = choice.particles / (BOOTSTRAP_PARTICLES if choice.name == "bootstrap" else 1)
        rivals = [
            self._sized(name, particles) for name in self.filters if name not in (choice.name, *population.failed)
        ]
        rivals = [rival for rival in rivals if self._work(rival) <= RIVAL_WORK * self._work(choice)]
        higher, runs = find_higher_filter(self.likelihood, population, rivals, self.settings.seed, self.executor)
        if higher is None:
            return replace(population, runs=population.runs + runs)
        fresh = self._draw(self._sized(higher.name, FEWEST_PARTICLES), [higher])
        return replace(fresh, runs=population.runs + runs + fresh.runs, failed=(*population.failed, choice.name))

    def _work(self, choice: Filter) -> float:
        fixed, each = self.likelihood.work(choice, USUAL_ROUNDS)
        return fixed + each * choice.particles

    def _origin(self) -> Mixture | None:
        """A cover of the fit that is being updated, with some of the prior in case the new data overturn it."""
        if self.settings.start is None:
            return None
        parameters, rng = self.model.parameters, generator(self.settings.seed, "origin")
        earlier = fit_mixture(np.nan_to_num(parameters.unconstrain(self.settings.start)), rng)
        return earlier.blend(fit_mixture(parameters.unconstrain(parameters.draw(rng, 200)), rng), BROAD_SHARE)

    def searching(self, population: Population) -> bool:
        return population.power < 1 and population.runs < self.budget / 2

    def may_grow(self, choice: Filter) -> bool:
        return not self.settings.particles

    def search_on(self, population: Population) -> Population:
        settings = self.settings
        population = raise_power(
            self.likelihood, population, settings.seed, self.executor, may_grow=self.may_grow(population.choice)
        )
        done = max(1 + math.log10(population.power) / 5, 0.0)
        self.progress("Finding the posterior", done, f"stage {population.stage}")
        # At stages 1, 2, 4 and so on, which keeps the checks a small part of a long search.
        due = population.stage.bit_count() == 1 or population.power == 1
        return self._with_sound_filter(population) if due else population

    def choose_filter(self, population: Population) -> tuple[Points, Pilot, int]:
        """The population's points in a random order, the best filter there, and the runs spent on finding it."""
        settings, points = self.settings, population.points
        points = points.take(generator(settings.seed, "chains").permutation(len(points)))
        self.progress("Choosing the filter", 0.0, "")
        return points, *tune(
            self.likelihood, self.filters, settings.particles, points.values, settings.seed, self.executor
        )

    def proposal(self, population: Population, tried: tuple[np.ndarray, ...], visited: np.ndarray, key: int) -> Mixture:
        rng = generator(self.settings.seed, "mixture", key)
        mixture = refit(np.vstack(tried), visited, rng) if tried else fit_mixture(visited, rng)
        return mixture if population.broad is None else mixture.blend(population.broad, BROAD_SHARE)

    def diagnose(self, values: np.ndarray, moved: np.ndarray) -> dict[str, Diagnosis]:
        """`moved[chain, draw]` says where a draw is not the one before it again."""
        quantities = watched(self.model, values)
        if not self.dimension:  # only the hidden paths are sampled, and they move when the chain does
            moves = np.cumsum(moved, axis=1) + moved.shape[1] * np.arange(len(moved))[:, None]
            quantities = {"the hidden paths": generator(0).random(moves.max() + 1)[moves]}
        return {name: diagnose(draws) for name, draws in quantities.items()}

    def satisfied(self, population: Population, diagnoses: Mapping[str, Diagnosis]) -> bool:
        return bool(diagnoses) and all_satisfy(diagnoses, self.settings.ess) and population.power == 1

    def shortfalls(self, population: Population, diagnoses: Mapping[str, Diagnosis], remedy: str = "") -> list[str]:
        if self.satisfied(population, diagnoses):
            return []
        warnings = [
            f"The fit has not converged within its budget of {self.budget:,} filter runs, so do not rely on these "
            f"figures. Raise --budget and --resume, {remedy}or give the model firmer priors."
        ]
        if population.power < 1:
            warnings.append("The budget ran out before the search had reached the posterior from the prior.")
        return warnings + convergence_warnings(diagnoses, self.settings.ess)

    def noise_warnings(self, choice: Filter, variance: float) -> list[str]:
        if not variance > NOISY_VARIANCE:
            return []
        return [
            f"The likelihood is noisy: with {choice.particles:,} particles the variance of its log is {variance:.1f} "
            "or more, where about 1 or less works well. A lucky estimate can then pass for a good fit. "
            + against_noise(self.likelihood, choice, compared=self.settings.filter == "auto")
        ]
