"""What a maximum says: estimates, standard errors and intervals, and how far each can be trusted.

With the observed information I, of [free parameter, free parameter], a quantity g has by the delta method

    se(g) = |R' grad g|,    R R' = I^-1 over the directions in which I is not flat and no parameter is at a boundary

It has none if g changes along a flat direction. For k directions that are not flat and an effective sample size n,

    AIC = 2 k - 2 log L  (Akaike, 1974),    AICc = AIC + 2 k (k + 1) / (n - k - 1)  (Hurvich and Tsai, 1989)
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from headcount.inference.mle.objective import Maximum, Objective
from headcount.inference.mle.profiles import REPEATS, Z_95, HalfProfile, interval_end
from headcount.phrases import listed

# By whether the likelihood is exact: a direction is flat if its information is less than this, against its parameters'
# own. Judgements: lower, the error of the derivatives passes for information, and higher, a close ridge for flat.
FLAT = {True: 1e-5, False: 1e-3}
# Another maximum matters if it is within this of the highest, with a valley this deep between them. These decide only
# what is said.
RIVAL_GAP, VALLEY = 3.0, 0.5


class Estimates:
    def __init__(
        self, objective: Objective, best: Maximum, at_boundary: np.ndarray, profiles: Sequence[HalfProfile]
    ) -> None:
        self.objective, self.best, self.at_boundary = objective, best, at_boundary
        self.free, information, least = objective.free, best.optimum.information, FLAT[objective.choice.noiseless]
        own = np.maximum(np.diag(information), least * 100 / np.linalg.norm(best.optimum.root, axis=1) ** 2)
        units = np.diag(1 / np.sqrt(own))[:, ~at_boundary]
        sizes, axes = np.linalg.eigh(units.T @ information @ units)
        curved = sizes > least
        # Both are [parameter, direction].
        self.root, self.flat = units @ axes[:, curved] / np.sqrt(sizes[curved]), units @ axes[:, ~curved]
        self.figures, self.open_ended = self._figures(profiles)

    def _gradient_norms(self, directions: np.ndarray) -> dict[str, float]:
        ahead, behind = (self.objective.quantities(self.best.position + step * directions.T) for step in (1e-4, -1e-4))
        return {name: float(np.linalg.norm(ahead[name] - behind[name])) / 2e-4 for name in ahead}

    def _figures(self, profiles: Sequence[HalfProfile]) -> tuple[dict[str, Any], list[str]]:
        """Each quantity's row, and those whose intervals the data leave open at some end."""
        objective, free, position, at = self.objective, self.free, self.best.position, self.objective.quantities
        errors, along_flat = self._gradient_norms(self.root), self._gradient_norms(self.flat)
        spread = Z_95 * np.linalg.norm(self.root, axis=1)
        wald = at(np.clip(position + np.array([[-1], [1]]) * spread, *objective.bounds))
        limits, figures, open_ended = at(np.array(objective.bounds)), {}, list[str]()
        for name, (estimate,) in at(position[None]).items():
            error = errors[name] if along_flat[name] < 0.01 * errors[name] else math.nan
            ends = list(wald[name] + 0 * error) if name in free else [estimate - Z_95 * error, estimate + Z_95 * error]
            for half in profiles:
                if half.name == name and len(half.targets) > 1:
                    which, end = int(half.direction > 0), interval_end(objective, half)
                    open_ended += [name] * (end is None and half.done and name not in open_ended)
                    furthest = limits[name][which] if name in free else at(half.positions[-1][None])[name][0]
                    unreached = round(furthest, 9) if half.stalled or (name in free and half.done) else math.nan
                    ends[which] = unreached if end is None else end
            figures[name] = {"estimate": float(estimate), "se": error, "lower": float(ends[0]), "upper": float(ends[1])}
        return figures, open_ended

    def summary(self) -> dict[str, Any]:
        """For summary.json. Akaike's criterion counts only the parameters that the data can tell apart."""
        best, count, size = self.best, len(self.free) - self.flat.shape[1], self.objective.model.data.sample_size
        criteria = {"estimable_parameters": count, "aic": 2 * count - 2 * best.loglik}
        if size is not None and size > count + 1:
            criteria["aicc"] = criteria["aic"] + 2 * count * (count + 1) / (size - count - 1)
        return {
            "parameters": {name: self.figures[name] for name in self.free},
            "derived": {name: row for name, row in self.figures.items() if name not in self.free},
            "loglik": best.loglik,
            "loglik_se": math.nan if best.noisy else best.error,
            **criteria,
        }

    def warnings(self) -> list[str]:
        edge, warnings = [name for name, lies in zip(self.free, self.at_boundary, strict=True) if lies], []
        flat = [name for name in self.free if math.isnan(self.figures[name]["se"]) and name not in edge]
        loose = [name for name in self.open_ended if name in self.free and name not in (*edge, *flat)]
        if edge:
            warnings.append(
                f"For {listed(edge)} the likelihood is highest at the end of the range that the prior allows, where a "
                "standard error means nothing. Go by the interval."
            )
        if flat:
            how = "are known only in combination, if at all" if len(flat) > 1 else "cannot be estimated"
            warnings.append(
                f"{listed(flat)} {how}: the likelihood is flat there, so other values fit as well as those shown. "
                "Fix a parameter with --set, or report a combination under [derived]."
            )
        if loose:
            warnings.append(
                f"The data put no bound on {listed(loose)} on one side or both: the interval runs to the range's end."
            )
        return warnings


def mode_warnings(objective: Objective, best: Maximum, maxima: Sequence[Maximum]) -> list[str]:
    for other in maxima:
        near, between = other.loglik > best.loglik - RIVAL_GAP, (best.position + other.position) / 2
        if near and objective.precise(between, REPEATS)[0] < min(other.loglik, best.loglik) - VALLEY:
            found = objective.quantities(other.position[None])
            place = ", ".join(f"{name} = {found[name][0]:.3g}" for name in objective.free[:8])
            return [
                f"The likelihood may have several modes: a separate climb ended nearly as high ({other.loglik:.2f}) "
                f"at {place}, with lower ground between. The intervals describe the highest alone. Fit a posterior to "
                "weigh them."
            ]
    return []
