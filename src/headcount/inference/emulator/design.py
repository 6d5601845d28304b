"""The parameter values at which the simulator is run, and keeping those runs for another fit."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from headcount.engine.streams import generator
from headcount.errors import InputError
from headcount.inference.emulator.curves import Curves, run_each
from headcount.inference.mixture import Mixture
from headcount.parallel.executor import Executor
from headcount.phrases import suggest

GROUP, FILE = "design", "posterior.nc"
# Judgements: a wider box cuts off less of the prior, and spreads the runs more thinly.
PRIOR_TAIL, PRIOR_DRAWS, SNAP = 0.005, 20_000, 0.02
# The share is the 400 of 600 in Hooten, Wikle and Schwob (2020). Past three inputs, it has under 5 points a side.
GRID_SHARE, MOST_GRID_INPUTS = 2 / 3, 3
RUNS_CHECKED = 4
BOUNDS_FORM = 'as in "beta 0 1; gamma 0.1 0.5"'


@dataclass(frozen=True)
class Design:
    """Runs as [run, ...], each in a wave from 1 up. The last outputs may be still to come. A failure's are NaN."""

    coordinates: np.ndarray
    seeds: np.ndarray
    waves: np.ndarray
    outputs: np.ndarray

    @property
    def worked(self) -> np.ndarray:
        return ~np.isnan(self.outputs[:, 0])

    def extended(self, coordinates: np.ndarray, seeds: np.ndarray) -> Design:
        waves = np.append(self.waves, np.full(len(seeds), self.waves.max(initial=0) + 1))
        return Design(np.vstack([self.coordinates, coordinates]), np.append(self.seeds, seeds), waves, self.outputs)


@dataclass(frozen=True)
class Region:
    """Where the runs lie, and so where the emulator is believed: a box, and in a later wave the bulk of a mixture."""

    box: np.ndarray
    mixture: Mixture | None = None
    least_density: float = -math.inf

    def holds(self, coordinates: np.ndarray) -> np.ndarray:
        inside = ((coordinates >= self.box[0]) & (coordinates <= self.box[1])).all(axis=1)
        if self.mixture is not None:
            inside[inside] = self.mixture.log_density(coordinates[inside]) >= self.least_density
        return inside


def prior_reach(curves: Curves) -> np.ndarray:
    """The least and the greatest of many draws from the prior, and its central 99%, as [4, input] in rising order."""
    draws = curves.coordinates(curves.model.parameters.draw(generator(0, "design"), PRIOR_DRAWS))
    return np.quantile(np.nan_to_num(draws), [0, PRIOR_TAIL, 1 - PRIOR_TAIL, 1], axis=0)


def choose_box(curves: Curves, bounds: Any) -> np.ndarray:
    """[low or high, input]: the prior's central 99%, or all of it where it ends just beyond."""
    reach = prior_reach(curves)
    box, ends = reach[1:3], reach[[0, 3]]
    box = np.where(np.abs(ends - box) < SNAP * (box[1] - box[0]), ends, box)
    for name, (low, high) in _read_bounds(bounds).items():
        if name not in curves.inputs:
            raise InputError(f"the option bounds: the design has no {name!r}. {suggest(name, curves.inputs)}")
        at = curves.inputs.index(name)
        if not (0 if curves.logged[at] else -math.inf) < low < high < math.inf:
            raise InputError(f"the option bounds: {name} needs two rising numbers inside its prior's range.")
        box[:, at] = np.log([low, high]) if curves.logged[at] else (low, high)
    return box


def _read_bounds(bounds: Any) -> dict[str, tuple[float, float]]:
    try:
        if isinstance(bounds, str):
            parts = [part.strip().rsplit(maxsplit=2) for part in bounds.split(";") if part.strip()]
            bounds = {name: ends for name, *ends in parts}
        return {name: (float(low), float(high)) for name, (low, high) in dict(bounds or {}).items()}
    except (TypeError, ValueError):
        raise InputError(f"the option bounds must give names with their two ends, {BOUNDS_FORM}.") from None


def fill_box(box: np.ndarray, runs: int, kind: str, rng: np.random.Generator) -> np.ndarray:
    """A regular grid with uniform draws for the rest, as in the paper, or a scrambled Sobol sequence."""
    from scipy.stats import qmc  # slow to import

    dimension = box.shape[1]
    if kind == "sobol" or (kind == "auto" and dimension > MOST_GRID_INPUTS):
        unit = qmc.Sobol(dimension, seed=rng).random_base2(math.ceil(math.log2(runs)))[:runs]
    else:
        side = int((GRID_SHARE * runs) ** (1 / dimension) + 1e-9)
        if side < 2:
            raise InputError(f"{runs:,} runs make no grid of {dimension} parameters. Use the option design=sobol.")
        grid = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * dimension), axis=-1).reshape(-1, dimension)
        unit = np.vstack([grid, rng.random((runs - len(grid), dimension))])
    return np.clip(box[0] + rng.permutation(unit) * (box[1] - box[0]), *box)


def design_group(curves: Curves, design: Design, box: np.ndarray) -> dict[str, xr.Dataset]:
    """The group of posterior.nc. Where `logged`, an input's coordinate is its log."""
    variables = {
        "coordinates": (("run", "input"), design.coordinates), "logged": ("input", curves.logged),
        "box": (("end", "input"), box), "seed": ("run", design.seeds), "wave": ("run", design.waves),
        "outputs": (("run", "report"), design.outputs),
    }  # fmt: skip
    return {GROUP: xr.Dataset(variables, {"input": curves.inputs, **report_labels(curves)})}


def report_labels(curves: Curves) -> Mapping[str, tuple[str, np.ndarray]]:
    steps = curves.source.steps
    series = np.repeat(list(steps), [len(own) for own in steps.values()])
    times = curves.model.clock.times(np.concatenate(list(steps.values())))
    return {"series": ("report", series), "time": ("report", times)}


def reuse_design(curves: Curves, earlier: Any, executor: Executor) -> tuple[Design, np.ndarray]:
    """The first wave of an earlier fit, and its box. Some runs are repeated, to see that the model is the same."""
    try:
        if isinstance(earlier, str | os.PathLike):
            stored = xr.load_dataset(Path(earlier) / FILE, group=GROUP, engine="h5netcdf")
        else:
            stored = earlier.draws[GROUP].to_dataset()
        stored = stored.isel(run=stored["wave"].to_numpy() == 1)
        design = Design(*(stored[name].to_numpy() for name in ("coordinates", "seed", "wave", "outputs")))
        same = stored["input"].to_numpy().tolist() == curves.inputs and np.array_equal(stored["logged"], curves.logged)
        same = same and all(np.array_equal(stored[name], own) for name, (_, own) in report_labels(curves).items())
    except (OSError, KeyError, AttributeError, ValueError):
        raise InputError("the option reuse must name the results of a fit by --method emulator.") from None
    advice = "Leave out the option reuse."
    if not same:
        raise InputError(f"the design to reuse is for other parameters, or other reports or times. {advice}")
    worked = np.flatnonzero(design.worked)
    by_size = worked[np.argsort(np.abs(design.outputs[worked]).sum(axis=1))]
    rows = by_size[np.linspace(len(by_size) // 4, len(by_size) - 1, RUNS_CHECKED).astype(int)]
    again = executor.map(run_each, curves, [(design.coordinates[rows], design.seeds[rows])])[0]
    if not np.allclose(again.outputs, design.outputs[rows], rtol=1e-9, atol=0):
        raise InputError(f"the model no longer gives the runs of the design to reuse, with the same seeds. {advice}")
    return design, stored["box"].to_numpy()
