"""Models of capture histories, and answers for them that share no code with the library."""

import itertools

import numpy as np

import headcount as hc

FLAT = "uniform(0, 1)"
PAPERS_HISTORIES = ["111", "101", "110", "100"]


def cjs(histories, data=(), **changes):
    keys = {
        "states": ["alive", "dead"],
        "transitions": {"alive -> dead": {"probability": "1 - phi"}},
        "parameters": {"phi": FLAT, "p": FLAT},
        "data": {"histories": {"ch": histories} if isinstance(histories, list) else histories, **dict(data)},
        "observations": {"seen": "bernoulli(p * in_state(alive))"},
    }
    return hc.Model(**keys | changes)


def paths(history, start, move, see, lost=False):
    """Every path of states from the first capture, with its joint probability with the history.

    `move(step, path)` gives the chances of the next state, and `see(step, state)` those of each code.
    """
    caught = [step for step, code in enumerate(history) if code not in "0."]
    first, end = caught[0], caught[-1] if lost else len(history) - 1
    for path in itertools.product(range(len(start)), repeat=end - first + 1):
        chance = start[path[0]]
        for age, step in enumerate(range(first + 1, end + 1), start=1):
            chance *= move(step, path[:age])[path[age]]
            chance *= 1 if history[step] == "." else see(step, path[age])[int(history[step])]
        yield path, chance


def enumerated(*args, **keys):
    return sum(chance for _, chance in paths(*args, **keys))


def simulate_cjs(animals, occasions, phi, p, seed):
    rng = np.random.default_rng(seed)
    alive = np.cumprod(rng.random((animals, occasions - 1)) < phi, axis=1)
    return ["1" + "".join(map(str, row)) for row in alive * (rng.random(alive.shape) < p)]


def cjs_posterior(histories):
    """The means and sds of phi and p under flat priors, from the classical formula on a grid."""
    phi, p = np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2)
    never_again, loglik = [np.ones_like(phi)], 0
    for _ in histories[0]:
        never_again.append(1 - phi + phi * (1 - p) * never_again[-1])
    for history, times in zip(*np.unique(histories, return_counts=True), strict=True):
        known = history.strip("0")[1:]
        chance = phi ** len(known) * p ** known.count("1") * (1 - p) ** known.count("0")
        loglik = loglik + times * np.log(chance * never_again[len(history) - len(history.rstrip("0"))])
    weights = np.exp(loglik - loglik.max())
    means = {name: np.average(grid, weights=weights) for name, grid in (("phi", phi), ("p", p))}
    return {
        name: (means[name], np.sqrt(np.average((grid - means[name]) ** 2, weights=weights)))
        for name, grid in (("phi", phi), ("p", p))
    }
