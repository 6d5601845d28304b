"""The methods of inference: which is fastest, whether the default is calibrated, and the seven-parameter benchmark.

python benchmarks/methods.py speed | calibration | sis MODEL
"""

import argparse
import time
from pathlib import Path

import numpy as np
from common import describe_machine, row

import headcount as hc

EXAMPLES = Path(hc.__file__).parent / "examples"
MODELS = {
    "diamond-princess": {},
    "diamond-princess, reports.csv": {"data": EXAMPLES / "diamond-princess" / "reports.csv"},
    "school-flu": {},
    "ship-sird": {},
    "heterogeneous-sis": {},
    "recovery-studies": {},
}


def example(label):
    return EXAMPLES / label.partition(",")[0] / "model.toml"


def speed(asked):
    """Processor seconds to an effective sample size of 400, with the hidden paths."""
    for label in asked.names or MODELS:
        for method in asked.methods:
            settings = {"method": method, "workers": 1, "quiet": True, **MODELS[label]}
            hc.fit(example(label), ess=10, budget=400, seed=0, **settings)
            for seed in range(1, asked.seeds + 1):
                began = time.process_time()
                summary = hc.fit(example(label), seed=seed, **settings).summary
                least = min(figures["ess_bulk"] for figures in summary["parameters"].values())
                found = (
                    f"{time.process_time() - began:.1f} s, {summary['sampler']['filter_runs']:,} runs, ESS {least:.0f}"
                )
                if "log_evidence" in summary:
                    found += f", evidence {summary['log_evidence']:.2f} +/- {summary['log_evidence_se']:.2f}"
                row(f"{label}: {method}, seed {seed}", found + ("" if summary["converged"] else ", NOT CONVERGED"))


def calibration(asked):
    """An SIR outbreak in two age groups, with four parameters drawn from their priors."""
    model = hc.Model(
        states=["S", "I", "R"],
        population={"file": {"old": [0, 1], "n": [200, 100]}, "count": "n"},
        initial={"I": {"count": 5}},
        transitions={"S -> I": {"rate": "beta * exp(risk * old) * share(I)"}, "I -> R": {"rate": "gamma"}},
        parameters={
            "beta": "lognormal(-0.7, 0.4)",
            "risk": "normal(0, 0.5)",
            "gamma": "gamma(8, 32)",
            "rho": "beta(4, 4)",
        },
        observations={"young": "binomial(entered(I, old == 0), rho)", "aged": "binomial(entered(I, old == 1), rho)"},
    )
    study = hc.study(model, steps=25, replicates=200, seed=1, workers=asked.workers, quiet=True)
    print(study, f"{study.summary['seconds']:.0f} s", sep="\n")


def sis(asked):
    """Two seeds, and the largest gap between their means in Monte Carlo standard errors."""
    (model,), tables = asked.names, []
    for seed in range(1, asked.seeds + 1):
        fit = hc.fit(model, method=asked.methods[0], seed=seed, workers=asked.workers, quiet=True)
        tables.append(fit.table)
        print(fit, fit.summary["sampler"], sep="\n")
        row(f"seed {seed}: seconds, log evidence", f"{fit.summary['seconds']:.0f}, {fit.summary['log_evidence']:.2f}")
    if len(tables) > 1:
        gaps = (tables[0]["mean"] - tables[1]["mean"]) / np.hypot(tables[0]["mcse_mean"], tables[1]["mcse_mean"])
        row("largest gap between two seeds, in standard errors", f"{gaps.abs().max():.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["speed", "calibration", "sis"])
    parser.add_argument("names", nargs="*", help="for speed, some of the examples; for sis, the model file")
    parser.add_argument("--methods", nargs="+", default=["smc", "pmmh"])
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--workers", type=int)
    asked = parser.parse_args()
    describe_machine()
    {"speed": speed, "calibration": calibration, "sis": sis}[asked.part](asked)
