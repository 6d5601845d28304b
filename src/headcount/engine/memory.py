"""What a run will hold in memory, worked out from the model's shape before anything is compiled or allocated."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from headcount.errors import InputError
from headcount.model import Model
from headcount.model.fittable import Fittable
from headcount.process.classes import choose_grouping
from headcount.tables.limits import describe_bytes

MAX_BYTES = 8 * 2**30
_ASSUMED_MEMORY = 16 * 2**30
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
# Bytes for laying out one arrow of one cohort, one distinct agent, one end of an edge, and one step's label.
_PER_ARROW, _PER_AGENT, _PER_EDGE_END, _PER_LABEL = 400, 80, 40, 120
# A table's columns exist in pieces, then whole, then in the frame.
_COPIES = 3


def machine_memory() -> int:
    """The memory of this computer, or of the container that this runs in."""
    sizes = []
    with suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):
        sizes.append(int(_CONTAINER_LIMIT.read_text()))
    return min(sizes, default=_ASSUMED_MEMORY)


def require_memory(needed: float, run: str, advice: str) -> None:
    if needed > (available := machine_memory()):
        raise InputError(
            f"{run} would need about {describe_bytes(needed)} of memory, and this computer has "
            f"{describe_bytes(available)}. {advice}"
        )


def require_filter_memory(model: Fittable, particles: int, workers: int, *, paths: bool = False) -> None:
    """For so many filters at once on this computer. With `paths`, each keeps what a hidden path is drawn from."""
    if not isinstance(model, Model) or not model.data.whole_population or not workers:
        return
    needed = footprint(model).filtering(particles, (model.reports.last_step + 1) * paths)
    if needed > MAX_BYTES:
        raise InputError(
            f"{model.name}: a filter with {particles:,} particles would need about {describe_bytes(needed)} of memory, "
            f"and the limit is {describe_bytes(MAX_BYTES)}. Use fewer particles or steps, or round covariates."
        )
    run = f"{model.name}: {particles:,} particles on {workers:,} worker{'s' * (workers > 1)}"
    require_memory(workers * needed, run, "Use fewer --particles or --workers.")


@dataclass(frozen=True)
class Footprint:
    """In bytes: the model laid out, one particle of a filter, one step of one hidden path, and one row of results."""

    layout: int
    particle: int
    path_step: int
    row: int

    def filtering(self, particles: int, path_steps: int = 0) -> int:
        """For one worker. A filter that draws a hidden path keeps `path_steps` steps of every particle."""
        return self.layout + particles * (self.particle + path_steps * self.path_step // _COPIES)

    def simulating(self, steps: int, runs: int, at_once: int = 1) -> int:
        """Steps 0 to `steps`, with the paths of `at_once` runs in hand at a time."""
        running = min(at_once, runs) * self.path_step + runs * self.row // _COPIES
        # The paths are gone by the time that the table is put together.
        return self.layout + (steps + 1) * max(running, runs * self.row)


def footprint(model: Model, *, mean_field: bool = False) -> Footprint:
    chart, network = model.flowchart, model.contacts.network
    cohorts, per_agent = choose_grouping(model, mean_field=mean_field)
    groups, agents = len(cohorts), model.population.size * per_agent
    cells = groups * len(chart) + len(model.drifts) + len(model.observations)
    arrows = groups * (len(chart.steps) + len(chart.start) + len(model.placements))
    edge_ends = 0 if network is None else sum(matrix.nnz for matrix in network.matrices)
    state_bits = max((len(chart) - 1).bit_length(), 1)
    columns = 2 + len(model.states) + len(model.drifting) + len(model.observations)
    return Footprint(
        layout=_PER_ARROW * (arrows + cells) + _PER_AGENT * agents + _PER_EDGE_END * edge_ends,
        particle=8 * (2 * cells + 6) + 2 * agents * state_bits // 8,
        path_step=8 * (2 * arrows + _COPIES * groups * len(model.states) + len(model.drifts)),
        row=8 * _COPIES * columns + _PER_LABEL,
    )
