"""What smc and pmmh share: both draw from a fitted mixture, and each draw keeps the estimate that it was given."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from headcount.engine.streams import generator
from headcount.inference.convergence import Diagnosis, diagnose, diagnose_quantities
from headcount.inference.fresh_paths import runs_repeat
from headcount.inference.mixture import Mixture, fit_mixture, refit
from headcount.inference.sampler import Posterior
from headcount.inference.search import DEFENSIVE_SHARE, State, TemperedSampler
from headcount.inference.target import Points


class PseudoMarginal(TemperedSampler[State]):
    def fit_proposal(self, state: State, proposed: tuple[np.ndarray, ...], visited: np.ndarray, key: int) -> Mixture:
        """From tempering's independent proposals and the method's own, and the positions `visited`."""
        rng, proposed = generator(self.settings.seed, "mixture", key), state.tempered.proposed + proposed
        mixture = refit(np.vstack(proposed), visited, rng) if proposed else fit_mixture(visited, rng)
        return mixture.blend(state.tempered.defensive, DEFENSIVE_SHARE) if state.tempered.defensive else mixture

    def diagnose(self, values: np.ndarray, moved: np.ndarray) -> dict[str, Diagnosis]:
        """`moved[chain, draw]` says where a draw is not the one before it again."""
        if self.dimension:
            return diagnose_quantities(self.model, values)
        # Only the hidden paths are sampled, and they move when the chain does.
        moves = np.cumsum(moved, axis=1) + moved.shape[1] * np.arange(len(moved))[:, None]
        return {"the hidden paths": diagnose(generator(0).random(moves.max() + 1)[moves])}

    def posterior(
        self, state: State, draws: Points, outcomes: np.ndarray, warnings: list[str], explanation: str, **account: Any
    ) -> Posterior:
        """`draws` are [chain, draw], `outcomes` are those of the sampling's runs, and the rest is the method's own."""
        choice, (chains, length) = state.choice, draws.loglik.shape
        account |= {
            "loglik_variance": state.pilot_variance, "chains": chains, "draws": length,
            "collapsed_runs": int((outcomes["collapse"] >= 0).sum()), "ess_asked": self.settings.ess,
            "budget": self.budget,
        }  # fmt: skip
        warnings = [*warnings, *self.noise_warnings(state), *self.likelihood.describe_outcomes(choice, outcomes)]
        stats = {"log_likelihood_estimate": draws.loglik, "lp": draws.log_target()}
        repeat = partial(runs_repeat, self.target(state), draws)
        return Posterior(
            draws.values, self.satisfied(state), warnings, self.account(state) | account,
            [f"{explanation} {choice.description}"], stats, state.diagnoses, choice, draws.seeds, seeds_hold=repeat,
        )  # fmt: skip
