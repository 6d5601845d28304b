"""Sequential Monte Carlo ABC (Beaumont and others, 2009), with a tolerance that adapts and a budget that is kept.

Round r draws n_r positions from a mixture q_r fitted to the runs accepted so far. The runs of all rounds stay in play,
with the deterministic mixture weights of Cornuet and others (2012):

    w(z) = p(z) 1[distance(summaries, observed) <= tolerance] / sum over r of n_r q_r(z)

The tolerance is then the least that leaves enough effective draws. Positions are [run, free parameter], and summaries
[run, summary]. The constants are judgements. Those that set the runs trade time against the tolerance that is reached.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from headcount.arguments import one_of
from headcount.engine.progress import Progress
from headcount.engine.streams import generator
from headcount.inference.abc.distance import DISTANCES, learn_distance, widening
from headcount.inference.approximate import refuse_filters, summaries_group
from headcount.inference.arrays import Arrays
from headcount.inference.convergence import FEWEST_DRAWS, Diagnosis, diagnose_quantities
from headcount.inference.mixture import Mixture, fit_mixture
from headcount.inference.sampler import TASKS_PER_STEP, Posterior, Problem, Sampler, Settings
from headcount.inference.weights import effective_size, relative
from headcount.likelihood.particle.resampling import resample
from headcount.likelihood.simulated.failures import Failures
from headcount.likelihood.simulated.sources import source_for
from headcount.likelihood.simulated.summaries import OPTIONS, Summaries
from headcount.parallel.executor import Executor
from headcount.phrases import listed

# The default budget, in runs for each effective draw asked for.
RUNS_PER_DRAW = {"counts": 500, "simulator": 25}
# More rounds aim better, and leave fewer runs from which to learn each proposal.
ROUNDS, SMALLEST_ROUND, LARGEST_ROUND = 20, 100, 50_000
# The prior's share bounds the weights, and a proposal a little too wide costs less than one too narrow.
PRIOR_SHARE, PROPOSAL_SCALE = 0.05, 1.2
# The runs kept, for each effective draw; and the most of a budget that is ever accepted.
KEPT_PER_DRAW, MOST_ACCEPTED = 25, 0.25
# The margin allows for resampling's own noise. A fit whose intervals are widened beyond the limit has not converged.
ESS_MARGIN, DRAWS_PER_EFFECTIVE, WIDENING_LIMIT = 1.25, 4, 1.5
# Enough that some of them are outbreaks, even under a vague prior.
PROBE_RUNS = 64
APPROXIMATION = (
    "This posterior is approximate. ABC sees only {count} summaries of the data, so it is too wide where they lose "
    "information. {tolerance}"
)


@dataclass(frozen=True)
class Pool(Arrays):
    """Runs that succeeded. `log_mixture` is the log of the sum over rounds of draws made times proposal density."""

    position: np.ndarray
    seeds: np.ndarray
    summaries: np.ndarray
    log_prior: np.ndarray
    log_mixture: np.ndarray

    @property
    def log_weights(self) -> np.ndarray:
        return self.log_prior - self.log_mixture


@dataclass(frozen=True)
class Round:
    """`size` draws, a share of them from the prior and the rest from `proposal`. The first has only the prior."""

    size: int
    proposal: Mixture | None
    accepted: int = 0

    def log_mixture(self, position: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
        if self.proposal is None or not len(position):
            return math.log(self.size) + log_prior
        shares = math.log(PRIOR_SHARE) + log_prior, math.log1p(-PRIOR_SHARE) + self.proposal.log_density(position)
        return math.log(self.size) + np.logaddexp(*shares)


@dataclass(frozen=True)
class AbcState:
    # Nearest first, with their distances.
    pool: Pool
    distances: np.ndarray
    rounds: tuple[Round, ...]
    failures: Failures
    # The round under way, how many of its draws are made, and their runs.
    current: Round | None = None
    done: int = 0
    fresh: Pool | None = None
    # The reports of a few runs from the prior, by the engine that made the first round.
    probe: np.ndarray | None = None

    @property
    def drawn(self) -> int:
        return sum(item.size for item in self.rounds) + self.done


class Abc(Sampler[AbcState]):
    state_type, defaults = AbcState, OPTIONS | {"distance": DISTANCES[0]}

    def __init__(self, problem: Problem, settings: Settings, executor: Executor, progress: Progress) -> None:
        super().__init__(problem, settings, executor, progress)
        refuse_filters(settings, "abc")
        one_of("distance", self.options["distance"], DISTANCES)
        self.source = source_for(self.model)
        self.summaries = Summaries(self.source, self.options)
        self.budget = settings.budget or RUNS_PER_DRAW[self.model.kind] * max(settings.ess, 100)
        self.band_runs = self.source.band_runs(self.budget)
        self.allowed = self.budget - self.band_runs
        self.wanted = min(ESS_MARGIN * settings.ess, MOST_ACCEPTED * self.allowed)

    def start(self) -> AbcState:
        none = np.zeros(0)
        position, summaries = np.zeros((0, self.dimension)), np.zeros((0, len(self.summaries)))
        pool = Pool(position, none.astype(np.uint64), summaries, none, none)
        return AbcState(pool, none, (), Failures(), probe=self._probe() if self.model.kind == "counts" else None)

    def finished(self, state: AbcState) -> bool:
        if state.current is not None or not state.rounds:
            return False
        exact = effective_size(state.pool.log_weights[state.distances == 0]) >= ESS_MARGIN * self.settings.ess
        return exact or state.drawn >= self.allowed

    def step(self, state: AbcState) -> AbcState:
        state = state if state.current else replace(state, current=self._plan(state), fresh=state.pool.take(slice(0)))
        assert state.current is not None and state.fresh is not None
        size = min(state.current.size - state.done, TASKS_PER_STEP * self.source.runs_per_task)
        pool, failures = self._simulate(state.current, size, state.drawn)
        fresh = Pool.join([state.fresh, pool])
        state = replace(state, fresh=fresh, failures=state.failures + failures, done=state.done + size)
        self.progress("Simulating", state.drawn / self.allowed, f"{state.failures.runs:,} runs")
        return self._end_round(state) if state.current and state.done == state.current.size else state

    def _plan(self, state: AbcState) -> Round:
        usual, left = int(np.clip(self.allowed // ROUNDS, SMALLEST_ROUND, LARGEST_ROUND)), self.allowed - state.drawn
        size = left if left < 1.5 * usual else usual
        accepted = state.pool.take(slice(state.rounds[-1].accepted if state.rounds else 0))
        if effective_size(accepted.log_weights) < self.dimension + 2:
            return Round(size, None)
        rng = generator(self.settings.seed, "proposal", len(state.rounds))
        mixture = fit_mixture(accepted.position, rng, relative(accepted.log_weights))
        return Round(size, replace(mixture, cholesky=PROPOSAL_SCALE * mixture.cholesky))

    def _simulate(self, current: Round, size: int, key: int) -> tuple[Pool, Failures]:
        parameters, rng = self.model.parameters, generator(self.settings.seed, "abc", key)
        position = parameters.unconstrain(parameters.draw(rng, size))
        if current.proposal is not None:
            position = np.where(rng.random((size, 1)) < PRIOR_SHARE, position, current.proposal.draw(rng, size))
        values, log_prior = parameters.constrain(position)
        possible = np.isfinite(log_prior)
        seeds = self.source.seeds(rng, int(possible.sum()))
        runs = self.summaries.run_many(values[possible], seeds, self.executor)
        pool = Pool(position[possible], seeds, runs.outputs, log_prior[possible], np.full(len(seeds), -np.inf))
        return pool.take(runs.succeeded), runs.failures

    def _end_round(self, state: AbcState) -> AbcState:
        assert state.current is not None and state.fresh is not None
        state.failures.require_some_success(self.model)
        old, fresh, current = state.pool, state.fresh, state.current
        old = replace(old, log_mixture=np.logaddexp(old.log_mixture, current.log_mixture(old.position, old.log_prior)))
        logs = [item.log_mixture(fresh.position, fresh.log_prior) for item in (*state.rounds, current)]
        pool = Pool.join([old, replace(fresh, log_mixture=np.logaddexp.reduce(logs))])
        # The distance is learnt where the search now stands: on the latest round, topped up with the nearest runs.
        short = max(20 * len(self.summaries) - len(fresh.seeds), 0)
        local = Pool.join([fresh, old.take(slice(short))])
        matrix = learn_distance(local.position, local.summaries, self.summaries.units, self.options["distance"])
        gaps = pool.summaries - self.summaries.observed
        # A summary that never varies has no scale, but a run that misses it is still not exact.
        distances = np.linalg.norm(gaps @ matrix, axis=1) + 1e-12 * gaps.any(axis=1)
        order = np.argsort(distances, kind="stable")[: int(KEPT_PER_DRAW * max(self.wanted, 100))]
        pool, distances = pool.take(order), distances[order]
        least = max(min(self.wanted, current.size / 10), min(10 * (self.dimension + 2), current.size / 3))
        accepted = _enough(pool, distances, max(least, self.wanted * state.drawn / self.allowed))
        rounds = (*state.rounds, replace(current, accepted=accepted))
        return AbcState(pool, distances, rounds, state.failures, probe=state.probe)

    def result(self, state: AbcState) -> Posterior:
        settings, parameters = self.settings, self.model.parameters
        count = _enough(state.pool, state.distances, self.wanted)
        accepted, tolerance = state.pool.take(slice(count)), float(state.distances[count - 1])
        effective, rng = effective_size(accepted.log_weights), generator(settings.seed, "resampling")
        accepted, length = accepted.take(rng.permutation(count)), DRAWS_PER_EFFECTIVE * effective / settings.chains
        rows = resample(relative(accepted.log_weights), settings.chains * max(math.ceil(length), FEWEST_DRAWS), rng)
        rows, in_order = rng.permutation(rows).reshape(settings.chains, -1), rows.reshape(settings.chains, -1)
        distinct = parameters.constrain(accepted.position)[0]
        values, diagnoses = distinct[rows], self._diagnose(distinct[rows], distinct[in_order], effective)
        factors = widening(accepted.position, accepted.summaries, relative(accepted.log_weights))
        widened = dict(zip(parameters.free, factors.tolist(), strict=True))
        unmet = self._shortfalls(effective, widened)
        approximation = APPROXIMATION.format(count=len(self.summaries), tolerance=_describe(tolerance, widened))
        account = {
            "simulations": state.failures.runs, "band_runs": self.band_runs, "budget": self.budget,
            "rounds": len(state.rounds), "summaries": len(self.summaries), "tolerance": tolerance, "accepted": count,
            "weights_ess": effective, "widening": widened, "chains": settings.chains, "draws": values.shape[1],
            "ess_asked": settings.ess,
        }  # fmt: skip
        explanation = (
            f"ABC ran {state.failures.runs:,} simulations in {len(state.rounds)} rounds, each aimed by those before, "
            f"and accepted the {count:,} nearest to the data."
        )
        warnings = [*unmet, *state.failures.warnings(parameters), *self.summaries.misfit_warnings(accepted.summaries)]
        return Posterior(
            values, not unmet, [approximation, *warnings], account, [explanation], diagnoses=diagnoses,
            seeds=accepted.seeds[rows] if self.source.repeatable else None,
            summary={"approximation": approximation} | state.failures.summary(parameters),
            groups=summaries_group(self.summaries, accepted.summaries[rows.ravel()]),
            seeds_hold=lambda _: state.probe is not None and np.allclose(state.probe, self._probe(), equal_nan=True),
        )  # fmt: skip

    def _probe(self) -> np.ndarray:
        """An accepted run's reports cannot be drawn again alone, so these runs show whether the engine has changed."""
        rng, size = generator(self.settings.seed, "probe"), min(PROBE_RUNS, self.source.runs_per_task)
        task = self.model.parameters.draw(rng, size), self.source.seeds(rng, size)
        return self.executor.map(_simulate_reports, self.summaries, [task])[0]

    def _diagnose(self, shuffled: np.ndarray, in_order: np.ndarray, effective: float) -> dict[str, Diagnosis]:
        """The weights say what the draws are worth. In order, copies lie side by side like a chain that stood still,
        so the usual estimates of the errors count them rightly."""
        mixed, counted = (diagnose_quantities(self.model, values) for values in (shuffled, in_order))
        return {name: replace(item, ess_bulk=effective, r_hat=mixed[name].r_hat) for name, item in counted.items()}

    def _shortfalls(self, effective: float, widened: dict[str, float]) -> list[str]:
        opening = f"The fit has not converged within its budget of {self.budget:,} simulations:"
        unmet, wide = [], [name for name, factor in widened.items() if factor > WIDENING_LIMIT]
        if effective < self.settings.ess:
            unmet.append(
                f"{opening} the accepted runs are worth {effective:,.0f} draws, of the {self.settings.ess:,} asked "
                "for. Raise --budget and --resume, or lower --ess."
            )
        if wide:
            unmet.append(
                f"{opening} the intervals of {listed(wide)} reflect the tolerance more than the data. Raise --budget "
                "and --resume, or lower --ess. A simulator with no chance in it needs noise in its observations."
            )
        return unmet


def _simulate_reports(summaries: Summaries, task: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return summaries.source.run(*task).outputs


def _enough(pool: Pool, distances: np.ndarray, effective: float) -> int:
    """The fewest of the nearest runs that are worth so many draws, with any that are just as near."""
    weights = relative(pool.log_weights) + 1e-150
    worth = np.cumsum(weights) ** 2 / np.cumsum(weights**2)
    last = np.argmax(worth >= min(effective, worth.max()))
    return int(np.searchsorted(distances, distances[last], side="right"))


def _describe(tolerance: float, widened: dict[str, float]) -> str:
    if not tolerance:
        return "The accepted runs match those exactly."
    most = max(widened, key=widened.__getitem__)
    return f"It also accepts near misses, which widens the intervals by up to about {widened[most] - 1:.0%} ({most})."
