"""Simulate this example's counts from a known Rt."""

from pathlib import Path

import pandas as pd

import headcount as hc

HERE = Path(__file__).parent
# Two waves, with Rt swinging between 0.6 and 1.6.
KNOWN = {
    "r": {"initial": 0.75, "next": "0.75 if t < 60 else 0.52 + 0.23 * cos((t - 60) / 16)"},
    "fatality": {"initial": 0.02, "next": 0.02},
    "stay": {"initial": 13, "next": 13},
}
REPORTS = {"hospitalized": "poisson(count(T))", "discharged": "rounded(count(R))", "deaths": "rounded(count(D))"}

model = hc.Model(HERE / "model.toml", data={}, drifting=KNOWN, observations=REPORTS)
run = hc.simulate(model, steps=220, seed=1)
day = pd.to_datetime(run["time"]).dt
columns = {"year": day.year, "month": day.month, "date": day.day, "prefectureNameE": "Tokyo"}
known_rt = (0.58 * 0.17 * 7 + 0.83 * 2.85) * 0.71 * run["r"]
table = pd.DataFrame(columns).join(run[list(REPORTS)]).assign(true_Rt=known_rt.round(3))
table.to_csv(HERE / "simulated.csv", index=False)
