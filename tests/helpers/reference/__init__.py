"""A plain interpreter of the model language, written from the manual. It imports nothing from headcount.

    model = Model(keys)                  # the keys of `headcount.Model`, with tables in place of files
    simulate(model, steps, runs, rng)    # [run, step] for each state, drifting or derived quantity, and observation
    enumerate_loglik(model)              # exact, or raises TooLarge
    sample_loglik(model, ...)            # unbiased estimates, for the models that cannot be enumerated

Every agent is a row of its own, and nothing is cut off. `rules.py` says what a step is, once, and leaves each random
choice to `chance.py`, which either draws it or follows every outcome. A new construct is read in `model.py`, gets its
terms in `scope.py`, and acts in `rules.py`.
"""

from reference.distributions import TooLarge
from reference.model import Model
from reference.runs import Invalid, enumerate_loglik, sample_loglik, simulate

__all__ = ["Invalid", "Model", "TooLarge", "enumerate_loglik", "sample_loglik", "simulate"]
