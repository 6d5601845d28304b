"""Small generated outbreaks, on which `auto` must agree with the exact recursion and outlast the bootstrap filter.

    python benchmarks/outbreaks.py --outbreaks 200

Outbreak n of a seed is always the same, so --only n repeats it and prints its keys. Each is judged at the values that
made its data and at somewhat wrong ones. A filter's entry is the variance of its log likelihood, and after an x the
number of its runs that collapsed.
"""

import argparse
import math
import pprint
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

import headcount as hc
from headcount.likelihood.choice import FILTERS, MEAN_FIELD

# With 400 comparisons, a sound filter is this many standard errors out in fewer than one benchmark in a hundred.
Z = 4.5
# A suspect is run again with this many times the repeats, on other seeds.
CONFIRMATION = 10
# The exact recursion's joint states, and the range of its transitions. `auto` can afford it only at the low end.
MAX_STATES, TRANSITIONS = 2**21, (8e6, 2e8)
STAYS = {"2": 2, "3": 3, "uniform_int(1, 3)": 3, "table(0.3, 0.7, first=1)": 2}
NOISES = {
    "exact": "binomial({x}, 1)",
    "exactly": "exactly({x})",
    "thinned": "binomial({x}, rho)",
    "poisson": "poisson(rho * {x} + 0.05)",
    "negative_binomial": "negative_binomial(rho * {x} + 0.05, 5)",
}
COMPARED = [name for name in FILTERS if name not in ("exact", MEAN_FIELD) and "+" not in name]


@dataclass(frozen=True)
class Outbreak:
    """`keys` are those of `hc.Model`, and `values` holds the "true" and the "wrong" parameters."""

    traits: dict
    keys: dict
    values: dict


@dataclass
class Verdict:
    exact: float
    auto: object
    others: dict
    faults: list = field(default_factory=list)


def outbreak(number, seed=0):
    rng = np.random.default_rng([seed, number])

    def pick(*options):
        return options[rng.integers(len(options))]

    traits = {
        "course": pick("SIR", "SIR", "SEIR", "SIS"),
        "stays": pick("hazards", "hazards", "stays"),
        "agents": pick("one cohort", "one cohort", "cohorts", "distinct"),
        "every": pick("daily", "weekly"),
        "term": pick("entered", "entered", "count", "ever"),
        "noise": pick("exact", "exact", "exactly", "thinned", "thinned", "poisson", "negative_binomial"),
    }
    course, weekly = traits["course"], traits["every"] == "weekly"
    states = list(dict.fromkeys(course))
    steps = 7 * pick(2, 3) if weekly else int(rng.integers(8, 16))
    transitions = {f"S -> {states[1]}": {"rate": "beta * share(I)"}, f"I -> {course[-1]}": {"rate": "gamma"}}
    if course == "SEIR":
        transitions["E -> I"] = {"rate": 0.6}
    compartments = len(states)
    if traits["stays"] == "stays":
        stay = pick(*STAYS)
        transitions["E -> I" if course == "SEIR" else f"I -> {course[-1]}"] = {"after": stay}
        compartments += STAYS[stay] - 1

    state = "I" if course == "SIS" or traits["term"] == "count" else pick("I", "I", "R")
    # An agent of an SIS model can be counted again every second step.
    span = {"count": 0, "entered": 7 if weekly else 1, "ever": steps + 1}[traits["term"]]
    entries = math.ceil(span / 2) if course == "SIS" else min(span, 1)
    budget = math.exp(rng.uniform(*np.log(TRANSITIONS)))
    sizes = _largest_cohorts(traits["agents"], compartments, entries, budget / steps)
    keys = {
        "states": states,
        **_agents(traits["agents"], sizes, transitions, rng),
        "initial": {"I": {"count": pick(1, 1, 2) if sum(sizes) > 5 else 1}},
        "time": {"start": 0},
    }

    gamma = rng.uniform(0.15, 0.4)
    true = {"beta": rng.uniform(1.5, 4) * gamma + 0.2, "gamma": gamma, "rho": rng.uniform(0.4, 0.9)}
    wrong = {name: value * math.exp(pick(-1, 1) * rng.uniform(0.2, 0.6)) for name, value in true.items()}
    wrong["rho"] = min(wrong["rho"], 0.97)
    term = f"{traits['term']}({state})"
    days = np.arange(7, steps + 1, 7) if weekly else np.arange(1, steps + 1)
    reports = _reports(keys | {"parameters": true}, term, days, traits["noise"], rng)
    keys["data"] = {"file": {"day": days.tolist(), "cases": reports.tolist()}, "time": "day"}
    keys["observations"] = {"cases": NOISES[traits["noise"]].format(x=term)}
    return Outbreak(traits, keys, {"true": true, "wrong": wrong})


def _largest_cohorts(agents, compartments, entries, transitions):
    """The sizes of the most agents whom the exact recursion can step within so many transitions."""

    def split(total):
        return {"one cohort": [total], "cohorts": [total // 2, total - total // 2], "distinct": [1] * total}[agents]

    def fits(total):
        totals = entries * total + 1
        states = math.prod((size + 1) ** (compartments - 1) for size in split(total)) * totals
        pairs = math.prod(math.comb(size + 2 * compartments - 1, size) for size in split(total))
        return states <= MAX_STATES and pairs * math.sqrt(totals) + states <= transitions

    return split(max([3, *filter(fits, range(3, 80))]))


def _agents(agents, sizes, transitions, rng):
    if agents == "one cohort":
        return {"population": {"size": sizes[0]}, "transitions": transitions}
    infection, contacts = next(iter(transitions)), {}
    people = {"risk": np.linspace(0.6, 1.5, len(sizes)).round(3).tolist()}
    population, rate = {"file": people}, "beta * risk * share(I)"
    if agents == "cohorts":
        population = {"file": people | {"n": sizes}, "count": "n"}
        if rng.random() < 0.5:
            contacts, rate = {"within": "risk"}, "beta * (0.7 * share(I) + 0.3 * count(I) / N)"
    elif rng.random() < 0.6:
        pairs = [(a, b) for b in range(2, len(sizes) + 1) for a in range(1, b) if b == a + 1 or rng.random() < 0.4]
        contacts = {"edges": {"a": [a for a, _ in pairs], "b": [b for _, b in pairs]}}
    return {"population": population, "contacts": contacts, "transitions": transitions | {infection: {"rate": rate}}}


def _reports(keys, term, days, noise, rng):
    """From the largest of three outbreaks, since nobody reports those that die out at once."""
    model = hc.Model(**keys, observations={"seen": f"binomial({term}, 1)", "infected": "binomial(ever(I), 1)"})
    runs = hc.simulate(model, steps=int(days[-1]), runs=3, seed=int(rng.integers(2**31)), workers=1)
    seen = runs[runs["run"] == runs["run"][runs["infected"].idxmax()]]["seen"].to_numpy().astype(int)
    hidden = np.diff(seen.cumsum()[days], prepend=0) if term.startswith("entered") else seen[days]
    rho = keys["parameters"]["rho"]
    if noise == "thinned":
        return rng.binomial(hidden, rho)
    if noise == "poisson":
        return rng.poisson(rho * hidden + 0.05)
    return rng.negative_binomial(5, 5 / (5 + rho * hidden + 0.05)) if noise == "negative_binomial" else hidden


def is_off(estimates, exact):
    """Whether the mean of the estimates is further from the exact likelihood than their spread allows."""
    ratios = np.exp(np.array(estimates) - exact)
    limit = stats.t.isf(stats.norm.sf(Z), len(ratios) - 1)
    return bool(abs(ratios.mean() - 1) > limit * ratios.std(ddof=1) / np.sqrt(len(ratios)) + 1e-6)


def judge(case, at, *, particles=256, repeats=40, seed=0, compared=COMPARED):
    model = hc.Model(**case.keys, parameters=case.values[at])

    def run(name, repeats=repeats, seed=seed):
        return hc.loglik(model, filter=name, particles=particles, repeats=repeats, seed=seed, workers=1)

    # `auto` may pick the exact recursion, which is slow to repeat.
    auto = run("auto", 2)
    auto = auto if auto.filter == "exact" else run("auto")
    verdict = Verdict(auto.loglik if auto.filter == "exact" else run("exact", 1).loglik, auto, {})
    for name in dict.fromkeys(["bootstrap", *compared]):
        try:
            verdict.others[name] = auto if name == auto.filter else run(name)
        except hc.InputError as error:
            if "does not suit" not in str(error):
                raise
    if not np.isfinite(verdict.exact):
        verdict.faults.append("the exact recursion finds the simulated data impossible")
    elif is_off(auto.estimates, verdict.exact):
        again = run(auto.filter, repeats if auto.filter == "exact" else CONFIRMATION * repeats, seed + 1)
        if is_off(again.estimates, verdict.exact):
            verdict.faults.append(f"auto gives {again.loglik:.3f}, and the exact recursion {verdict.exact:.3f}")
    if auto.collapsed and not verdict.others["bootstrap"].collapsed:
        verdict.faults.append(f"auto collapsed in {auto.collapsed} runs, and the bootstrap filter in none")
    return verdict


def _entry(result):
    return f"{result.variance:.2g}" + f" x{result.collapsed}" * bool(result.collapsed)


def summarise(judged):
    """`judged` holds each comparison's outbreak and verdict."""
    chosen = Counter(verdict.auto.filter for _, verdict in judged)
    print(f"\nauto chose {', '.join(f'{name} {count}' for name, count in chosen.most_common())}")
    print("Median variance, and the comparisons in which some run collapsed:")
    groups = defaultdict(lambda: defaultdict(list))
    for case, verdict in judged:
        for group in ("all", *case.traits.values()):
            for name, result in {"auto": verdict.auto, **verdict.others}.items():
                groups[group][name].append(result)
    for group, filters in groups.items():
        entries = [
            f"{name} {np.median(np.nan_to_num([result.variance for result in results], nan=np.inf)):.2g} "
            f"{sum(result.collapsed > 0 for result in results)}/{len(results)}"
            for name, results in filters.items()
        ]
        print(f"  {group:<18} {'   '.join(entries)}")
    print(f"{sum(bool(verdict.faults) for _, verdict in judged)} of {len(judged)} comparisons failed")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--outbreaks", type=int, default=200)
    parser.add_argument("--only", type=int, nargs="+")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--particles", type=int, default=256)
    parser.add_argument("--repeats", type=int, default=40)
    parser.add_argument("--filters", nargs="*", default=COMPARED, help="those to run beside auto and bootstrap")
    options = parser.parse_args()
    effort = {"particles": options.particles, "repeats": options.repeats, "compared": options.filters}
    judged = []
    for number in options.only or range(options.outbreaks):
        case = outbreak(number, options.seed)
        print(f"{number} {', '.join(case.traits.values())}")
        if options.only:
            pprint.pp((case.keys, case.values), width=120, compact=True)
        for at in case.values:
            verdict = judge(case, at, seed=options.seed, **effort)
            judged.append((case, verdict))
            entries = "   ".join(f"{name} {_entry(result)}" for name, result in verdict.others.items())
            level = f"{verdict.exact:7.2f} {verdict.auto.loglik - verdict.exact:+5.2f}"
            print(f"    {at:<5} {level} auto={verdict.auto.filter:<10} {entries}", flush=True)
            for fault in verdict.faults:
                print(f"    FAILED: {fault}")
    summarise(judged)
    return any(verdict.faults for _, verdict in judged)


if __name__ == "__main__":
    sys.exit(main())
