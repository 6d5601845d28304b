"""Simulate this example's agents, and the counts that model.toml fits."""

from pathlib import Path

import numpy as np
import pandas as pd

import headcount as hc

HERE = Path(__file__).parent
TRUTH = {"a0": -2.944, "a1": 0, "b0": -1, "b1": 2, "rho": 0.8}

rng, ids = np.random.default_rng(1), np.arange(1, 501)
agents = {"agent": ids, "hundred": (ids + 99) // 100, "z": rng.normal(size=500).round(3)}
pd.DataFrame(agents | {"exposed": rng.binomial(1, 0.4, 500)}).to_csv(HERE / "agents.csv", index=False)
run = hc.simulate(hc.Model(HERE / "model.toml", data={}), steps=30, set=TRUTH, seed=1)
run.rename(columns={"time": "day"})[["day", "reported"]].to_csv(HERE / "counts.csv", index=False)
