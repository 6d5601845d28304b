"""Filters by name."""

from __future__ import annotations

from dataclasses import dataclass

CONTROLLED, MEAN_FIELD = ("auxiliary", "controlled"), "mean-field"
FILTERS = (
    "bootstrap", "adapted", "guided", "exact", MEAN_FIELD,
    *(kind + options for options in ("", "+translated", "+swap", "+translated+swap") for kind in CONTROLLED),
)  # fmt: skip


@dataclass(frozen=True)
class Filter:
    name: str
    particles: int

    @property
    def kind(self) -> str:
        return self.name.partition("+")[0]

    @property
    def noiseless(self) -> bool:
        return self.name in ("exact", MEAN_FIELD)

    @property
    def resample_below(self) -> float:
        """Systematic resampling adds little noise, so it pays to do it often, except where it means drawing again.

        The shares are judgements.
        """
        return 0.65 if self.kind in CONTROLLED else 0.8

    @property
    def translated(self) -> bool:
        return "+translated" in self.name

    @property
    def swap(self) -> bool:
        return "+swap" in self.name

    @property
    def description(self) -> str:
        if self.name == "exact":
            return "The likelihood was computed exactly."
        if self.name == MEAN_FIELD:
            return "The likelihood is that of the deterministic compartment model, not of the agents."
        if self.name not in FILTERS:
            return f"The likelihood was estimated by the {self.name} method, from {self.particles:,} simulations."
        return (
            f"The likelihood came from the {self.name} particle filter with {self.particles:,} particles, whose noise "
            "costs time but adds no bias."
        )
