"""The families of distributions, each written once as formulas in `x` (a value) or `u` (a probability).

The same formulas serve priors, through NumPy, and observations, through compiled code.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Family:
    """Formulas may use the arguments by name, `inf`, and the functions of `evaluate.py`."""

    arguments: tuple[str, ...]
    # A formula that is true where the arguments make a distribution, and the same in words.
    valid: str
    requirement: str
    # It need hold only for valid arguments, and for an x from `lower` to `upper`.
    log_density: str
    mean: str
    lower: str = "0"
    upper: str = "inf"
    # Each tail has its own formula, since 1 - u loses the upper one. A continuous family needs all four, and a count
    # family may have `survival` alone.
    cdf: str = ""
    survival: str = ""
    quantile: str = ""
    upper_quantile: str = ""
    # Count families only, and required: a Python function of a NumPy generator and the arguments as arrays.
    draw: Callable[..., Any] | None = field(default=None, compare=False)
    # The log density made finite and smooth in its arguments, for the guide to follow from afar. It is needed
    # where some arguments make a report impossible, as a mean of 0 does. Left out, it is `log_density`.
    smooth: str = ""
    # Continuous families only: the arguments that leave no spread, and the one value then taken.
    no_spread: str = "0"
    point: str = "nan"

    def __post_init__(self) -> None:
        if not (all((self.cdf, self.survival, self.quantile, self.upper_quantile)) if self.cdf else self.draw):
            raise TypeError(
                "a family needs `draw` for counts, or else `cdf`, `survival`, `quantile` and `upper_quantile`"
            )

    @property
    def continuous(self) -> bool:
        return bool(self.cdf)


def _times_log(factor: str, value: str) -> str:
    return f"(0 if {factor} == 0 else ({factor}) * log({value}))"


def _soft_log(value: str, floor: str) -> str:
    """log(value), continued as a parabola below `floor`."""
    below = f"min(({value}) / ({floor}) - 1, 0)"
    return f"(log(max({value}, {floor})) + {below} - 0.5 * {below}**2)"


def _log_beta(a: str, b: str) -> str:
    return f"(gammaln({a}) + gammaln({b}) - gammaln({a} + {b}))"


def _transformed_normal(forward: str, back: str, log_slope: str, **fields: str) -> Family:
    score = f"(({forward} - mean) / sd)"
    return Family(
        ("mean", "sd"),
        valid="sd >= 0 and abs(mean) < inf",
        requirement="the mean must be finite and sd must not be negative",
        log_density=f"-0.5 * {score}**2 - (log(sd) + 0.9189385332046727) + {log_slope}",
        cdf=f"ndtr({score})",
        survival=f"ndtr(-{score})",
        quantile=f"{back}(mean + sd * ndtri(u))",
        upper_quantile=f"{back}(mean - sd * ndtri(u))",
        no_spread="sd == 0",
        point=f"{back}(mean)",
        **fields,  # type: ignore[arg-type]
    )


_LOG_CHOOSE = "(gammaln(n + 1) - gammaln(n - x + 1) - gammaln(x + 1))"
# Below n = x the log binomial coefficient goes on as a parabola with the slope and curve it has there.
_SMOOTH_CHOOSE = (
    "(gammaln(max(n, x) + 1) - gammaln(max(n - x, 0) + 1) - gammaln(x + 1)"
    " + (x > 0) * min(n - x, 0) * (log(x + 0.5) + 0.577 - 0.5 * min(n - x, 0) * (1.645 - 1 / (x + 0.5))))"
)
_NEGATIVE_BINOMIAL = "gammaln(x + size) - gammaln(size) - gammaln(x + 1) - size * log1p(mean / size)"
# For the guide, a point mass is a normal with sd 1/2: the most that rounding to a whole number can add.
SMOOTH_POINT = "-2 * (x - value)**2"


def _draw_rounded(rng: np.random.Generator, value: Any) -> Any:
    return np.floor(value + rng.random(np.shape(value)))


FAMILIES: dict[str, Family] = {
    "normal": _transformed_normal("x", "", "0", mean="mean", lower="-inf"),
    "lognormal": _transformed_normal("log(x)", "exp", "-log(x)", mean="exp(mean + sd**2 / 2)"),
    # The logit-normal's mean has no closed form, so its median stands in.
    "logit_normal": _transformed_normal("logit(x)", "expit", "-log(x * (1 - x))", mean="expit(mean)", upper="1"),
    "uniform": Family(
        ("low", "high"), "low <= high", "low must not be above high",
        log_density="-log(high - low)", mean="(low + high) / 2", lower="low", upper="high",
        cdf="(x - low) / (high - low)", survival="(high - x) / (high - low)",
        quantile="low + u * (high - low)", upper_quantile="high - u * (high - low)",
        smooth="-6 * (x - (low + high) / 2)**2 / (high - low)**2", no_spread="low == high", point="low",
    ),
    "beta": Family(
        ("a", "b"), "a > 0 and b > 0", "a and b must be above 0",
        log_density=f"{_times_log('a - 1', 'x')} + {_times_log('b - 1', '1 - x')} - {_log_beta('a', 'b')}",
        mean="a / (a + b)", upper="1",
        cdf="betainc(a, b, x)", survival="betainc(b, a, 1 - x)",
        quantile="betaincinv(a, b, u)", upper_quantile="1 - betaincinv(b, a, u)",
    ),
    "gamma": Family(
        ("shape", "rate"), "shape > 0 and rate > 0", "shape and rate must be above 0",
        log_density=f"shape * log(rate) - gammaln(shape) + {_times_log('shape - 1', 'x')} - rate * x",
        mean="shape / rate",
        cdf="gammainc(shape, rate * x)", survival="gammaincc(shape, rate * x)",
        quantile="gammaincinv(shape, u) / rate", upper_quantile="gammainccinv(shape, u) / rate",
    ),
    "inverse_gamma": Family(
        ("shape", "scale"), "shape > 0 and scale > 0", "shape and scale must be above 0",
        log_density="shape * log(scale) - gammaln(shape) - (shape + 1) * log(x) - scale / x",
        mean="scale / (shape - 1) if shape > 1 else inf",
        cdf="gammaincc(shape, scale / x)", survival="gammainc(shape, scale / x)",
        quantile="scale / gammainccinv(shape, u)", upper_quantile="scale / gammaincinv(shape, u)",
    ),
    "exponential": Family(
        ("rate",), "rate > 0", "rate must be above 0",
        log_density="log(rate) - rate * x", mean="1 / rate",
        cdf="-expm1(-rate * x)", survival="exp(-rate * x)",
        quantile="-log1p(-u) / rate", upper_quantile="-log(u) / rate",
    ),
    "bernoulli": Family(
        ("p",), "0 <= p <= 1", "p must lie between 0 and 1",
        log_density="log(p if x == 1 else 1 - p)", mean="p", upper="1",
        draw=lambda rng, p: rng.binomial(1, p),
        smooth=_soft_log("p if x == 1 else 1 - p", "0.02"),
    ),
    "binomial": Family(
        ("n", "p"), "n >= 0 and n == floor(n) and 0 <= p <= 1",
        "n must be a whole number and p must lie between 0 and 1",
        log_density=f"{_LOG_CHOOSE} + {_times_log('x', 'p')} + (0 if n == x else (n - x) * log1p(-p))",
        mean="n * p", upper="n", survival="betainc(x + 1, n - x, p) if x < n else 0",
        draw=lambda rng, n, p: rng.binomial(n.astype(np.int64), p),
        smooth=(
            f"{_SMOOTH_CHOOSE} + x * {_soft_log('p', '0.02 * x / (max(n, x) + 1) + 1e-12')}"
            f" + (n - x) * {_soft_log('1 - p', 'min(1 / (x + 1), 0.05)')}"
        ),
    ),
    "poisson": Family(
        ("mean",), "0 <= mean < 1e18", "the mean must not be negative",
        log_density=f"{_times_log('x', 'mean')} - mean - gammaln(x + 1)", mean="mean",
        survival="gammainc(x + 1, mean)",
        draw=lambda rng, mean: rng.poisson(mean),
        smooth=f"x * {_soft_log('mean', '0.02 * x + 1e-9')} - mean - gammaln(x + 1)",
    ),
    "negative_binomial": Family(
        ("mean", "size"), "0 <= mean < 1e18 and size > 0",
        "the mean must not be negative and size must be above 0",
        log_density=f"{_NEGATIVE_BINOMIAL} + {_times_log('x', 'mean / (mean + size)')}", mean="mean",
        survival="betainc(x + 1, size, mean / (mean + size))",
        draw=lambda rng, mean, size: rng.poisson(rng.gamma(size, mean / size)),
        smooth=f"{_NEGATIVE_BINOMIAL} + x * {_soft_log('mean / (mean + size)', '0.02 * x / (x + size) + 1e-12')}",
    ),
    "beta_binomial": Family(
        ("n", "a", "b"), "n >= 0 and n == floor(n) and a > 0 and b > 0",
        "n must be a whole number, and a and b must be above 0",
        log_density=f"{_LOG_CHOOSE} + {_log_beta('x + a', 'n - x + b')} - {_log_beta('a', 'b')}",
        mean="n * a / (a + b)", upper="n",
        draw=lambda rng, n, a, b: rng.binomial(n.astype(np.int64), rng.beta(a, b)),
        smooth=f"{_SMOOTH_CHOOSE} + {_log_beta('x + a', 'max(n - x, 0) + b')} - {_log_beta('a', 'b')}",
    ),
    "uniform_int": Family(
        ("low", "high"), "low == floor(low) and high == floor(high) and low <= high",
        "low and high must be whole numbers, low first",
        log_density="-log(high - low + 1)", mean="(low + high) / 2", lower="low", upper="high",
        survival="min(max((high - x) / (high - low + 1), 0), 1)",
        draw=lambda rng, low, high: rng.integers(low.astype(np.int64), high.astype(np.int64) + 1),
        smooth="-6 * (x - (low + high) / 2)**2 / (high - low + 1)**2",
    ),
    "rounded": Family(
        ("value",), "0 <= value < 1e18", "the value must not be negative",
        log_density="log(max(1 - abs(x - value), 0))", mean="value",
        lower="floor(value)", upper="-floor(-value)", survival="min(max(value - x, 0), 1)",
        draw=_draw_rounded, smooth=SMOOTH_POINT,
    ),
    "exactly": Family(
        ("value",), "0 <= value < 1e18 and value == floor(value)", "the value must be a whole number from 0 up",
        log_density="0", mean="value", lower="value", upper="value", survival="value > x",
        draw=lambda rng, value: value, smooth=SMOOTH_POINT,
    ),
}  # fmt: skip


def table_family(length: int) -> Family:
    """`table(p, ..., first=0)`: the chances of `first`, `first + 1` and so on."""
    chances = tuple(f"p{index + 1}" for index in range(length))
    listed = ", ".join(chances)

    def draw(rng: np.random.Generator, *args: Any) -> Any:
        cumulative = np.cumsum(args[:-1], axis=0)
        return args[-1] + (rng.random(np.shape(args[-1])) * cumulative[-1] > cumulative).sum(axis=0)

    return Family(
        (*chances, "first"),
        valid=f"min({listed}, 0) == 0 and abs(sum({listed}) - 1) < 1e-6 and first == floor(first)",
        requirement="the chances must not be negative and must sum to 1",
        log_density=f"log(pick(x - first, {listed}))",
        mean=f"first + sum({', '.join(f'{index} * {name}' for index, name in enumerate(chances))})",
        survival=f"sum({', '.join(f'{name} * (first + {index} > x)' for index, name in enumerate(chances))})",
        lower="first",
        upper=f"first + {length - 1}",
        draw=draw,
    )
