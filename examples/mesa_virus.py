"""Calibrate Mesa's own Virus on a Network model, unchanged, by ABC. Needs `pip install "mesa[network]"`."""

import random

from mesa.examples.basic.virus_on_network.model import VirusOnNetwork

import headcount as hc

DAYS = 15
TRUTH = {"spread": 0.08, "recovery": 0.4}
SETTINGS = {"method": "abc", "budget": 4000, "ess": 200}


def outbreak(spread, recovery, seed):
    random.seed(seed)  # the model draws its network from the global generator
    model = VirusOnNetwork(
        num_nodes=150, avg_node_degree=6, initial_outbreak_size=10, virus_spread_chance=spread,
        recovery_chance=recovery, seed=seed,
    )  # fmt: skip
    for _ in range(DAYS):
        model.step()
    return model.datacollector.get_model_vars_dataframe()[["Infected", "Resistant", "Susceptible"]]


def simulator(data_seed=1):
    data = outbreak(**TRUTH, seed=data_seed)[["Infected", "Resistant"]].reset_index(names="day")
    priors = {"spread": "uniform(0.01, 0.3)", "recovery": "uniform(0.05, 0.9)"}
    return hc.Simulator(outbreak, priors, data=data, title="Mesa's virus on a network")


if __name__ == "__main__":
    print(hc.fit(simulator(), **SETTINGS, seed=1, out="mesa-results"))
    print("The data were simulated with", TRUTH)
