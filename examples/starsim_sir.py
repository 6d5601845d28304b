"""Calibrate a Starsim SIR model through a Gaussian-process emulator. Needs `pip install starsim scikit-learn`."""

import numpy as np
import starsim as ss

import headcount as hc

DAYS, REPORTED = 30, 0.6
TRUTH = {"beta": 0.05, "infectious_days": 6.0}
SETTINGS = {"method": "emulator", "budget": 450, "options": {"emulator": "gp"}}


def epidemic(beta, infectious_days, seed):
    stay = ss.lognorm_ex(mean=ss.days(infectious_days), std=ss.days(1))
    sim = ss.Sim(
        n_agents=2000, diseases=ss.SIR(beta=ss.perday(beta), dur_inf=stay, init_prev=0.02, p_death=0),
        networks=ss.RandomNet(n_contacts=8), start=ss.days(0), dur=ss.days(DAYS), dt=ss.days(1), rand_seed=seed,
        verbose=0,
    )  # fmt: skip
    results = sim.run().results.sir
    return {"infected": results.n_infected.values, "recovered": results.n_recovered.values}


def simulator(data_seed=1):
    """A survey every third day finds some of those infected."""
    days, infected = np.arange(0, DAYS + 1, 3), epidemic(**TRUTH, seed=data_seed)["infected"]
    found = np.random.default_rng(data_seed).binomial(infected[days].astype(int), REPORTED)
    return hc.Simulator(
        epidemic,
        {"beta": "uniform(0.01, 0.15)", "infectious_days": "uniform(2, 12)", "reported": REPORTED},
        data={"day": days, "found": found},
        observations={"found": "binomial(infected, reported)"},
        title="Starsim's SIR on a random network",
        runs_per_task=2,
    )


if __name__ == "__main__":
    print(hc.fit(simulator(), **SETTINGS, seed=1, out="starsim-results"))
    print("The data were simulated with", TRUTH)
