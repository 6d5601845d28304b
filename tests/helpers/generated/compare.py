"""Where the engine and the reference interpreter disagree about a model."""

from collections import Counter
from contextlib import suppress
from functools import cache, partial
from itertools import combinations

import numpy as np
import reference

import headcount as hc
from generated.statistics import CONFIRMED, SUSPECT, gap, log_mean, relative_spread, scores
from headcount.engine.simulator import ForwardSimulator, draw_reports
from headcount.engine.streams import run_seeds
from headcount.likelihood.choice import FILTERS, MEAN_FIELD, Filter
from headcount.likelihood.counts import Likelihood
from headcount.process.classes import MAX_COMPARTMENTS

SUBJECTS, WAYS = ("simulations", "likelihood"), ("cohorts", "agents")
UNBIASED = [name for name in FILTERS if name != MEAN_FIELD and "+swap" not in name]
# The reference steps about this many agents in a first sample, in between so many runs.
AGENT_STEPS, RUNS = 150_000, (60, 1000)
# The sample that confirms a suspect is so many times as large.
CONFIRMATION = 12
# A filter's runs at each stage of suspicion, and its particles unless they prove too few.
FILTER_RUNS, PARTICLES = (48, 400, 3000), 32
# Outcomes too rare for the last stage to have met may hold this much of a likelihood.
UNSEEN, EXACT_ROUNDING = 1e-3, 1e-7
MOST_WORLDS, MOST_EXACT_WORK = 30_000, 3e7


class Comparison:
    """`disagreements` says what differs, and `made` counts the comparisons by kind.

    Each of the `subjects` is compiled for each of the `ways`, which takes most of the time.
    """

    def __init__(self, case, subjects=SUBJECTS, ways=WAYS):
        self.case, self.ways, self.rng = case, ways, np.random.default_rng(0)
        self.plain, self.disagreements, self.made = case.reference(), [], Counter()
        self.agents = max(self.plain.sizes.sum(), 1)
        if self.plain.offspring or self.plain.unbounded:
            pilot = reference.simulate(self.plain, case.steps, 8, self.rng)
            self.agents = max(sum(pilot[state] for state in self.plain.states).mean(), 1)
        try:
            self.model = hc.Model(**case.keys)
            if "simulations" in subjects:
                self._compare_simulations()
            if "likelihood" in subjects:
                self._compare_likelihoods()
        except hc.InputError as error:
            self.disagreements.append(f"refused: {error}")

    def _ways(self, last_step):
        """Each with its `per_agent`. Where the engine cannot step distinct agents, cohorts stand in."""
        if self.plain.offspring or len(self.model.reaching(last_step).flowchart) > MAX_COMPARTMENTS:
            return {"cohorts": False}
        return {way: way == "agents" for way in self.ways}

    def _compare_simulations(self):
        steps = self.case.steps
        runs = int(np.clip(AGENT_STEPS / (self.agents * (steps + 1)), *RUNS))
        samplers = {"the reference": partial(reference.simulate, self.plain, steps, rng=self.rng)}
        for way, per_agent in self._ways(steps).items():
            samplers[way] = partial(self._simulate, ForwardSimulator(self.model, steps, per_agent=per_agent))

        @cache
        def sample(way, times):
            parts = [samplers[way](runs) for _ in range(times)]
            return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

        try:
            sample("the reference", 1)
        except reference.Invalid:
            self.made["simulations: an impossible probability is refused"] += 1
            for way in list(samplers)[1:]:
                with suppress(hc.InputError):
                    sample(way, CONFIRMATION)
                    self.disagreements.append(f"simulations: {way} met no impossible probability")
            return
        for first, second in combinations(samplers, 2):
            self.made[f"simulations: {second} against {first}"] += 1
            for name in sorted(sample(first, 1).keys() & sample(second, 1).keys()):
                self._compare_column(name, sample, first, second)

    def _compare_column(self, name, sample, *ways):
        # An observation that uses its own column has a mean only where it has a report.
        reports = self.plain.reports
        at = list(reports.known(name)) if name in reports.only_weights else range(self.case.steps + 1)
        for times, limit in ((1, SUSPECT), (CONFIRMATION, CONFIRMED)):
            columns = [sample(way, times)[name][:, at] for way in ways]
            off = np.flatnonzero(~(np.abs(scores(*columns)) < limit).all(axis=0))
            if not len(off):
                return
        found = [
            f"{column[:, off[0]].mean():.5g} (sd {column[:, off[0]].std():.3g}) by {way}"
            for way, column in zip(ways, columns, strict=True)
        ]
        self.disagreements.append(f"simulations: {name} at step {at[off[0]]} has mean {found[1]}, and {found[0]}")

    def _simulate(self, simulator, runs):
        model = simulator.model
        paths = simulator.run(model.parameters.draw(self.rng, runs), run_seeds(self.rng, runs))
        columns = dict(zip(model.states, np.moveaxis(paths.counts.sum(axis=2), -1, 0), strict=True))
        columns |= {item.name: draw_reports(paths, item, self.rng) for item in model.observations}
        for name, expr in model.by_step.items():
            # An average over agents is slow, and cannot be read from the paths of their classes.
            if not self.plain.differs_among_agents(name):
                columns[name] = paths.by_step(expr)
            elif not simulator.layout.per_agent:
                columns[name] = paths.take(slice(RUNS[0])).by_step(expr)
        return columns

    def _compare_likelihoods(self):
        plain = self.case.reference(at_values=True)
        try:
            exact = np.array([reference.enumerate_loglik(plain, MOST_WORLDS)])
            estimators = {"enumeration": lambda stage, particles: exact}
        except reference.TooLarge:
            estimators = {"the reference's sample": partial(self._sample, plain)}
        (truth,) = estimators
        for way, per_agent in self._ways(plain.reports.last_step).items():
            likelihood = Likelihood(self.model, per_agent)
            for name in UNBIASED:
                if self._suits(likelihood, name) and not (name == "exact" and per_agent):
                    estimators[f"{name} by {way}"] = partial(self._estimate, likelihood, name)
        estimators = {name: cache(estimator) for name, estimator in estimators.items()}
        pairs = [(truth, name) for name in estimators if name != truth]
        if {"bootstrap by cohorts", "bootstrap by agents"} <= estimators.keys():
            pairs.append(("bootstrap by cohorts", "bootstrap by agents"))
        for first, second in pairs:
            try:
                found = _confirmed_gap(estimators[second], estimators[first])
            except hc.InputError as error:
                # Stays that turn out long can take a model past that filter's limits.
                if "the exact filter does not suit" in str(error):
                    continue
                raise
            self.made[f"likelihood: {second} against {first}"] += 1
            if found:
                self.disagreements.append(f"likelihood: {found[0]} from {second}, and {found[1]} from {first}")

    def _suits(self, likelihood, name):
        try:
            likelihood.require(Filter(name, PARTICLES))
        except hc.InputError:
            if name == "bootstrap":
                raise
            return False
        return name != "exact" or likelihood.work(Filter(name, 1), 0)[0] < MOST_EXACT_WORK

    def _estimate(self, likelihood, name, stage, particles):
        runs, parameters = 1 if name == "exact" else _runs(stage, particles), self.model.parameters
        values = parameters.blank(runs)
        for parameter, value in self.case.values.items():
            values[:, parameters.index[parameter]] = value
        return likelihood.estimate(Filter(name, particles), values, run_seeds(self.rng, runs)).loglik

    def _sample(self, plain, stage, particles):
        runs = _runs(stage, particles) if self.agents < 50 else max(_runs(stage, particles) // 8, 16)
        at_once = max(int(1e6 / (particles * self.agents)), 1)
        parts = [min(at_once, runs - done) for done in range(0, runs, at_once)]
        return np.concatenate([reference.sample_loglik(plain, particles, part, self.rng) for part in parts])


def _runs(stage, particles):
    return max(FILTER_RUNS[stage] * PARTICLES // particles, FILTER_RUNS[0])


def _confirmed_gap(*estimators):
    """What two estimators of a likelihood give, if they still differ at the last stage.

    The mean of skewed estimates is usually too low, with too small an error. So one that is noisy gets more particles,
    and the others keep theirs, since more would hide a bias that comes from having few.
    """
    particles = [PARTICLES] * len(estimators)
    for stage, limit in enumerate((3.0, SUSPECT, CONFIRMED)):
        logs = [estimate(stage, count) for estimate, count in zip(estimators, particles, strict=True)]
        if gap(*logs, UNSEEN if max(map(len, logs)) > 1 else EXACT_ROUNDING) < limit:
            return None
        particles = [
            count * (8 if relative_spread(each) > 1 else 1) for count, each in zip(particles, logs, strict=True)
        ]
    return [f"{log_mean(each):.5f} +/- {relative_spread(each) / len(each) ** 0.5:.2g}" for each in logs]
