"""The bootstrap filter of the `particles` package on the heterogeneous SIS model, for agents.py.

It pins an older NumPy, so it runs in an environment of its own: a problem comes in as JSON, and estimates go out.
"""

import json
import sys
import time

import numpy as np
import particles
from scipy import stats


class Epidemic(particles.FeynmanKac):
    def __init__(self, problem):
        super().__init__(T=len(problem["reports"]))
        self.catch, self.recover = np.array(problem["catch"]), np.array(problem["recover"])
        self.start, self.rng = problem["start"], np.random.default_rng(problem["seed"])
        counts = np.arange(len(self.catch) + 1)
        self.scores = [stats.binom.logpmf(report, counts, problem["rho"]) for report in problem["reports"]]

    def M0(self, N):
        return self.rng.random((N, len(self.catch))) < self.start

    def M(self, t, ill):
        return self.rng.random(ill.shape) < np.where(
            ill, 1 - self.recover, self.catch * ill.mean(axis=1, keepdims=True)
        )

    def logG(self, t, before, ill):
        return self.scores[t][ill.sum(axis=1)]


def timed_run(epidemic, size):
    began, run = time.perf_counter(), particles.SMC(fk=epidemic, N=size, resampling="systematic", collect="off")
    run.run()
    return float(run.logLt), time.perf_counter() - began


if __name__ == "__main__":
    problem = json.load(sys.stdin)
    np.random.seed(problem["seed"])  # noqa: NPY002 - its resampling draws from the global generator
    epidemic = Epidemic(problem)
    timed_run(epidemic, problem["particles"])  # compiles its resampling
    json.dump([timed_run(epidemic, problem["particles"]) for _ in range(problem["repeats"])], sys.stdout)
