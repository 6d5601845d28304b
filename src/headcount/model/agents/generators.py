"""Generated networks, in time and memory that grow with their edges."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

import numpy as np

from headcount.errors import InputError
from headcount.model.formulas.evaluate import fold
from headcount.model.formulas.expressions import Call, Number, walk
from headcount.model.formulas.parser import parse
from headcount.phrases import suggest

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_EDGES = 200_000_000
_ARITHMETIC = ("+", "-", "*", "/", "**", "negative", "sqrt", "log", "exp", "floor")
# An edge that finds no free end in so many tries stays. A judgement, which matters only in a nearly complete graph.
_REWIRING_TRIES = 100


def undirected(agents: int, one: np.ndarray, other: np.ndarray, weights: Any = 1.0) -> csr_array:
    """The symmetric matrix of edges that are each listed once. The weights of repeats add up."""
    from scipy.sparse import csr_array  # slow to import, and most models have no network

    weights = np.tile(np.broadcast_to(weights, len(one)), 2).astype(float)
    return csr_array((weights, (np.concatenate([one, other]), np.concatenate([other, one]))), shape=(agents, agents))


def small_world(agents: int, degree: int, rewire: float, seed: int = 0) -> csr_array:
    """Watts and Strogatz (1998): a ring of `degree` neighbours each, with each edge moved with chance `rewire`."""
    _check_degree(agents, degree)
    if degree % 2:
        raise InputError(f"a small world's degree must be even, not {degree:g}: half the neighbours lie on each side.")
    if not 0 <= rewire <= 1:
        raise InputError(f"rewire is a probability, so it cannot be {rewire:g}.")
    rng, half = _generator(seed), int(degree) // 2
    one = np.repeat(np.arange(agents), half)
    other = (one + np.tile(np.arange(1, half + 1), agents)) % agents
    moving = np.flatnonzero(rng.random(len(one)) < rewire)
    for _ in range(_REWIRING_TRIES):
        if not len(moving):
            break
        wanted = rng.integers(agents, size=len(moving))
        codes = _pair_codes(agents, one[moving], wanted)
        free = (wanted != one[moving]) & ~np.isin(codes, _pair_codes(agents, one, other))
        free &= np.isin(np.arange(len(codes)), np.unique(codes, return_index=True)[1])
        other[moving[free]], moving = wanted[free], moving[~free]
    return undirected(agents, one, other)


def random(agents: int, degree: float, seed: int = 0) -> csr_array:
    """Erdos and Renyi: each pair is linked independently, so that agents have `degree` contacts on average."""
    _check_degree(agents, degree)
    rng, pairs = _generator(seed), agents * (agents - 1) // 2
    chosen = rng.choice(pairs, rng.binomial(pairs, degree / max(agents - 1, 1)), replace=False)
    # Pair number k is (one, other) with other < one and k = one (one - 1) / 2 + other.
    one = ((1 + np.sqrt(1 + 8.0 * chosen)) // 2).astype(np.int64)
    one -= one * (one - 1) // 2 > chosen
    return undirected(agents, one, chosen - one * (one - 1) // 2)


def grid(agents: int, columns: int | None = None, wrap: bool = False) -> csr_array:
    """Agents in rows, each linked to the 8 around it. With `wrap`, opposite sides touch. Default: a square."""
    width = round(agents**0.5) if columns is None else columns
    if width < 1 or width != int(width) or agents % width:
        raise InputError(f"{agents:,} agents do not fill rows of {width:g}. Give columns that divide their number.")
    width, height = int(width), agents // int(width)
    row, column = np.divmod(np.arange(agents), width)
    codes = []
    for down, right in ((0, 1), (1, -1), (1, 0), (1, 1)):
        inside = bool(wrap) | ((row + down < height) & (column + right >= 0) & (column + right < width))
        neighbour = (row + down) % height * width + (column + right) % width
        codes.append(_pair_codes(agents, np.arange(agents), neighbour)[inside])
    one, other = np.divmod(np.unique(np.concatenate(codes)), agents)
    return undirected(agents, one[one != other], other[one != other])


def _pair_codes(agents: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.minimum(one, other) * agents + np.maximum(one, other)


def _generator(seed: float) -> np.random.Generator:
    if seed < 0 or seed != int(seed):
        raise InputError(f"seed must be a whole number from 0 up, not {seed:g}.")
    return np.random.default_rng(int(seed))


def _check_degree(agents: int, degree: float) -> None:
    if not 0 <= degree <= agents - 1:
        raise InputError(f"with {agents:,} agents the degree must lie from 0 to {agents - 1:,}, not {degree:g}.")
    if agents * degree / 2 > MAX_EDGES:
        raise InputError(f"that makes {agents * degree / 2:,.0f} edges, and the limit is {MAX_EDGES:,}.")


def generate(text: str, agents: int) -> csr_array:
    """From a model file's `network = "small_world(10, 0.1)"`."""
    generators: dict[str, Any] = {function.__name__: function for function in (small_world, random, grid)}
    expr = parse(text)
    if not isinstance(expr, Call) or expr.function not in generators:
        name = getattr(expr, "function", text)
        raise InputError(f'write a generator such as "small_world(10, 0.1)". {suggest(name, generators)}')
    signature = inspect.signature(generators[expr.function])
    form = f"{expr.function}({', '.join(list(signature.parameters)[1:])})"

    def number(arg: Any) -> float:
        is_arithmetic = all(node.function in _ARITHMETIC for node in walk(arg) if isinstance(node, Call))
        value = fold(arg) if is_arithmetic else arg
        if not isinstance(value, Number) or not np.isfinite(value.value):
            raise InputError(f"the arguments of {form} must be numbers.")
        return value.value

    try:
        bound = signature.bind(agents, *map(number, expr.args), **{name: number(arg) for name, arg in expr.keywords})
    except TypeError:
        raise InputError(f"wrong arguments. Write it as {form}.") from None
    return generators[expr.function](*bound.args, **bound.kwargs)
