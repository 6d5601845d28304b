"""Tracking Rt, fits with stays, and a whole county.

python benchmarks/tracking.py [noisy] [precise] [exact] [stays] [county] [tokyo] [regions] [paper] [--data FOLDER]

The first three measure the bands' coverage, and stays, county and tokyo are timed. The last three need a folder with
Toyo Keizai's and the ministry's files, named as below.
"""

import argparse
import multiprocessing
import os
import resource
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import describe_machine, row, seconds

import headcount as hc

TOYO, CARE, DEATHS = (
    "toyokeizai_prefectures.csv",
    "mhlw_wide_requiring_inpatient_care_etc_daily.csv",
    "mhlw_wide_deaths_cumulative_daily.csv",
)
# From June 2020, by an independent NumPy filter with the paper's scheme.
MONTHLY_RT = np.array([0.95, 1.37, 1.04, 0.96, 0.96, 1.15, 1.09, 1.17])
EPIDEMICS, DAYS, JUDGED = 40, 100, slice(25, 79)
STREAMS = {"hospitalized": "T", "discharged": "R", "deaths": "D"}
RESIDENTS, VISITORS = 2_267_000, 400_000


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


def noisy(folder, data, size=10):
    """Reports about as noisy as the paper assumes."""
    print(f"negative binomial reports of size {size}")
    recover(folder, {name: f"negative_binomial(count({state}) + 1, {size})" for name, state in STREAMS.items()})


def precise(folder, data):
    noisy(folder, data, size=100)


def exact(folder, data):
    print("exact counts, under the paper's weights")
    counts = {name: f"rounded(count({state}))" for name, state in STREAMS.items()}
    recover(folder, counts, hc.Model(folder / "rt-tracking/model.toml").keys["observations"])


def recover(folder, reports, assumed=None):
    """Every epidemic is drawn from the model that is then tracked."""
    path, start = folder / "rt-tracking/model.toml", {"E": {"count": 100}}
    truth = hc.Model(path, data={}, initial=start, observations=reports | {"admitted": "rounded(entered(T))"})
    scores = []
    for seed in range(500, 500 + EPIDEMICS):
        run = hc.simulate(truth, steps=DAYS, seed=seed)
        model = hc.Model(path, data={"file": run, "time": "time"}, initial=start, observations=assumed or reports)
        try:
            scores.append(score(hc.track(model, particles=10_000, seed=1000 + seed, workers=1, quiet=True), run))
        except hc.RunError as error:
            print(f"  left out: {error}")
    for name, values in pd.DataFrame(scores).items():
        if name.endswith("error"):
            row(f"  {name}, {values.count()} epidemics", f"{values.mean() ** 0.5:.3f}")
        else:
            row(f"  {name}, {values.count()} epidemics", f"{values.mean():.1%} +/- {values.sem():.1%}")


def score(track, run):
    """The share of days on which each band held the true Rt, and each estimate's mean squared error."""
    rt, scores, guesses = (0.58 * 0.17 * 7 + 0.83 * 2.85) * 0.71 * run["r"].to_numpy(), {}, {}
    for kind in ("filtered", "smoothed"):
        rows = track.series("Rt", kind)
        for band, low, high in (("90%", "q5", "q95"), ("68%", "q16", "q84")):
            scores[f"{kind}: {band} band covers"] = ((rows[low] <= rt) & (rt <= rows[high])).mean()
        guesses[kind] = rows["mean"].to_numpy()
    for state in ("E", "T"):
        rows, true = track.series(state), run[state].to_numpy()
        scores[f"smoothed {state}: 90% band covers"] = ((rows["q5"] <= true) & (true <= rows["q95"])).mean()
    guesses |= {f"Cori, moved back {days} days": np.roll(cori(run["admitted"]), -days) for days in (0, 7, 10, 13, 16)}
    if run["admitted"][JUDGED].min() >= 10:  # Cori's method needs cases
        scores |= {f"{name}: rms error": np.mean((guess - rt)[JUDGED] ** 2) for name, guess in guesses.items()}
    return scores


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
    path = folder / "clark-county/model.toml"
    hc.simulate(folder / "ship-sird/model.toml", seed=1)  # the kernels are loaded once, whatever the model
    model = hc.Model(path)

    def years(runs):
        return 1e3 * seconds(lambda: hc.simulate(model, steps=365, runs=runs, seed=1, workers=1)) / runs

    row("a year as cohorts, the first, with compiling the model: ms", f"{years(1):.0f}")
    for label, runs in (("a call for one run", 1), ("each of 50 runs in one call", 50)):
        row(f"  {label}: ms", f"{statistics.median(years(runs) for _ in range(9)):.1f}")
    recoveries = {"a Poisson stay": {"after": "poisson(14)"}, "a daily chance": {"probability": "1 / 14"}}
    for label, recovery in recoveries.items():
        with multiprocessing.get_context("spawn").Pool(1) as apart:  # so that the memory is this run's alone
            figures = apart.apply(distinct_year, (path, recovery))
        row(f"everyone distinct, {label}: seconds to read, to run; GB", "{:.1f}, {:.1f}; {:.2f}".format(*figures))
    columns = people()
    plain = 36.5 * seconds(lambda: numpy_days(10, **columns))
    row("plain NumPy, with a stay: seconds, as 36.5 times ten days", f"{plain:.0f}")


def people():
    frailty = np.random.default_rng(1).lognormal(0, 0.3, RESIDENTS + VISITORS)
    return {"visitor": np.repeat([0, 1], [RESIDENTS, VISITORS]), "frailty": frailty}


def distinct_year(path, recovery):
    infection = {"rate": "frailty * (early if t < 65 else later) * share(I)"}
    keys = {
        "population": {"file": people()},
        "transitions": hc.Model(path).keys["transitions"] | {"S -> I": infection, "I -> R": recovery},
        "contacts": {"present": "0.3 - 0.25 * expit((t - 55) / 3) if visitor else 1"},
        "observations": {},
    }
    began, model = time.perf_counter(), hc.Model(path, **keys)
    reading, running = time.perf_counter() - began, seconds(lambda: hc.simulate(model, steps=365, seed=1))
    return reading, running, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def numpy_days(days, visitor, frailty):
    """The same county, agent by agent, as a careful user would write it."""
    rng = np.random.default_rng(1)
    state, recovers = np.zeros(len(frailty), np.int8), np.full(len(frailty), 14)
    state[:5] = 1
    for t in range(1, days + 1):
        here = rng.random(len(state)) < np.where(visitor, 0.3 - 0.25 / (1 + np.exp((55 - t) / 3)), 1)
        ill, u = state == 1, rng.random(len(state))
        caught = (state == 0) & here & (u < -np.expm1(-0.16 * frailty * (ill & here).sum() / here.sum()))
        state[(state == 2) & (u < -np.expm1(-1 / 180))] = 0
        state[ill & (recovers == t)], state[ill & (u < 0.001)], state[caught] = 2, 3, 1
        recovers[caught] = t + np.maximum(rng.poisson(14, caught.sum()), 1)


def run_track(folder, *words, stop_after=None):
    """In a new process: its seconds, or those from SIGTERM to its end, and its peak memory in GB."""
    words = [sys.executable, "-m", "headcount", "track", "rt-tracking/model.toml", "--seed", 1, "--quiet", *words]
    began = time.perf_counter()
    process = subprocess.Popen(list(map(str, words)), cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    if stop_after is not None:
        time.sleep(stop_after)
        began = time.perf_counter()
        process.terminate()
    said, (_, status, usage) = process.stderr.read().decode(), os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) != (0 if stop_after is None else 128 + signal.SIGTERM):
        raise RuntimeError(said)
    return time.perf_counter() - began, usage.ru_maxrss / 2**20


def tokyo(folder, data):
    table = pd.read_csv(data / TOYO, dtype=str)
    day = pd.to_datetime(table["year"] + "-" + table["month"] + "-" + table["date"])
    table[day < day.max()].to_csv(folder / "yesterday.csv", index=False)
    table.loc[day == day.max() - pd.Timedelta(days=10), "hospitalized"] = ""
    table.to_csv(folder / "revised.csv", index=False)
    run_track(folder, "--particles", 100)  # compiles, if need be
    whole = ["--data", "yesterday.csv", "--particles", 100_000]
    taken, memory = run_track(folder, *whole, "--out", "tokyo")
    row("Tokyo, 100,000 particles: seconds, GB", f"{taken:.1f}, {memory:.2f}")
    size = sum(path.stat().st_size for path in folder.glob("tokyo/**/checkpoint.npz"))
    row("  its checkpoints: MB", f"{size / 1e6:.0f}")
    stopping = run_track(folder, *whole, "--out", "stopped", stop_after=taken / 2)[0]
    row("  saving and stopping on SIGTERM, half way: seconds", f"{stopping:.1f}")
    resume = ["--out", "tokyo", "--resume"]
    row("  adding a day: seconds", f"{run_track(folder, '--data', data / TOYO, *resume)[0]:.1f}")
    rows = hc.load(folder / "tokyo").series("Rt", "filtered")
    monthly = rows.groupby(rows["time"].str[:7])["mean"].mean()["2020-06":]
    row("  largest gap to the reference's monthly Rt", f"{abs(monthly - MONTHLY_RT).max():.3f}")
    row(
        "  revising the report of ten days ago: seconds",
        f"{run_track(folder, '--data', 'revised.csv', *resume)[0]:.1f}",
    )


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


def paper(folder, data):
    """What Sun and others show as curves: Tokyo against Toyo Keizai's own Rt, and their two sweeps."""
    settings = {"data": data / TOYO, "particles": 10_000, "seed": 1, "quiet": True}
    table = pd.read_csv(data / TOYO).query("prefectureNameE == 'Tokyo'")
    days = pd.to_datetime(table[["year", "month"]].assign(day=table["date"])).dt.strftime("%Y-%m-%d")
    theirs = pd.to_numeric(table["effectiveReproductionNumber"], errors="coerce").set_axis(days)
    for sweep in ({"k": [0.2, 0.58, 1]}, {"symptomatic": [0.5, 0.2]}):
        for label, track in hc.track(folder / "rt-tracking/model.toml", sweep=sweep, **settings).runs.items():
            ours = track.series("Rt", "filtered").set_index("time")["mean"]
            before, after = (
                (ours - theirs)[part].abs().mean() for part in (slice("2020-07-14"), slice("2020-07-15", None))
            )
            row(
                f"{label}: mean filtered Rt from June; gaps, split in mid-July",
                f"{ours['2020-06':].mean():.3f}; {before:.2f}, {after:.2f}",
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parts = {function.__name__: function for function in (noisy, precise, exact, stays, county, tokyo, regions, paper)}
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--data", type=lambda text: Path(text).absolute())
    arguments = parser.parse_args()
    describe_machine()
    with tempfile.TemporaryDirectory() as scratch:
        for example in ("rt-tracking", "ship-sird", "clark-county"):
            hc.example(example, Path(scratch, example))
        for part in arguments.parts or list(parts)[: None if arguments.data else -3]:
            parts[part](Path(scratch), arguments.data)
