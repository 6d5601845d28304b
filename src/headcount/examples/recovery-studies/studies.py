"""The paper's four studies. Each writes a folder with a report, and goes on from there if it was stopped."""

import argparse
from pathlib import Path

import headcount as hc

HERE = Path(__file__).parent
TRUTH = {"a0": -2.944, "a1": 0, "b0": -1, "b1": 2, "rho": 0.8}
STUDIES = {
    "1-particles": (["vague"], {"vary": {"particles": [50, 150, 300]}, "filter": "bootstrap"}),
    "1-days": (["vague"], {"vary": {"steps": [30, 100, 200]}}),
    "1-agents": (["vague"], {"vary": {"agents": [50, 100, 200]}}),
    "2-priors": (["vague", "informed", "binary"], {}),
    "3-gibbs": (["conjugate"], {"vary": {"method": ["gibbs", "pmmh"]}, "steps": 100, "budget": 12_000}),
    "4-recovery": (["recovery"], {"agents": 500, "truth": TRUTH | {"g0": -1, "g1": -1}}),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(STUDIES), help=f"any of {', '.join(STUDIES)}")
    parser.add_argument("--replicates", type=int, default=3, help="data sets for each setting")
    parser.add_argument("--workers", type=int)
    asked = parser.parse_args()
    for name in asked.names:
        models, own = STUDIES[name]
        settings = {"truth": TRUTH, "agents": 100, "steps": 30, "ess": 200, "seed": 1} | own
        files = [HERE / f"{model}.toml" for model in models]
        study = hc.study(files, replicates=asked.replicates, workers=asked.workers, out=name, resume=True, **settings)
        print(study, end="\n\n")
