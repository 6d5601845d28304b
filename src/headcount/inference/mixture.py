"""A mixture of t distributions fitted to draws: a proposal that follows ridges and modes.

    q(z) = sum over k of weights[k] t(z; locations[k], S_k),    S_k = cholesky[k] cholesky[k]'

Weights are [component], locations [component, parameter], and factors [component, parameter, parameter]. The fit is by
EM for a normal mixture (Dempster, Laird and Rubin, 1977), seeded by k-means++ (Arthur and Vassilvitskii, 2007), and the
t's tails are added afterwards. A sampler corrects for q exactly, so the constants change its efficiency and not its
target. All of them are judgements.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from headcount.inference.arrays import Arrays
from headcount.inference.weights import relative
from headcount.likelihood.particle.resampling import resample

# Fewer degrees bound the weights better in the tails, and waste more draws there.
DEGREES_OF_FREEDOM = 8.0
# These trade a closer fit against the time that fitting takes.
MAX_COMPONENTS, EM_ROUNDS, MAX_POINTS = 12, 25, 4000
# One wide component keeps the tails covered wherever the fit is poor, at the cost of about its share of the draws.
WIDE_SHARE, WIDE_SCALE = 0.04, 1.6
# The fit aims at the posterior to this power, which is a little wider: too narrow costs far more than too wide.
FLATTENING = 0.8
# What a distinct point visited counts for, against one effective weighted draw. Visits are correlated, so less than 1.
VISITED_WORTH = 0.2


@dataclass(frozen=True)
class Mixture(Arrays):
    weights: np.ndarray
    locations: np.ndarray
    cholesky: np.ndarray

    def blend(self, other: Mixture, share: float) -> Mixture:
        parts = replace(self, weights=(1 - share) * self.weights), replace(other, weights=share * other.weights)
        return Mixture.join(parts)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        component = rng.choice(len(self.weights), size, p=self.weights)
        tails = np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, size))
        return self.locations[component] + tails[:, None] * self._shaped_noise(rng, component)

    def steps(self, rng: np.random.Generator, size: int, scale: float) -> np.ndarray:
        """Symmetric random-walk steps, each shaped like some component, and shorter by the root of the dimension."""
        scale /= max(self.locations.shape[1], 1) ** 0.5
        return scale * self._shaped_noise(rng, rng.choice(len(self.weights), size, p=self.weights))

    def _shaped_noise(self, rng: np.random.Generator, component: np.ndarray) -> np.ndarray:
        noise = rng.standard_normal((len(component), self.cholesky.shape[1]))
        return np.einsum("nij,nj->ni", self.cholesky[component], noise)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        dimension, freedom = points.shape[1], DEGREES_OF_FREEDOM
        distances, log_scales = _distances(points, self.locations, self.cholesky)
        constant = math.lgamma((freedom + dimension) / 2) - math.lgamma(freedom / 2)
        constant -= dimension / 2 * math.log(freedom * math.pi)
        parts = np.log(self.weights) - log_scales - (freedom + dimension) / 2 * np.log1p(distances / freedom)
        return constant + np.logaddexp.reduce(parts, axis=1)


def _distances(points: np.ndarray, locations: np.ndarray, cholesky: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Squared Mahalanobis distances as [point, component], and each component's log scale."""
    standard = (points[None] - locations[:, None]) @ np.linalg.inv(cholesky).transpose(0, 2, 1)
    return np.einsum("kni,kni->nk", standard, standard), np.log(np.diagonal(cholesky, axis1=1, axis2=2)).sum(axis=1)


def fit_mixture(points: np.ndarray, rng: np.random.Generator, weights: np.ndarray | None = None) -> Mixture:
    """By EM, with as many components as the distinct points can support."""
    if weights is not None:
        points = points[resample(weights, MAX_POINTS, rng)]
    points, counts = _distinct(points)
    weights, dimension = counts / counts.sum(), points.shape[1]
    effective = 1 / (weights @ weights)
    mean = weights @ points
    overall = (weights[:, None] * (points - mean)).T @ (points - mean)
    # Few points in many dimensions leave some directions unexplored, so lean a little towards the axes.
    overall += np.diag(np.diag(overall) * min(0.5, (dimension / effective) ** 2) + 1e-12 * (1 + mean**2))
    root = np.linalg.cholesky(overall)
    components = int(np.clip(effective // (4 * (dimension + 1)), 1, MAX_COMPONENTS)) if dimension else 1
    responsibility = _first_guess(np.linalg.solve(root, (points - mean).T).T, weights, components, rng)
    for _ in range(EM_ROUNDS if components > 1 else 1):
        mass = responsibility * weights[:, None]
        mass = mass[:, mass.sum(axis=0) * effective > 1e-3]
        shares = mass.sum(axis=0)
        locations = mass.T @ points / shares[:, None]
        offsets = points[None] - locations[:, None]
        scatter = (offsets * mass.T[:, :, None]).transpose(0, 2, 1) @ offsets * effective
        # A small component borrows its shape from the pool of all, and never shrinks to a point.
        pooled, borrowed = scatter.sum(axis=0) / effective + 1e-3 * overall, dimension + 2
        covariance = (scatter + borrowed * pooled) / (shares * effective + borrowed)[:, None, None]
        cholesky = np.linalg.cholesky(covariance if components > 1 else overall[None])
        distances, log_scales = _distances(points, locations, cholesky)
        score = np.log(shares) - log_scales - distances / 2
        responsibility = np.exp(score - np.logaddexp.reduce(score, axis=1, keepdims=True))
    shares = np.append(shares / shares.sum() * (1 - WIDE_SHARE), WIDE_SHARE)
    return Mixture(shares, np.vstack([locations, mean]), np.concatenate([cholesky, WIDE_SCALE * root[None]]))


def refit(proposed: np.ndarray, visited: np.ndarray, rng: np.random.Generator) -> Mixture:
    """Fit the importance rows so far, weighted towards a flattened posterior, together with the points visited.

    The weights reveal a thin tail long before a chain has spent its due there. Where they are too uneven to
    say much, as in many dimensions, the points visited take over.
    """
    weights = np.nan_to_num(relative(FLATTENING * proposed[:, -2] - proposed[:, -1]))
    weights = np.minimum(weights, weights.sum() / np.sqrt(len(weights))) + 1e-300  # Ionides (2008)
    weights /= weights.sum()
    distinct = len(np.unique(visited[:, :1])) or 1
    shares = np.full(len(visited), VISITED_WORTH * distinct / len(visited))
    points = np.vstack([proposed[:, :-2], visited])
    return fit_mixture(points, rng, np.concatenate([weights / (weights @ weights), shares]))


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(points, axis=0, return_counts=True) if points.shape[1] else (points[:1], np.ones(1))


def _first_guess(points: np.ndarray, weights: np.ndarray, components: int, rng: np.random.Generator) -> np.ndarray:
    """Each point's membership of the nearest of some well-spread seeds (k-means++)."""
    distances, odds = np.zeros((0, len(points))), weights
    for _ in range(components):
        seed = points[rng.choice(len(points), p=odds / odds.sum())]
        distances = np.vstack([distances, ((points - seed) ** 2).sum(axis=1)])
        odds = weights * distances.min(axis=0) + 1e-300
    return np.eye(components)[distances.argmin(axis=0)]
