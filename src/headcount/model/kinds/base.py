"""What the rest of the library may ask about a model's data, without asking which kind they are."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import ClassVar

from headcount.model.room import Sampler
from headcount.model.rules import Move, Observation, Placement, read_initial, read_observations
from headcount.model.schema import ModelFile
from headcount.model.scope import Scope


class DataKind:
    """Its properties are independent, so a kind may have data on individuals beside counts of their population."""

    # As summary.json stores it, and as a sentence names it.
    name: str
    noun: str
    # Whether the engine steps every agent together, which particle filters and forecasts need.
    whole_population = False
    # Whether the likelihood explains series of reports, by any distribution.
    has_series = True
    # The effective sample size for AICc, where the field has a convention for it.
    sample_size: int | None = None
    # What to tell a user who asks for `track`, or for a method that compares simulated `series` with the real ones.
    refusals: ClassVar[Mapping[str, str]] = {}

    def individual_data(self) -> Counter[Hashable]:
        """How many individuals have each record, however the file grouped them."""
        return Counter()


class FileData(DataKind, ABC):
    """The data of a model file. Its three readers are called in this order, once each."""

    # The key of `[data]` that names its file, and whether it may list several.
    key: str
    joins_files = False
    # Signs that the model does not suit these data. They are notes of the model, and warnings of a fit.
    warnings: Sequence[str] = ()

    @abstractmethod
    def read(self, spec: ModelFile, states: tuple[str, ...], folder: Path) -> Scope:
        """The agents, their contacts and the reports, before any parameter is defined."""

    def read_initial(self, spec: ModelFile, scope: Scope) -> tuple[list[Placement], list[Move]]:
        return read_initial(spec, scope)

    def read_observations(self, spec: ModelFile, scope: Scope, sample: Sampler) -> list[Observation]:
        return read_observations(spec, scope)
