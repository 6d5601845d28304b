"""A posterior from simulations alone: regress a quantity on the simulated reports, and move each run to the real ones.

This is the regression adjustment of Beaumont, Zhang and Balding (2002), or one update of an ensemble Kalman
smoother. It is exact for a linear normal model. For any other, its spread is the error that it makes on runs that
it was not fitted to, so it is right on average over the reports that the model gives.
"""

from __future__ import annotations

import numpy as np

# Just enough to keep the system solvable where two reports are the same.
RIDGE = 1e-6


class Regression:
    """On `simulated[run, report]`. Reports are in order of time, so that any first few can be used alone."""

    def __init__(self, simulated: np.ndarray, real: np.ndarray) -> None:
        runs, centre, spread = len(simulated), simulated.mean(axis=0), simulated.std(axis=0)
        standard = (np.vstack([simulated, real]) - centre) / np.where(spread > 1e-9 * abs(centre), spread, np.inf)
        root = np.linalg.cholesky(standard[:-1].T @ standard[:-1] / runs + RIDGE * np.eye(len(real)))
        # What each report adds to the earlier ones, as uncorrelated columns of unit variance.
        news = standard @ np.linalg.inv(root).T
        self._news = news[:-1]
        # A report that no run comes near, such as a slip of the pen, counts only as much as the furthest run's.
        self._real = np.clip(news[-1], self._news.min(axis=0), self._news.max(axis=0))
        self._leverage = np.cumsum(np.hstack([np.ones((runs, 1)), self._news**2]), axis=1) / runs

    def posterior(self, values: np.ndarray, reports: int) -> np.ndarray:
        """The runs' `values[run, name]`, as they would be had their first so many reports been the real ones."""
        scale = _scale_of_growth(values)
        grows = scale > 0
        targets = values.copy()
        targets[:, grows] = np.arcsinh(values[:, grows] / scale[grows])
        centre, news = targets.mean(axis=0), self._news[:, :reports]
        slopes = news.T @ (targets - centre) / len(news)
        left_out = (targets - centre - news @ slopes) / np.maximum(1 - self._leverage[:, [reports]], 0.1)
        moved = np.clip(centre + self._real[:reports] @ slopes + left_out, targets.min(axis=0), targets.max(axis=0))
        moved[:, grows] = np.sinh(moved[:, grows]) * scale[grows]
        return moved


def _scale_of_growth(values: np.ndarray) -> np.ndarray:
    """For each column: 0, or if it is less skewed as a logarithm, the size under which it is left linear instead."""
    whole = (values == np.round(values)).all(axis=0)
    scale = np.where(whole, 2.0, 0.01 * values.mean(axis=0)) * (values.min(axis=0) >= 0)
    logs = np.arcsinh(values / np.where(scale > 0, scale, 1))
    return scale * (_skew(values) > np.maximum(abs(_skew(logs)), 1))


def _skew(values: np.ndarray) -> np.ndarray:
    gaps = values - values.mean(axis=0)
    squares = gaps * gaps
    return (squares * gaps).mean(axis=0) / np.maximum(squares.mean(axis=0) ** 1.5, 1e-300)
