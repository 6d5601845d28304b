"""What an emulator stands in for, and the parameters that it takes.

A report that is normal about a simulated curve, with an sd made of parameters, keeps that noise, and the curve is
emulated. Any other report is emulated with its noise in it, and on the scale of square roots if it is a count.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from headcount.errors import InputError
from headcount.likelihood.simulated.sources import Runs, Source
from headcount.likelihood.simulated.summaries import stabilised
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import ZERO, Expr, Parameter, leaf_kinds

# Judgements: the covariance takes time cubic in the reports, and a design of thousands covers few dimensions.
MOST_REPORTS, MOST_INPUTS = 2000, 30


class Curves:
    def __init__(self, source: Source) -> None:
        self.source, self.model, parameters = source, source.model, source.model.parameters
        normal = {item.name: item.distribution for item in source.observations if item.distribution.name == "normal"}
        self.noise: dict[str, Expr] = {
            name: item.args[1]
            for name, item in normal.items()
            if not item.truncated and leaf_kinds(item.args[1]) <= {Parameter}
        }
        self.inputs = source.parameters_used(list(self.noise.values()))
        if not self.inputs:
            raise InputError(f"{self.model.name}: no free parameter affects the simulation. Use --method abc.")
        if len(source.observed) > MOST_REPORTS or len(self.inputs) > MOST_INPUTS:
            raise InputError(
                f"{self.model.name}: an emulator takes at most {MOST_REPORTS:,} reports and {MOST_INPUTS} parameters, "
                f"not {len(source.observed):,} and {len(self.inputs):,}. Use --method abc or synthetic."
            )
        self._columns = [parameters.index[name] for name in self.inputs]
        bounds = [parameters.priors[name].support for name in self.inputs]
        # A parameter that can be any positive number is laid out on the scale of its log.
        self.logged = np.array([low == ZERO and getattr(high, "value", 0) == np.inf for low, high in bounds])
        self.rooted = np.zeros(len(source.observed), bool)
        for name, place in source.places.items():
            self.rooted[place] = source.spreads_like_counts(name)
        self.observed = self.scaled(source.observed)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """[point, input], in the design's space."""
        own = values[:, self._columns]
        with np.errstate(all="ignore"):
            return np.where(self.logged, np.log(np.maximum(own, 1e-300)), own)

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        """The other free parameters are NaN, so that a run which does use one fails."""
        values = self.model.parameters.blank(len(coordinates))
        with np.errstate(over="ignore"):
            values[:, self._columns] = np.where(self.logged, np.exp(coordinates), coordinates)
        return values

    def scaled(self, outputs: np.ndarray) -> np.ndarray:
        return np.where(self.rooted, stabilised(outputs), outputs)

    def unscaled(self, curves: np.ndarray) -> np.ndarray:
        return np.where(self.rooted, (np.maximum(curves, 0) + 1) ** 2 - 1, curves)

    def blocks(self) -> list[np.ndarray]:
        """The reports whose errors may be correlated: each series with a noise of its own, and all the rest."""
        cells = np.arange(len(self.observed))
        blocks = [cells[self.source.places[name]] for name in self.noise]
        rest = np.setdiff1d(cells, np.concatenate([cells[:0], *blocks]))
        return [*blocks, rest] if len(rest) else blocks

    def noise_variances(self, values: np.ndarray) -> np.ndarray:
        """[point, report]. NaN where an sd is not above 0."""
        variances, lookup = np.zeros((len(values), len(self.observed))), self.model.parameters.lookup(values[:, None])
        for name, expr in self.noise.items():
            sd = evaluate(expr, lookup)
            variances[:, self.source.places[name]] = np.where(sd > 0, np.minimum(sd, 1e150) ** 2, np.nan)
        return variances


def run_each(curves: Curves, task: tuple[np.ndarray, Sequence[int] | np.ndarray]) -> Runs:
    """One at a time, so that each run can be repeated alone."""
    values, seeds = curves.values(task[0]), np.asarray(task[1], np.uint64)
    return Runs.join([curves.source.run(values[[row]], seeds[[row]], curves.noise) for row in range(len(seeds))])
