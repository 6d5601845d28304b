"""Tracking Rt, fits with stays, and a whole county.

python benchmarks/tracking.py [coverage] [stays] [county] [tokyo] [regions] [--data FOLDER]

The last two need a folder with Toyo Keizai's and the ministry's files, named as below.
"""

import argparse
import resource
import statistics
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import command, describe_machine, row, seconds

import headcount as hc

TOYO, CARE, DEATHS = (
    "toyokeizai_prefectures.csv",
    "mhlw_wide_requiring_inpatient_care_etc_daily.csv",
    "mhlw_wide_deaths_cumulative_daily.csv",
)
# From June 2020, by an independent NumPy filter with the paper's scheme.
MONTHLY_RT = np.array([0.95, 1.37, 1.04, 0.96, 0.96, 1.15, 1.09, 1.17])


def generation_time():
    """An agent infects from its fourth step until its stay ends, at a rate that depends on its symptoms."""
    outlasts = lambda chances: 1 - np.cumsum([0, *chances, *[0] * 9])[:9]  # noqa: E731
    unseen, seen = outlasts([0, 0, 0, 0, 0.1, 0.2, 0.4, 0.2, 0.1]), outlasts([0.10, 0.30, 0.33, 0.19, 0.08])
    weights = np.concatenate([np.zeros(4), 0.58 * 0.17 * unseen + 0.83 * seen])
    return weights / weights.sum()


def cori(cases, window=7):
    """Cori and others (2013): the posterior mean of Rt over a sliding window, with a gamma prior of mean and sd 5."""
    pressure, ones = np.convolve(cases, generation_time())[: len(cases)], np.ones(window)
    return (1 + np.convolve(cases, ones)[: len(cases)]) / (0.2 + np.convolve(pressure, ones)[: len(cases)])


def coverage(folder, data):
    """With reports about as noisy as the paper assumes (a size of 10), and with precise ones."""
    for size in (10, 100):
        streams = {"hospitalized": "T", "discharged": "R", "deaths": "D"}
        print(f"negative binomial reports of size {size}")
        recover(folder, {name: f"negative_binomial(count({state}) + 1, {size})" for name, state in streams.items()})


def recover(folder, reports):
    """Every epidemic is drawn from the model that is then tracked. None is left out of the coverage."""
    path, days, start = folder / "rt-tracking/model.toml", 100, {"E": {"count": 100}}
    truth = hc.Model(path, data={}, initial=start, observations=reports | {"admitted": "rounded(entered(T))"})
    inside, errors, judged = {"filtered": [], "smoothed": []}, {}, slice(25, days - 21)
    for seed in range(40):
        run = hc.simulate(truth, steps=days, seed=seed)
        model = hc.Model(path, data={"file": run, "time": "time"}, initial=start, observations=reports)
        track, rt = (
            hc.track(model, particles=10_000, seed=1000 + seed, quiet=True),
            (0.58 * 0.17 * 7 + 0.83 * 2.85) * 0.71 * run["r"].to_numpy(),
        )
        for kind in inside:
            rows = track.series("Rt", kind)
            inside[kind].append(((rows["q5"] <= rt) & (rt <= rows["q95"])).mean())
        if run["admitted"][judged].min() >= 10:  # Cori's method needs cases
            guesses = {kind: track.series("Rt", kind)["mean"].to_numpy() for kind in inside}
            guesses |= {
                f"Cori, moved back {shift} days": np.roll(cori(run["admitted"]), -shift) for shift in (0, 7, 10, 13, 16)
            }
            for name, guess in guesses.items():
                errors.setdefault(name, []).append(np.mean((guess - rt)[judged] ** 2))
    for kind, shares in inside.items():
        row(
            f"40 epidemics, {kind}: coverage of the 90% band",
            f"{np.mean(shares):.1%} +/- {np.std(shares) / 39**0.5:.1%}",
        )
    for name, squares in errors.items():
        row(f"{len(squares)} with 10 admissions a day, {name}: rms error", f"{np.mean(squares) ** 0.5:.3f}")


def stays(folder, data):
    keys = {
        "states": ["S", "E", "I", "R"],
        "population": {"size": 5000},
        "initial": {"I": {"count": 10}},
        "transitions": {
            "S -> E": {"rate": "beta * share(I)"},
            "E -> I": {"after": "gamma(4, 4 / 3)"},
            "I -> R": {"after": "gamma(3, 3 / days)"},
        },
        "parameters": {"beta": "lognormal(-0.7, 0.4)", "days": "lognormal(1.6, 0.2)", "rho": "beta(5, 5)"},
        "observations": {"cases": "binomial(entered(I), rho)"},
    }
    run = hc.simulate(hc.Model(**keys), steps=60, set={"beta": 0.5, "days": 5, "rho": 0.5}, seed=1)
    seir = hc.Model(**keys, data={"file": run[1:], "time": "time"})
    for name, model in (("ship-sird", folder / "ship-sird/model.toml"), ("SEIR with gamma stays (0.5, 5, 0.5)", seir)):
        fit = hc.fit(model, seed=1, quiet=True)
        means = ", ".join(
            f"{key} {item['mean']:.3g} +/- {item['sd']:.2g}" for key, item in fit.summary["parameters"].items()
        )
        row(
            f"{name}: seconds, converged, filter",
            f"{fit.summary['seconds']:.0f}, {fit.converged}, {fit.summary['sampler']['filter']}; {means}",
        )


def county(folder, data):
    model = hc.Model(folder / "clark-county/model.toml")
    hc.simulate(model, steps=365, seed=1)
    each = statistics.median(
        seconds(lambda: hc.simulate(model, steps=365, runs=50, seed=1, workers=1)) / 50 for _ in range(5)
    )
    row("a year of Clark County as cohorts: ms a run", f"{1e3 * each:.1f}")
    residents, visitors = 2_267_000, 400_000
    people = {
        "visitor": np.repeat([0, 1], [residents, visitors]),
        "frailty": np.random.default_rng(1).lognormal(0, 0.3, residents + visitors),
    }
    for label, recovery in (
        ("Poisson stay", {"after": "poisson(14)"}),
        ("recovery by chance", {"probability": "1 / 14"}),
    ):
        transitions = model.keys["transitions"] | {
            "S -> I": {"rate": "frailty * (early if t < 65 else later) * share(I)"},
            "I -> R": recovery,
        }
        distinct = hc.Model(
            model.path, population={"file": people}, transitions=transitions, observations={},
            contacts={"present": "0.3 - 0.25 * expit((t - 55) / 3) if visitor else 1"},
        )  # fmt: skip
        taken = seconds(lambda distinct=distinct: hc.simulate(distinct, steps=365, seed=1))
        row(
            f"every resident distinct, {label}: seconds, GB",
            f"{taken:.1f}, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f}",
        )


def tokyo(folder, data):
    table, places = pd.read_csv(data / TOYO, dtype=str), {"folder": folder, "cache": folder / "cache"}
    table[(table[["year", "month", "date"]] != ["2021", "1", "30"]).any(axis=1)].to_csv(
        folder / "yesterday.csv", index=False
    )
    words = ["track", "rt-tracking/model.toml", "--seed", 1]
    command(*words, "--particles", 100, **places)
    taken = command(*words, "--data", "yesterday.csv", "--particles", 100_000, "--out", "tokyo", **places)[0]
    row(
        "Tokyo, 100,000 particles: seconds, GB",
        f"{taken:.1f}, {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20:.2f}",
    )
    row(
        "  adding a day: seconds",
        f"{command(*words, '--data', data / TOYO, '--out', 'tokyo', '--resume', **places)[0]:.1f}",
    )
    rows = hc.load(folder / "tokyo").series("Rt", "filtered")
    monthly = rows.groupby(rows["time"].str[:7])["mean"].mean()["2020-06":]
    row("  largest gap to the reference's monthly Rt", f"{abs(monthly - MONTHLY_RT).max():.3f}")


def regions(folder, data):
    path = folder / "rt-tracking/model.toml"
    tracks = hc.track(path, data=data / TOYO, each={"prefectureNameE": ["Osaka", "Aichi"]}, seed=1, quiet=True).runs
    for place in ("Tokyo", "ALL"):
        columns = {"hospitalized": f"({place}) Requiring inpatient care", "deaths": place}
        columns["discharged"] = f"({place}) Discharged from hospital or released from treatment"
        section = {"file": [data / CARE, data / DEATHS], "time": "Date", "until": "2021-08-14", "columns": columns}
        tracks[f"{place}, the ministry's files"] = hc.track(hc.Model(path, data=section), seed=1, quiet=True)
    for label, track in tracks.items():
        last = track.latest.loc["Rt"]
        row(
            f"{label}: last day, least effective particles, Rt",
            f"{track.summary['time'][-1]}, {min(track.summary['ess']):.0f}, {last['mean']:.2f} on {last['time']}",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parts = {function.__name__: function for function in (coverage, stays, county, tokyo, regions)}
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--data", type=lambda text: Path(text).absolute())
    arguments = parser.parse_args()
    describe_machine()
    with tempfile.TemporaryDirectory() as scratch:
        for example in ("rt-tracking", "ship-sird", "clark-county"):
            hc.example(example, Path(scratch, example))
        for part in arguments.parts or list(parts)[: 5 if arguments.data else 3]:
            parts[part](Path(scratch), arguments.data)
