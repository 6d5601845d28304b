"""How far an emulator can be trusted: on runs that it was not shown, and where the posterior lies."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from headcount.inference.emulator.curves import Curves
from headcount.inference.emulator.design import Region, prior_reach, report_labels
from headcount.inference.emulator.likelihood import Emulated
from headcount.inference.emulator.surrogate import HeldOut, squared_distances
from headcount.phrases import listed

# All of these are judgements, and decide only what is said: they trade false alarms against missed ones.
NEAR_SHARE, FEWEST_NEAR, LEAST_COVERAGE = 0.25, 10, 0.85
# The posterior presses on the design's edge if this share of it lies this near.
EDGE_SHARE, EDGE_WIDTH = 0.05, 0.02
MISFIT_CHANCE, DRAWS_USED = 1e-4, 500


def held_out_figures(curves: Curves, held: HeldOut, draws: np.ndarray) -> dict[str, Any]:
    """For each series: the root mean square error, in the reports' units; that as a share of the runs' own spread; and
    the share of reports within the 95% interval. `near` has the same for the runs nearest to the posterior."""
    distances = squared_distances(held.coordinates, _thinned(curves, draws), np.ptp(held.coordinates, axis=0))
    near = np.argsort(np.median(distances, axis=1))[: max(int(NEAR_SHARE * len(distances)), FEWEST_NEAR)]
    actual, predicted, covered = curves.unscaled(held.actual), curves.unscaled(held.predicted), held.covered()

    def figures(rows: Any, place: slice) -> dict[str, float]:
        error = float(np.sqrt(np.mean((actual - predicted)[rows, place] ** 2)))
        spread = float(np.sqrt(actual[rows, place].var(axis=0).mean()))
        return {
            "runs": len(actual[rows]), "rmse": error, "relative_error": error / spread if spread else np.nan,
            "coverage": float(covered[rows, place].mean()),
        }  # fmt: skip

    places = curves.source.places
    return {name: figures(slice(None), place) | {"near": figures(near, place)} for name, place in places.items()}


def held_out_group(curves: Curves, held: HeldOut) -> dict[str, xr.Dataset]:
    arrays = {"actual": curves.unscaled(held.actual), "predicted": curves.unscaled(held.predicted)}
    variables = {name: (("run", "report"), array) for name, array in (arrays | {"covered": held.covered()}).items()}
    return {"held_out": xr.Dataset(variables, report_labels(curves))}


def coverage_warnings(figures: dict[str, Any]) -> list[str]:
    return [
        f"Near the posterior, the emulator's 95% intervals hold only {own['near']['coverage']:.0%} of the held-out "
        f"values of {name}, so the posterior may be too narrow. Raise the option waves or runs."
        for name, own in figures.items()
        if own["near"]["coverage"] < LEAST_COVERAGE
    ]


def edge_warnings(curves: Curves, region: Region, draws: np.ndarray) -> list[str]:
    coordinates, reach, warnings = _thinned(curves, draws), prior_reach(curves), []
    margin = EDGE_WIDTH * np.ptp(region.box, axis=0)
    low, high = (np.mean(np.abs(coordinates - end) < margin, axis=0) > EDGE_SHARE for end in region.box)
    pressed = (low & (reach[0] < region.box[0] - margin)) | (high & (reach[3] > region.box[1] + margin))
    if pressed.any():
        warnings.append(
            f"The posterior of {listed(np.array(curves.inputs)[pressed].tolist())} reaches the edge of the design, "
            "and is cut off there. Widen it with the option bounds."
        )
    if region.mixture is not None:
        rim = np.mean(region.mixture.log_density(coordinates) < region.least_density + 1)
        if rim > 2 * EDGE_SHARE:
            warnings.append("The posterior reaches the edge of the last wave of runs. Raise the option waves.")
    return warnings


def misfit_warnings(likelihood: Emulated, draws: np.ndarray) -> list[str]:
    from scipy.stats import chi2  # slow to import

    residuals, variances = likelihood.residuals(draws[:: -(-len(draws) // DRAWS_USED)])
    if chi2.sf(np.sum(residuals**2 / variances, axis=1), residuals.shape[1]).mean() > MISFIT_CHANCE:
        return []
    return [
        "The data lie far from all that the emulator predicts. The model may not suit them, or the design miss them."
    ]


def _thinned(curves: Curves, draws: np.ndarray) -> np.ndarray:
    return curves.coordinates(draws[:: -(-len(draws) // DRAWS_USED)])
