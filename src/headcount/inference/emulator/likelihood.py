"""The likelihood of the data under an emulator, with the latent curves integrated out; and those curves given it.

With curves f ~ Normal(m(theta), B diag(v) B') and reports y = f + noise of variance s(theta), as in Hooten, Wikle and
Schwob (2020), the residuals r = B' (y - m) are independent. All are [point, report].

    r ~ Normal(0, v + s),    B' (f - m) | y ~ Normal(g r, g s),    g = v / (v + s)
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from headcount.inference.emulator.curves import Curves
from headcount.inference.emulator.design import Design, Region
from headcount.inference.emulator.surrogate import Surrogate, squared_distances
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimates
from headcount.likelihood.outcomes import OUTCOME

# Cross-validation leaves out at most this many runs in turn, which is all of the usual design.
MOST_LEFT_OUT = 600


class Emulated:
    candidates = ["exact"]  # noqa: RUF012 - the protocol asks for a list

    def __init__(self, curves: Curves, surrogate: Surrogate, design: Design, region: Region) -> None:
        self.curves, self.surrogate, self.region, self.model = curves, surrogate, region, curves.model
        self._runs, self._worked = design.coordinates, design.worked

    def residuals(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """r, and its variances."""
        gaps = self.curves.observed - self.surrogate.mean(self.curves.coordinates(values))
        return gaps @ self.surrogate.basis, self.surrogate.variances + self.curves.noise_variances(values)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        coordinates, logs = self.curves.coordinates(values), np.full(len(values), -np.inf)
        inside = self.region.holds(coordinates)
        residuals, variances = self.residuals(values[inside])
        logs[inside] = -0.5 * np.sum(residuals**2 / variances + np.log(2 * math.pi * variances), axis=1)
        if not self._worked.all():
            logs[inside] += self._log_success(coordinates[inside])
        return np.where(np.isnan(logs), -np.inf, logs)

    def _log_success(self, coordinates: np.ndarray) -> np.ndarray:
        """The runs nearest to a point say how likely the simulator is to work there."""
        nearest = np.argpartition(self._distances(coordinates), self._neighbours)[:, : self._neighbours]
        with np.errstate(divide="ignore"):
            return np.log(self._worked[nearest].mean(axis=1))

    def _distances(self, coordinates: np.ndarray) -> np.ndarray:
        return squared_distances(coordinates, self._runs, np.ptp(self.region.box, axis=0))

    @cached_property
    def _neighbours(self) -> int:
        """As many as best predict each run's fate from the others': few at a sharp edge, many where it is chance."""
        rows = slice(None, None, -(-len(self._runs) // MOST_LEFT_OUT))
        fates = self._worked[np.argsort(self._distances(self._runs[rows]))[:, 1:]]
        shares = np.cumsum(fates, axis=1) / np.arange(1, len(self._runs))
        return 1 + int(np.mean((shares - self._worked[rows, None]) ** 2, axis=0).argmin())

    def draw_curves(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """[point, report], given the data. A report with no noise of its own is its curve."""
        surrogate, noise = self.surrogate, self.curves.noise_variances(values)
        mean = surrogate.mean(self.curves.coordinates(values))
        gain = surrogate.variances / (surrogate.variances + noise)
        gaps = (self.curves.observed - mean) @ surrogate.basis
        return mean + (gain * gaps + np.sqrt(gain * noise) * rng.standard_normal(gaps.shape)) @ surrogate.basis.T

    def estimate(self, choice: Filter, values: np.ndarray, seeds: np.ndarray) -> Estimates:
        outcomes = np.zeros(len(values), OUTCOME)
        outcomes["loglik"] = self.log_density(values)
        outcomes["collapse"] = np.where(np.isfinite(outcomes["loglik"]), -1, 0)
        return Estimates(outcomes, 0.0)

    def require(self, choice: Filter) -> None:
        """There is no filter to choose."""

    def work(self, choice: Filter, rounds: float) -> tuple[float, float]:
        return self.surrogate.coefficients.size, 0.0

    def runs_per_task(self, choice: Filter) -> int:
        return 512

    def describe_collapse(self, choice: Filter, values: np.ndarray, seed: np.uint64) -> str:
        return "The prior lies outside the design's bounds, or where the simulator fails."

    def describe_outcomes(self, choice: Filter, outcomes: np.ndarray) -> list[str]:
        return []
