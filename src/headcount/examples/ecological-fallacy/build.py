"""Build the population of Schwob (2021), section 3, and show how few people its average risk describes."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import headcount as hc

HERE = Path(__file__).parent


def rescaled(values: np.ndarray) -> np.ndarray:
    return (values - values.min()) / np.ptp(values)


rng = np.random.default_rng(1)
age = stats.cauchy(28, 15).rvs(10_000, random_state=rng)
age = age[(age > 0) & (age < 100)]
people = pd.DataFrame(
    {
        "old_age": rescaled(np.exp(3 * age / 100 - 1)),
        "exposure": rng.random(len(age)),
        "poor_health": 1 - rescaled(stats.gamma(1.2, scale=17).pdf(age)),
        "poor_sanitation": stats.truncnorm(-0.5 / 0.15, 0.5 / 0.15, 0.5, 0.15).rvs(len(age), random_state=rng),
        "male": rng.integers(2, size=len(age)),
    }
).round(3)
people.to_csv(HERE / "people.csv", index=False)

run = hc.simulate(hc.Model(HERE / "model.toml", data={}), steps=10, set={"pressure": 1}, seed=1)
run.rename(columns={"time": "day"}).loc[1:, ["day", "cases"]].to_csv(HERE / "cases.csv", index=False)

risk = people @ np.array([0.2, 0.2, 0.3, 0.2, 0.1])
print(f"{len(people):,} people have a mean risk of {risk.mean():.2f}, from {risk.min():.2f} to {risk.max():.2f}.")
print(f"{(abs(risk - risk.mean()) < 0.005).mean():.0%} of them are within half a point of the mean.")
