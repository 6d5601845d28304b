"""Generate this example's pupils and contacts, and simulate its absences."""

from pathlib import Path

import numpy as np
import pandas as pd

import headcount as hc

HERE = Path(__file__).parent
PUPILS, CLASS_SIZE = 240, 24
TRUTH = {"beta": 0.7, "days_ill": 4, "rho": 0.7}

ids = np.array([f"p{number:03}" for number in range(1, PUPILS + 1)])
pd.DataFrame({"id": ids, "class": np.arange(PUPILS) // CLASS_SIZE + 1}).to_csv(HERE / "pupils.csv", index=False)
edges = hc.networks.small_world(PUPILS, degree=10, rewire=0.2, seed=1).tocoo()
minutes = np.ceil(np.random.default_rng(1).exponential(20, edges.nnz)).astype(int)
contacts = pd.DataFrame({"one": ids[edges.row], "other": ids[edges.col], "minutes": minutes})
contacts[edges.row < edges.col].to_csv(HERE / "contacts.csv", index=False)

run = hc.simulate(hc.Model(HERE / "model.toml", data={}), steps=39, set=TRUTH, seed=1).rename(columns={"time": "date"})
school_days = pd.to_datetime(run["date"]).dt.day_of_week < 5
run.loc[school_days, ["date", "absent"]].to_csv(HERE / "absences.csv", index=False)
