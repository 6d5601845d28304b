"""How the methods with a likelihood begin: tempering finds the posterior, and pilots there choose the filter."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from headcount.engine.streams import generator
from headcount.filters.choice import Filter
from headcount.filters.tuning import FEWEST_PARTICLES, Pilot, tune
from headcount.inference.convergence import Diagnosis, all_satisfy, convergence_warnings, diagnose, watched
from headcount.inference.mixture import Mixture, fit_mixture, refit
from headcount.inference.sampler import Sampler, State
from headcount.inference.target import Points
from headcount.inference.tempering import Population, draw_population, raise_power

# The default budget: this many filter runs for each effective draw asked for, and at least so many.
RUNS_PER_DRAW, LEAST_BUDGET = 150, 30_000
BROAD_SHARE, NOISY_VARIANCE = 0.12, 2.0


class Searcher(Sampler[State]):
    @property
    def budget(self) -> int:
        usual = max(RUNS_PER_DRAW * self.settings.ess, LEAST_BUDGET)
        return self.settings.budget or usual * self.problem.budget_factor

    def begin_search(self) -> Population:
        settings = self.settings
        self.progress("Finding the posterior", 0.0, "drawing the first points")
        name = self.likelihood.candidates[0] if settings.filter == "auto" else settings.filter
        choice = Filter(name, settings.particles or FEWEST_PARTICLES * (4 if name == "bootstrap" else 1))
        self.likelihood.require(choice)
        size = max(min(40 * self.dimension + 40, 1000, self.budget // 20), 2 * settings.chains, 16)
        return draw_population(
            self.likelihood, choice, size, settings.seed, self.executor, self._origin(), may_grow=not settings.particles
        )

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
        return population

    def choose_filter(self, population: Population) -> tuple[Points, Pilot, int]:
        """The population's points in a random order, the best filter there, and the runs spent on finding it."""
        settings, points = self.settings, population.points
        points = points.take(generator(settings.seed, "chains").permutation(len(points)))
        self.progress("Choosing the filter", 0.0, "")
        return points, *tune(
            self.likelihood, settings.filter, settings.particles, points.values, settings.seed, self.executor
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


def noise_warnings(choice: Filter, variance: float) -> list[str]:
    if not variance > NOISY_VARIANCE:
        return []
    remedy = "Use more particles" + (", or the guided filter" if choice.name == "bootstrap" else "")
    return [
        f"The likelihood is noisy: with {choice.particles:,} particles the variance of its log is {variance:.1f} or "
        f"more, where about 1 or less works well. A lucky estimate can then pass for a good fit. {remedy}."
    ]
