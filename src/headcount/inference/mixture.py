"""A mixture of t distributions fitted to draws: a proposal that follows ridges and modes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from headcount.inference.weights import resample

DEGREES_OF_FREEDOM = 8.0
MAX_COMPONENTS, EM_ROUNDS, MAX_POINTS = 12, 25, 4000
# One wide component keeps the tails covered wherever the fit is poor.
WIDE_SHARE, WIDE_SCALE = 0.04, 1.6
FLATTENING = 0.8
# What a distinct point visited counts for, against one effective weighted draw.
VISITED_WORTH = 0.2


@dataclass(frozen=True)
class Mixture:
    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray

    def blend(self, other: Mixture, share: float) -> Mixture:
        shares = np.concatenate([(1 - share) * self.shares, share * other.shares])
        return Mixture(shares, np.vstack([self.centres, other.centres]), np.concatenate([self.roots, other.roots]))

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        component = rng.choice(len(self.shares), size, p=self.shares)
        stretch = np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, size))
        return self.centres[component] + stretch[:, None] * self._shaped_noise(rng, component)

    def steps(self, rng: np.random.Generator, size: int, scale: float) -> np.ndarray:
        """Symmetric random-walk steps, each shaped like some component."""
        return scale * self._shaped_noise(rng, rng.choice(len(self.shares), size, p=self.shares))

    def _shaped_noise(self, rng: np.random.Generator, component: np.ndarray) -> np.ndarray:
        return np.einsum(
            "nij,nj->ni", self.roots[component], rng.standard_normal((len(component), self.roots.shape[1]))
        )

    def log_density(self, points: np.ndarray) -> np.ndarray:
        dimension, freedom = points.shape[1], DEGREES_OF_FREEDOM
        distances, log_scales = _distances(points, self.centres, self.roots)
        constant = math.lgamma((freedom + dimension) / 2) - math.lgamma(freedom / 2)
        constant -= dimension / 2 * math.log(freedom * math.pi)
        parts = np.log(self.shares) - log_scales - (freedom + dimension) / 2 * np.log1p(distances / freedom)
        return constant + np.logaddexp.reduce(parts, axis=1)


def _distances(points: np.ndarray, centres: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Squared Mahalanobis distances as [point, component], and each component's log scale."""
    standard = (points[None] - centres[:, None]) @ np.linalg.inv(roots).transpose(0, 2, 1)
    return np.einsum("kni,kni->nk", standard, standard), np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)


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
    belonging = _first_guess(np.linalg.solve(root, (points - mean).T).T, weights, components, rng)
    for _ in range(EM_ROUNDS if components > 1 else 1):
        mass = belonging * weights[:, None]
        mass = mass[:, mass.sum(axis=0) * effective > 1e-3]
        shares = mass.sum(axis=0)
        centres = mass.T @ points / shares[:, None]
        offsets = points[None] - centres[:, None]
        scatter = (offsets * mass.T[:, :, None]).transpose(0, 2, 1) @ offsets * effective
        # A small component borrows its shape from the pool of all, and never shrinks to a point.
        pooled, borrowed = scatter.sum(axis=0) / effective + 1e-3 * overall, dimension + 2
        covariance = (scatter + borrowed * pooled) / (shares * effective + borrowed)[:, None, None]
        roots = np.linalg.cholesky(covariance if components > 1 else overall[None])
        distances, log_scales = _distances(points, centres, roots)
        score = np.log(shares) - log_scales - distances / 2
        belonging = np.exp(score - np.logaddexp.reduce(score, axis=1, keepdims=True))
    shares = np.append(shares / shares.sum() * (1 - WIDE_SHARE), WIDE_SHARE)
    return Mixture(shares, np.vstack([centres, mean]), np.concatenate([roots, WIDE_SCALE * root[None]]))


def refit(tried: np.ndarray, visited: np.ndarray, rng: np.random.Generator) -> Mixture:
    """Fit the fresh draws so far, weighted towards a flattened posterior, together with the points visited.

    The weights reveal a thin tail long before a chain has spent its due there. Where they are too uneven to
    say much, as in many dimensions, the points visited take over.
    """
    log_weights = FLATTENING * tried[:, -2] - tried[:, -1]
    weights = np.nan_to_num(np.exp(log_weights - np.max(log_weights, initial=-1e300)))
    weights = np.minimum(weights, weights.sum() / np.sqrt(len(weights))) + 1e-300  # Ionides (2008)
    weights /= weights.sum()
    distinct = len(np.unique(visited[:, :1])) or 1
    shares = np.full(len(visited), VISITED_WORTH * distinct / len(visited))
    return fit_mixture(
        np.vstack([tried[:, :-2], visited]), rng, np.concatenate([weights / (weights @ weights), shares])
    )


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
