"""What `fit` asks of whatever it fits."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from headcount.engine.progress import Progress
from headcount.inference.methods import sampler_for
from headcount.inference.sampler import Posterior, Sampler, Settings
from headcount.likelihood.estimator import Estimator
from headcount.model.fittable import Fittable
from headcount.parallel.executor import Executor
from headcount.results.storage.identity import model_identity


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

    @property
    @abstractmethod
    def likelihood(self) -> Estimator: ...

    @property
    @abstractmethod
    def best_method(self) -> str:
        """What `auto` means."""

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
