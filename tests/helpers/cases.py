"""Small models, each with its likelihood from the plain recursion."""

import math
from collections import Counter
from functools import cache

import numpy as np
from exact import binomial, forward, moved, poisson
from scipy import stats
from support import sir

import headcount as hc


def table(**columns):
    days = sorted({day for column in columns.values() for day in column})
    values = {name: [column.get(day, np.nan) for day in days] for name, column in columns.items()}
    return {"file": {"day": days, **values}, "time": "day"}


def sir_exits(counts, step):
    return {"S": {"I": 0.7 * counts["I"] / 12}, "I": {"R": 0.25}}


def small_sir(**changes):
    return sir(population={"size": 12}, parameters={"beta": 0.7, "rho": 0.6}, **changes)


def sis_with_gaps():
    reports = {0: 1, 1: 2, 4: 5, 5: 3, 8: 6}
    model = hc.Model(
        states=["S", "I"],
        population={"size": 15},
        initial={"I": {"probability": 0.1}},
        transitions={"S -> I": {"probability": "0.6 * share(I)"}, "I -> S": {"probability": 0.2}},
        data=table(y=reports),
        observations={"y": "binomial(count(I), 0.7)"},
    )
    start = [(counts, chance) for counts, _, chance in moved({"S": 15}, {"S": {"I": 0.1}})]
    return model, forward(
        start,
        lambda counts, step: {"S": {"I": 0.6 * counts["I"] / 15}, "I": {"S": 0.2}},
        lambda counts, _, step: binomial(reports[step], counts["I"], 0.7) if step in reports else 1,
        8,
    )


def entries_over(windows, reports, **data):
    """`windows` maps each report's day to the day after which it counts."""
    model = small_sir(data=table(cases=reports) | data, observations={"cases": "binomial(entered(I), rho)"})

    def remember(memory, entries, step):
        so_far = dict(memory or ())
        return tuple((end, so_far.get(end, 0) + entries["I"]) for end, start in windows.items() if start < step <= end)

    def density(counts, memory, step):
        return binomial(reports[step], dict(memory)[step], 0.6) if step in reports else 1

    return model, forward([({"S": 9, "I": 3}, 1)], sir_exits, density, max(reports), remember=remember)


def daily_entries_with_a_gap():
    return entries_over({1: 0, 2: 1, 3: 2, 6: 5}, {1: 1, 2: 2, 3: 0, 6: 1})


def entries_that_accumulate():
    return entries_over({1: 0, 2: 1, 3: 2, 6: 3}, {1: 1, 2: 2, 3: 0, 6: 2}, gaps="accumulate")


def overlapping_intervals():
    return entries_over({2: 0, 4: 2, 5: 3, 7: 5}, {2: 2, 4: 2, 5: 1, 7: 1})


def competing_rates_and_two_streams():
    dead, ever = {1: 0, 2: 1, 3: 1}, {1: 3, 3: 6}
    model = hc.Model(
        states=["S", "I", "R", "D"],
        population={"size": 7},
        time={"start": 0, "step": 0.5},
        initial={"I": {"count": "uniform_int(1, 2)"}},
        transitions={"S -> I": {"rate": "2 * share(I)"}, "I -> R": {"rate": 0.4}, "I -> D": {"rate": "0.05 * t"}},
        data=table(dead=dead, ever=ever),
        observations={"dead": "binomial(count(D), 0.9)", "ever": "negative_binomial(ever(I), 20)"},
    )

    def exits(counts, step):
        total = 0.4 + 0.05 * step
        leaving = 1 - math.exp(-0.5 * total)
        removal = {"R": leaving * 0.4 / total, "D": leaving * 0.05 * step / total}
        return {"S": {"I": 1 - math.exp(-counts["I"] / 7)}, "I": removal}

    def density(counts, _, step):
        day, mean = step / 2, 7 - counts["S"]
        chance = binomial(dead[day], counts["D"], 0.9) if day in dead else 1
        return chance * (stats.nbinom.pmf(ever[day], 20, 20 / (20 + mean)) if day in ever else 1)

    return model, forward([({"S": 7 - k, "I": k}, 0.5) for k in (1, 2)], exits, density, 6)


def groups_that_may_escape(initial, start):
    total, crew = {2: 1, 4: 3, 6: 5}, {5: 1}
    model = hc.Model(
        states=["S", "I"],
        population={"file": {"role": ["crew", "guest"], "n": [7, 8]}, "count": "n"},
        contacts={"within": "role"},
        time={"start": 0},
        initial={"I": initial},
        transitions={
            "S -> I": {"probability": "(0.9 if role == 'crew' else 0.7) * share(I)"},
            "I -> S": {"probability": 0.1},
        },
        data=table(total=total, crew=crew),
        observations={"total": "binomial(count(I), 0.7)", "crew": "poisson(0.4 * count(I, role == 'crew') + 0.5)"},
    )

    def exits(counts, step):
        return {
            "Sc": {"Ic": 0.9 * counts["Ic"] / 7},
            "Ic": {"Sc": 0.1},
            "Sg": {"Ig": 0.7 * counts["Ig"] / 8},
            "Ig": {"Sg": 0.1},
        }

    def density(counts, _, step):
        chance = binomial(total[step], counts["Ic"] + counts["Ig"], 0.7) if step in total else 1
        return chance * (poisson(crew[step], 0.4 * counts["Ic"] + 0.5) if step in crew else 1)

    return model, forward(start, exits, density, 6)


def groups_seeded_by_chance():
    start = moved({"Sc": 7, "Sg": 8}, {"Sc": {"Ic": 0.04}, "Sg": {"Ig": 0.04}})
    return groups_that_may_escape({"probability": 0.04}, [(counts, chance) for counts, _, chance in start])


def groups_seeded_by_count():
    start = [(Counter(Sc=7 - k, Ic=k, Sg=6 + k, Ig=2 - k), stats.hypergeom.pmf(k, 15, 7, 2)) for k in range(3)]
    return groups_that_may_escape({"count": 2}, start)


def reports_without_noise():
    reports = {1: 4, 3: 5, 5: 3}
    model = small_sir(data=table(cases=reports), observations={"cases": "binomial(count(I), 1)"})
    density = lambda counts, _, step: counts["I"] == reports.get(step, counts["I"])  # noqa: E731
    return model, forward([({"S": 9, "I": 3}, 1)], sir_exits, density, 5)


CASES = [
    sis_with_gaps, daily_entries_with_a_gap, entries_that_accumulate, overlapping_intervals,
    competing_rates_and_two_streams, groups_seeded_by_chance, groups_seeded_by_count, reports_without_noise,
]  # fmt: skip


@cache
def solved(case):
    return case()
