"""How far a set of chains can be trusted (Vehtari and others, 2021), by ArviZ. Draws are [chain, draw].

    R-hat = sqrt(pooled variance / variance within chains),    ESS = draws / (1 + 2 sum of autocorrelations)

Both are of split chains and rank-normalised draws. The tail ESS is that of the 5% and 95% quantiles.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from headcount.model.fittable import Fittable
from headcount.phrases import listed

# The paper's limit.
R_HAT_LIMIT = 1.01
# ArviZ needs four draws in each half of a chain.
FEWEST_DRAWS = 8


@dataclass(frozen=True)
class Diagnosis:
    """Of one quantity. NaN where there is nothing to judge, as for a constant."""

    ess_bulk: float
    ess_tail: float
    r_hat: float
    mcse_mean: float

    def satisfies(self, ess: float) -> bool:
        """A quarter for the tails is a judgement: more would steady the intervals' ends, and lengthen fits."""
        return self.ess_bulk >= ess and not self.ess_tail < ess / 4 and not self.r_hat > R_HAT_LIMIT


def diagnose(draws: np.ndarray) -> Diagnosis:
    """`draws` is [chain, draw]."""
    from arviz_stats.base import array_stats  # slow to import, and only a fit needs it

    if draws.shape[1] < FEWEST_DRAWS or not varies(draws):
        return Diagnosis(math.nan, math.nan, math.nan, math.nan)
    with np.errstate(all="ignore"):
        # With one chain, its two halves stand in for two.
        split = draws if len(draws) > 1 else draws[:, draws.shape[1] % 2 :].reshape(2, -1)
        return Diagnosis(
            float(array_stats.ess(draws, method="bulk")),
            float(array_stats.ess(draws, method="tail", prob=(0.05, 0.95))),
            float(array_stats.rhat(split)),
            float(array_stats.mcse(draws, method="mean")),
        )


def monitored(model: Fittable, values: np.ndarray) -> dict[str, np.ndarray]:
    """The quantities that must converge: the free parameters, and each derived one that varies."""
    free = model.parameters.free
    return {name: draws for name, draws in model.quantities(values).items() if name in free or varies(draws)}


def diagnose_quantities(model: Fittable, values: np.ndarray) -> dict[str, Diagnosis]:
    """`values` is [chain, draw, parameter]."""
    return {name: diagnose(draws) for name, draws in monitored(model, values).items()}


def varies(draws: np.ndarray) -> bool:
    return bool(np.isfinite(draws).all() and np.ptp(draws) > 0)


def convergence_warnings(diagnoses: Mapping[str, Diagnosis], ess: float) -> list[str]:
    warnings = []
    apart = {name: item.r_hat for name, item in diagnoses.items() if item.r_hat > R_HAT_LIMIT}
    if apart:
        worst = max(apart, key=apart.__getitem__)
        warnings.append(
            f"The chains disagree about {listed(apart)}: R-hat is {apart[worst]:.3f} for {worst}, and should be at "
            f"most {R_HAT_LIMIT}."
        )
    short = {name: np.nan_to_num(item.ess_bulk) for name, item in diagnoses.items() if not item.ess_bulk >= ess}
    if short:
        worst = min(short, key=short.__getitem__)
        warnings.append(
            f"There are too few effective draws of {listed(short)}: {short[worst]:,.0f} for {worst}, of the "
            f"{ess:,.0f} asked for."
        )
    thin = [name for name, item in diagnoses.items() if item.ess_tail < ess / 4 and name not in short]
    if thin:
        warnings.append(f"The tails of {listed(thin)} were seldom visited, so the ends of the intervals are uncertain.")
    return warnings


def least_ess(diagnoses: Mapping[str, Diagnosis]) -> float:
    return min((np.nan_to_num(item.ess_bulk) for item in diagnoses.values()), default=0.0)


def all_satisfy(diagnoses: Mapping[str, Diagnosis], ess: float) -> bool:
    return all(item.satisfies(ess) for item in diagnoses.values())
