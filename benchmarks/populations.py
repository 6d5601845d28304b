"""A model that two benchmarks share. It uses only the public interface, so that any version can run it."""

import numpy as np

import headcount as hc


def individuals(agents, network):
    return hc.Model(
        states=["S", "I"],
        population={"file": {"w": np.random.default_rng(1).normal(size=agents)}},
        contacts={"network": network} if network else {},
        initial={"I": {"probability": 0.3}},
        transitions={
            "S -> I": {"probability": "expit(2 * w - 1) * share(I)"},
            "I -> S": {"probability": "expit(-1 - w)"},
        },
        data={"file": {"day": [10, 20, 30], "y": [0.4] * 3}, "time": "day"},
        time={"start": 0},
        observations={"y": "normal(count(I) / N, 0.1)"},
    )
