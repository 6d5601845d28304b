"""Where a forecast starts: equally likely pasts, each with its parameters."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from headcount.engine.cohorts import Cohorts
from headcount.engine.paths import Paths
from headcount.engine.simulator import Simulator
from headcount.engine.worlds import Worlds
from headcount.errors import InputError
from headcount.filters.choice import MEAN_FIELD
from headcount.filters.likelihood import Likelihood
from headcount.results.fit import Fit
from headcount.results.hidden_runs import read_runs


class Origin(Protocol):
    """`cohorts` are those of its paths, and hold its model."""

    cohorts: Cohorts
    mean_field: bool
    notes: list[str]
    warnings: list[str]

    def require(self, worlds: Worlds) -> None:
        """That these scenarios can be run from here."""

    def pasts(self, places: np.ndarray) -> Paths:
        """The past at each place between 0 and 1 among all that it has. One that is lost is left out."""


def origin_of(source: Any) -> Origin:
    if source.model.kind != "counts":
        what = "capture histories" if source.model.kind == "histories" else "a simulator of your own"
        raise InputError(f"forecast runs on a model of counts, and this is a fit to {what}.")
    return FitOrigin(source)


class FitOrigin:
    def __init__(self, fit: Fit) -> None:
        model, self._runs = fit.model, read_runs(fit.draws, fit.model)
        choice, last_step = self._runs.choice, model.reports.last_step
        self._source: Any = Likelihood(model) if choice else Simulator(model, last_step, per_agent=False)
        self.cohorts, self.mean_field = self._source.cohorts, choice is not None and choice.name == MEAN_FIELD
        self.notes: list[str] = []
        self.warnings = [] if fit.converged else ["The fit has not converged, so do not rely on this forecast."]
        if fit.summary["method"] == "mle":
            self.warnings.append(
                "The parameters are held at their estimates, so the intervals are too narrow. Fit a posterior."
            )
        if choice is None and not self._runs.selected:
            self.warnings.append(
                f"The method {fit.summary['method']} learns the parameters but not the hidden states, so each run "
                "starts from step 0 and may be far from the latest reports. To start from them, fit with pmmh or smc."
            )
        if self.mean_field:
            self.notes.append("The fit is of the mean-field model, so the intervals leave out the agents' own luck.")

    def require(self, worlds: Worlds) -> None:
        """A fit has whole paths, so any scenario will do."""

    def pasts(self, places: np.ndarray) -> Paths:
        runs = self._runs
        chosen, repeated = np.unique((places * len(runs.seeds)).astype(np.int64), return_inverse=True)
        values, seeds = runs.values[chosen], runs.seeds[chosen]
        if runs.choice is None:
            return self._source.run(values, seeds).take(repeated)
        paths, found = self._source.paths(runs.choice, values, seeds), np.ones(len(chosen), bool)
        # A filter that collapsed leaves a path on which nobody moves.
        still = np.flatnonzero(~paths.flows.any(axis=(1, 2, 3)))
        if len(still):
            found[still] = np.isfinite(self._source.estimate(runs.choice, values[still], seeds[still]).outcomes["loglik"])
        return paths.take(repeated[found[repeated]])
