"""Run a design, fit an emulator to it, and sample the posterior under that emulator.

With several waves, each lays its runs where the emulator before it found the posterior, and the next is fitted there
alone. Its errors are then those that matter, and not those of the whole prior. The waves are as in history
matching. `likelihood.py` and `surrogate.py` have the equations.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from headcount.arguments import one_of
from headcount.engine.progress import Progress
from headcount.engine.streams import generator
from headcount.errors import InputError, RunError
from headcount.inference.approximate import refuse_filters
from headcount.inference.convergence import Diagnosis, all_satisfy, convergence_warnings, diagnose_quantities, least_ess
from headcount.inference.degeneracy import longest_stay
from headcount.inference.emulator import checks
from headcount.inference.emulator.chains import Chains, Draws
from headcount.inference.emulator.curves import Curves, run_each
from headcount.inference.emulator.design import (
    MOST_GRID_INPUTS,
    RUNS_CHECKED,
    Design,
    Region,
    choose_box,
    design_group,
    fill_box,
    report_labels,
    reuse_design,
)
from headcount.inference.emulator.likelihood import Emulated
from headcount.inference.emulator.surrogate import HeldOut, Surrogate
from headcount.inference.mixture import Mixture, fit_mixture
from headcount.inference.sampler import TASKS_PER_STEP, Posterior, Problem, Sampler, Settings
from headcount.inference.target import Points
from headcount.inference.tempering import Tempering
from headcount.likelihood.choice import Filter
from headcount.likelihood.simulated.failures import Failures
from headcount.likelihood.simulated.sources import Runs, source_for
from headcount.parallel.executor import Executor, Serial

NAMES = {"analogue": "analogue emulator", "gp": "Gaussian-process emulator"}
# The analogue's 600 runs are those of Hooten, Wikle and Schwob (2020). The other constants are judgements: more runs
# and waves lower the emulator's error, and cost simulations and, for a Gaussian process, time cubic in the runs.
USUAL_RUNS, USUAL_WAVES = {"analogue": 600, "gp": 300}, 3
FEWEST_RUNS, MOST_RUNS, MOST_RUNS_PER_TASK, HELD_OUT_EVERY = 25, 6000, 16, 5
# An emulator is cheap to sample, so these are generous. They change only the Monte Carlo error.
PARAMETER_PARTICLES, WARM_UP, DRAWS_PER_STEP, STEPS_PER_DRAW = 1000, 100, 250, 50
# A later wave is this much wider than the posterior found, and its region leaves out this share of its far runs.
# Wider is safer from an earlier wave's error, and fits the posterior's own neighbourhood less closely.
WAVE_WIDENING, WAVE_TAIL = 0.6, 0.02
APPROXIMATION = (
    "This posterior is approximate. The {name}, fitted to {runs:,} runs, stands in for the simulator. Its errors are "
    "taken to be normal, and alike over all the parameter values of those runs, so the posterior is too wide where the "
    "simulator varies less than that, and may be off centre. On held-out runs, {scores}."
)


@dataclass(frozen=True)
class EmulatorState:
    design: Design
    region: Region
    failures: Failures = field(default_factory=Failures)
    reused: int = 0
    # From the last wave on.
    surrogate: Surrogate | None = None
    held_out: HeldOut | None = None
    mixture: Mixture | None = None
    current: np.ndarray | None = None
    draws: Draws | None = None
    diagnoses: dict[str, Diagnosis] = field(default_factory=dict)


class Emulator(Sampler[EmulatorState]):
    state_type = EmulatorState
    defaults = {"emulator": "analogue", "design": "auto", "runs": 0, "waves": 0, "bounds": None, "reuse": None}  # noqa: RUF012

    def __init__(self, problem: Problem, settings: Settings, executor: Executor, progress: Progress) -> None:
        super().__init__(problem, settings, executor, progress)
        refuse_filters(settings, "emulator")
        one_of("emulator", self.options["emulator"], list(NAMES))
        one_of("design", self.options["design"], ("auto", "grid", "sobol"))
        if self.options["reuse"] is not None and self.options["bounds"] is not None:
            raise InputError("a design that is reused keeps its bounds. Leave out one of the two options.")
        self.kind, self.curves = self.options["emulator"], Curves(source_for(self.model))
        as_in_the_paper = self.kind == "analogue" and len(self.curves.inputs) <= MOST_GRID_INPUTS
        self.fit, self.waves = _fitter(self.kind), self.options["waves"] or (1 if as_in_the_paper else USUAL_WAVES)
        self.runs = self.options["runs"] or USUAL_RUNS[self.kind]
        self.band_runs = self.curves.source.band_runs(settings.budget or 10**9)
        if settings.budget:
            self.runs = min(self.runs, (settings.budget - self.band_runs - RUNS_CHECKED) // self.waves)
        if self.waves < 1 or self.runs < FEWEST_RUNS or self.runs * self.waves > MOST_RUNS:
            raise InputError(
                f"an emulator needs at least {FEWEST_RUNS} runs in each wave, and at most {MOST_RUNS:,} in all, not "
                f"{self.waves} x {self.runs:,}. Change the options runs and waves, or --budget."
            )

    def start(self) -> EmulatorState:
        curves, rng = self.curves, generator(self.settings.seed, "design")
        if self.options["reuse"] is not None:
            design, box = reuse_design(curves, self.options["reuse"], self.executor)
            lost = dict.fromkeys(np.flatnonzero(~design.worked).tolist(), "it failed in the earlier fit")
            failures = Failures.among(curves.values(design.coordinates), design.seeds, lost)
            return EmulatorState(design, Region(box), failures, reused=len(design.seeds))
        box = choose_box(curves, self.options["bounds"])
        coordinates, seeds = fill_box(box, self.runs, self.options["design"], rng), curves.source.seeds(rng, self.runs)
        design = Design(coordinates, seeds, np.ones(self.runs, np.int64), np.zeros((0, len(curves.observed))))
        return EmulatorState(design, Region(box))

    def step(self, state: EmulatorState) -> EmulatorState:
        if len(state.design.outputs) < len(state.design.seeds):
            return self._simulate(state)
        return self._emulate(state) if state.surrogate is None else self._sample(state)

    def finished(self, state: EmulatorState) -> bool:
        if state.draws is None:
            return False
        return self._satisfied(state) or state.draws.accepted.size >= STEPS_PER_DRAW * max(self.settings.ess, 400)

    def _satisfied(self, state: EmulatorState) -> bool:
        return all_satisfy(state.diagnoses, self.settings.ess)

    def _simulate(self, state: EmulatorState) -> EmulatorState:
        design, size = state.design, min(self.curves.source.runs_per_task, MOST_RUNS_PER_TASK)
        done = len(design.outputs)
        self.progress("Running the design", done / len(design.seeds), f"wave {design.waves[-1]} of {self.waves}")
        starts = range(done, len(design.seeds), size)[:TASKS_PER_STEP]
        tasks = [(design.coordinates[at : at + size], design.seeds[at : at + size]) for at in starts]
        runs = Runs.join(self.executor.map(run_each, self.curves, tasks))
        design = replace(design, outputs=np.vstack([design.outputs, runs.outputs]))
        return replace(state, design=design, failures=state.failures + runs.failures)

    def _emulate(self, state: EmulatorState) -> EmulatorState:
        design, wave = state.design, int(state.design.waves[-1])
        self.progress("Fitting the emulator", (wave - 1) / self.waves, f"wave {wave} of {self.waves}")
        state.failures.require_some_success(self.model)
        usable = state.region.holds(design.coordinates) & design.worked
        if usable.sum() < FEWEST_RUNS // 2:
            causes = state.failures.warnings(self.model.parameters)
            raise RunError(" ".join(["too few runs to fit an emulator.", *causes]))
        inputs, outputs = design.coordinates[usable], self.curves.scaled(design.outputs[usable])
        surrogate, rng = self.fit(self.curves, inputs, outputs), generator(self.settings.seed, "wave", wave)
        points = self._find_posterior(Emulated(self.curves, surrogate, design, state.region), rng)
        if wave < self.waves:
            return self._next_wave(state, self.curves.coordinates(points.values), rng)
        held = np.arange(len(inputs)) % HELD_OUT_EVERY == 0
        partial = self.fit(self.curves, inputs[~held], outputs[~held])
        return replace(
            state, surrogate=surrogate, mixture=fit_mixture(points.position, rng),
            held_out=HeldOut(inputs[held], outputs[held], partial.mean(inputs[held]), partial.sd),
            current=points.values[rng.integers(len(points), size=self.settings.chains)],
        )  # fmt: skip

    def _find_posterior(self, likelihood: Emulated, rng: np.random.Generator) -> Points:
        """By tempering from the prior, or from about the latest wave where the prior would seldom find that."""
        parameters, reference, seed = self.model.parameters, None, int(rng.integers(2**31))
        if likelihood.region.mixture is not None:
            runs = self.curves.values(likelihood.surrogate.inputs)
            runs = np.where(np.isnan(runs), parameters.draw(rng, len(runs)), runs)
            reference = fit_mixture(parameters.unconstrain(runs), rng)
        tempering = Tempering(likelihood, seed, Serial())
        tempered = tempering.to_posterior(Filter("exact", 1), PARAMETER_PARTICLES, reference)
        for _ in range(3):  # to part the copies that the last resampling made
            tempered = tempering.move(tempered, rng)
        return tempered.points

    def _next_wave(self, state: EmulatorState, found: np.ndarray, rng: np.random.Generator) -> EmulatorState:
        mixture, box = fit_mixture(found, rng), Region(state.region.box)
        # In many dimensions less, or nearly all of the wave would lie far from the posterior.
        centre, scale = mixture.weights @ mixture.locations, 1 + WAVE_WIDENING * min(2 / found.shape[1] ** 0.5, 1)
        mixture = Mixture(mixture.weights, centre + scale * (mixture.locations - centre), scale * mixture.cholesky)
        candidates = found[:0]
        while len(candidates) < self.runs / (1 - WAVE_TAIL):
            drawn = mixture.draw(rng, 4 * self.runs)
            candidates = np.vstack([candidates, drawn[box.holds(drawn)]])
        region = Region(box.box, mixture, float(np.quantile(mixture.log_density(candidates), WAVE_TAIL)))
        chosen = candidates[region.holds(candidates)][: self.runs]
        design = state.design.extended(chosen, self.curves.source.seeds(rng, len(chosen)))
        return replace(state, design=design, region=region)

    def _sample(self, state: EmulatorState) -> EmulatorState:
        assert state.surrogate is not None and state.mixture is not None and state.current is not None
        done = state.draws.accepted.shape[1] if state.draws else 0
        likelihood = Emulated(self.curves, state.surrogate, state.design, state.region)
        chains = Chains(likelihood, state.mixture, generator(self.settings.seed, "chains", done))
        more = chains.run(state.current if done else chains.run(state.current, WARM_UP).values[:, -1], DRAWS_PER_STEP)
        draws = Draws.join([state.draws, more], axis=1) if state.draws else more
        diagnoses = diagnose_quantities(self.model, draws.values)
        self.report_sampling("", least_ess(diagnoses))
        return replace(state, draws=draws, current=draws.values[:, -1], diagnoses=diagnoses)

    def result(self, state: EmulatorState) -> Posterior:
        assert state.surrogate is not None and state.held_out is not None and state.draws is not None
        curves, draws, surrogate, parameters = self.curves, state.draws, state.surrogate, self.model.parameters
        pooled, (chains, length) = np.concatenate(draws.values), draws.accepted.shape
        figures = checks.held_out_figures(curves, state.held_out, pooled)
        scores = "; ".join(
            f"its error in {name} is {own['rmse']:.3g} and its 95% intervals cover {own['coverage']:.0%}"
            for name, own in list(figures.items())[:4]
        )
        approximation = APPROXIMATION.format(name=NAMES[self.kind], runs=len(surrogate.inputs), scores=scores)
        warnings = [
            approximation,
            *convergence_warnings(state.diagnoses, self.settings.ess),
            *state.failures.warnings(parameters),
            *checks.coverage_warnings(figures),
            *checks.edge_warnings(curves, state.region, pooled),
            *checks.misfit_warnings(Emulated(curves, surrogate, state.design, state.region), pooled),
        ]
        account = {
            "emulator": self.kind, "waves": self.waves, "simulations": len(state.design.seeds) - state.reused,
            "reused": state.reused, "band_runs": self.band_runs, "held_out": figures,
            "ranges": dict(zip(curves.inputs, surrogate.ranges.tolist(), strict=True)), "chains": chains,
            "draws": length, "acceptance": float(draws.accepted.mean()), "longest_stay": longest_stay(draws.accepted),
            "ess_asked": self.settings.ess,
        }  # fmt: skip
        explanation = (
            f"The design had {len(state.design.seeds):,} runs. Under the {NAMES[self.kind]}, {chains} chains of "
            f"{length:,} draws moved at {account['acceptance']:.0%} of their steps."
        )
        latent = {"curve": (("chain", "draw", "report"), curves.unscaled(draws.curves))} if curves.noise else {}
        groups = design_group(curves, state.design, state.region.box) | checks.held_out_group(curves, state.held_out)
        groups["latent"] = xr.Dataset(latent, {"chain": range(chains), "draw": range(length), **report_labels(curves)})
        return Posterior(
            draws.values, self._satisfied(state), warnings, account, [explanation], {"accepted": draws.accepted},
            state.diagnoses, summary={"approximation": approximation} | state.failures.summary(parameters),
            groups=groups,
        )  # fmt: skip


def _fitter(kind: str) -> Callable[[Curves, np.ndarray, np.ndarray], Surrogate]:
    if kind == "gp":
        from headcount.inference.emulator.gaussian import fit_gaussian

        return fit_gaussian
    from headcount.inference.emulator.analogue import fit_analogue

    return fit_analogue
