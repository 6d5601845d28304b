"""Simulate this example's agents and counts."""

from pathlib import Path

import numpy as np
import pandas as pd

import headcount as hc

HERE = Path(__file__).parent
TRUTH = {"b0": -1, "b1": 2, "g0": -1, "g1": -1, "rho": 0.8}

agents = pd.DataFrame({"agent": np.arange(1, 101), "w": np.random.default_rng(1).normal(size=100).round(3)})
agents.to_csv(HERE / "agents.csv", index=False)
run = hc.simulate(hc.Model(HERE / "model.toml", data={}), steps=90, set=TRUTH, seed=3)
run.rename(columns={"time": "day"})[["day", "reported"]].to_csv(HERE / "counts.csv", index=False)
