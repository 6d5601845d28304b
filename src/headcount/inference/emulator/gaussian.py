"""The Gaussian-process emulator: one Matern kernel for all the reports (Conti and O'Hagan, 2010).

    coefficients = P (outputs - offset),    P = (K + nugget I)^-1,    leave-one-out error i = coefficients[i] / P[i, i]

K is [run, run], and outputs are [run, report]. The covariance about the mean is that of those errors, with their
correlations shrunk as in Ledoit and Wolf (2004).
"""

from __future__ import annotations

import warnings

import numpy as np

from headcount.errors import InputError
from headcount.inference.emulator.curves import Curves
from headcount.inference.emulator.surrogate import Surrogate, diagonalise, matern, squared_distances

try:
    from sklearn.covariance import ledoit_wolf
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels
except ImportError:
    raise InputError(
        'this emulator needs scikit-learn. Install Headcount with its extra: pip install ".[emulators]".'
    ) from None

# The kernel is chosen on this many runs and leading components, since its cost is cubic in the runs. Judgements.
MOST_TUNING_RUNS, MOST_COMPONENTS = 300, 8
# No report's error is taken to be smaller than this share of the mean in its series. A judgement: it widens
# the posterior a little, so that a report which never varied in the design cannot decide it alone.
LEAST_ERROR = 0.02


def fit_gaussian(curves: Curves, inputs: np.ndarray, outputs: np.ndarray) -> Surrogate:
    offset, width = outputs.mean(axis=0), np.ptp(inputs, axis=0)
    ranges, nugget = _tune((inputs - inputs.min(axis=0)) / width, outputs - offset)
    precision = np.linalg.inv(matern(squared_distances(inputs, inputs, width * ranges)) + nugget * np.eye(len(inputs)))
    coefficients = precision @ (outputs - offset)
    errors = coefficients / np.diag(precision)[:, None]  # Rasmussen and Williams (2006), equation 5.12
    spread = np.sqrt(np.mean(errors**2, axis=0))
    for place in curves.source.places.values():
        spread[place] = np.maximum(spread[place], LEAST_ERROR * spread[place].mean() + 1e-9)
    correlation = ledoit_wolf(errors / spread, assume_centered=True)[0]
    np.fill_diagonal(correlation, np.maximum(np.diag(correlation), 1.0))
    covariance = correlation * np.outer(spread, spread)
    return Surrogate("gp", inputs, width * ranges, coefficients, offset, *diagonalise(covariance, curves.blocks()))


def _tune(inputs: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, float]:
    """The kernel's ranges, and the noise as a share of its variance, by the marginal likelihood."""
    rows = np.linspace(0, len(inputs) - 1, min(len(inputs), MOST_TUNING_RUNS)).astype(int)
    spread = outputs.std(axis=0)
    scores, sizes, _ = np.linalg.svd(outputs / np.where(spread > 0, spread, 1), full_matrices=False)
    leading = (scores * sizes)[rows, : np.clip(np.sum(sizes > 0.1 * sizes[0]), 1, MOST_COMPONENTS)]
    shape = kernels.Matern(np.full(inputs.shape[1], 0.4), (0.02, 20.0), nu=2.5)
    kernel = kernels.ConstantKernel(1.0, (1e-2, 1e2)) * shape + kernels.WhiteKernel(0.1, (1e-6, 10.0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a range at its limit is an input with little effect
        fitted = GaussianProcessRegressor(kernel).fit(inputs[rows], leading / (leading.std() or 1)).kernel_
    return np.atleast_1d(fitted.k1.k2.length_scale), fitted.k2.noise_level / fitted.k1.k1.constant_value
