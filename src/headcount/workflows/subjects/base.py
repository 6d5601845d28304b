"""What `fit` asks of whatever it fits."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from headcount.engine.progress import Progress
from headcount.inference.methods import sampler_for
from headcount.inference.sampler import Posterior, Sampler, Settings
from headcount.likelihood.estimator import Estimator
from headcount.model.fittable import Fittable
from headcount.parallel.executor import Executor
from headcount.results.storage.identity import model_identity

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Hidden:
    """Groups of posterior.nc, states.csv, agents.csv, and what there is to say about them."""

    groups: dict[str, xr.Dataset]
    states: pd.DataFrame
    agents: pd.DataFrame
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Subject(ABC):
    """A `Problem` for the methods, which can also say what lies behind their draws."""

    model: Fittable
    budget_factor = 1
    # Independent draws are the faster, until there are too many dimensions for a mixture to fit the posterior.
    # Where that happens is a judgement.
    most_for_smc = 10

    @property
    @abstractmethod
    def likelihood(self) -> Estimator: ...

    @property
    def best_method(self) -> str:
        """What `auto` means."""
        return "smc" if 0 < len(self.model.parameters.free) <= self.most_for_smc else "pmmh"

    @abstractmethod
    def simulated(self, values: np.ndarray, seed: int) -> Fittable:
        """Its model, with data simulated at these values in place of its own."""

    @abstractmethod
    def hidden(self, posterior: Posterior, settings: Settings, executor: Executor, progress: Progress) -> Hidden:
        """What lies behind the data, for some of the draws."""

    def identity(self) -> dict[str, Any]:
        """Each part of the model and data that affects the draws, by the name that a message would give it."""
        return model_identity(self.model)

    def usual_particles(self, filter: str) -> int:
        """For `loglik`. A judgement, which trades the time of a run against its variance."""
        return 256

    def settled(self, settings: Settings) -> Settings:
        """The settings, with any defaults of its own."""
        return settings

    def sampler_for(self, method: str) -> Callable[..., Sampler[Any]]:
        return sampler_for(method)


def thinned(posterior: Posterior, wanted: int) -> np.ndarray:
    """Evenly spaced draws of each chain, which make at least so many in all if there are enough."""
    chains, length, _ = posterior.values.shape
    return np.arange(0, length, max(length * chains // wanted, 1))
