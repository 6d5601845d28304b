"""The conditional filter leaves the paths' posterior as it is, and the parameters' updates leave theirs."""

import numpy as np
import pytest
from cases import (
    competing_rates_and_two_streams,
    groups_seeded_by_count,
    overlapping_intervals,
    sis_with_gaps,
    solved,
    table,
)
from grid import small_sis
from scipy import stats
from support import SCHOOL, Z, assert_mean, sir

import headcount as hc
from headcount.engine.progress import silent
from headcount.engine.records import read_paths
from headcount.engine.streams import run_seeds
from headcount.inference.gibbs.updates import plan_updates, update
from headcount.inference.methods import sampler_for
from headcount.inference.sampler import Settings
from headcount.likelihood.choice import Filter
from headcount.likelihood.particle.conditional.path_chain import PathChain
from headcount.parallel.executor import Serial
from headcount.workflows.subjects import subject_of


def distinct_agents():
    return hc.Model(
        states=["S", "I"],
        population={"file": {"w": np.linspace(0.2, 1, 5)}},
        initial={"I": {"probability": 0.4}},
        transitions={"S -> I": {"probability": "w * share(I)"}, "I -> S": {"probability": 0.4}},
        data=table(y={0: 1, 1: 3, 3: 1, 5: 3}, z={2: 6, 4: 3}),
        observations={"y": "binomial(count(I), 0.9)", "z": "poisson(ever(I))"},
    ), None


def with_a_stay():
    transitions = {"S -> I": {"probability": "0.7 * share(I)"}, "I -> R": {"after": "uniform_int(1, 3)"}}
    data = table(cases={1: 2, 2: 3, 3: 1, 5: 1})
    return sir(population={"size": 14}, transitions=transitions, parameters={"rho": 0.6}, data=data), None


def with_offspring():
    return hc.Model(
        states=["I", "R"],
        initial={"I": {"count": 2}},
        contacts={"present": 0.7},
        transitions={"I -> R": {"probability": 0.5}},
        offspring={"I -> I": {"probability": 0.8, "number": "negative_binomial(0.3 + 0.5 * share(I), 2)"}},
        time={"start": 0},
        data=table(y={1: 2, 2: 1, 4: 3}),
        observations={"y": "poisson(entered(I) + 0.2)"},
    ), None


CASES = [
    sis_with_gaps, overlapping_intervals, competing_rates_and_two_streams, groups_seeded_by_count, distinct_agents,
    with_a_stay, with_offspring,
]  # fmt: skip


@pytest.mark.parametrize(("name", "ancestors"), [("bootstrap", True), ("guided", True), ("guided", False)])
@pytest.mark.parametrize("case", CASES)
def test_the_conditional_filter_keeps_the_posterior_of_the_paths(case, name, ancestors):
    """A filter's path, weighted by its likelihood estimate, has the exact posterior. So must its successors."""
    chain, rng, runs = PathChain(solved(case)[0], ancestors), np.random.default_rng(1), 3000
    values = chain.model.parameters.blank(runs)
    estimates, first = chain.likelihood.flows(Filter("guided", 32), values, run_seeds(rng, runs))
    alive = np.isfinite(estimates.loglik)
    values, first, weights = values[alive], first[alive], np.exp(estimates.loglik - estimates.loglik.max())[alive]
    last = first
    for _ in range(6):
        last = chain.renew(Filter(name, 3), values, run_seeds(rng, len(values)), last)
    assert (last != first).any(axis=(1, 2)).mean() > 0.5
    before, after = (
        read_paths(chain.likelihood.layout(Filter(name, 3)).lowering, values, paths) for paths in (first, last)
    )
    for change in (after.counts - before.counts, (after.flows - before.flows).sum(axis=2)):
        assert_mean(weights[:, None] * change.reshape(len(weights), -1), 0)


def test_ancestor_sampling_renews_the_start_of_the_path_more_often():
    model, rng, renewed = solved(sis_with_gaps)[0], np.random.default_rng(1), []
    for chain in (PathChain(model, False), PathChain(model, True)):
        values = model.parameters.blank(1000)
        first = chain.likelihood.flows(Filter("guided", 32), values, run_seeds(rng, 1000))[1]
        last = chain.renew(Filter("bootstrap", 4), values, run_seeds(rng, 1000), first)
        renewed.append((last != first)[:, 0].any(axis=1).mean())
    assert renewed[1] > renewed[0] + Z * np.sqrt(0.5 / 1000)


def test_conjugate_shapes_are_recognised_and_drawn_exactly():
    targets = [stats.beta(3, 5), stats.gamma(4, scale=0.5), stats.norm(1, 2), stats.t(6)]

    def natural(position):
        return [stats.logistic.cdf(position[..., 0]), np.exp(position[..., 1]), position[..., 2], position[..., 3]]

    def score(position):
        slopes = stats.logistic.logpdf(position[..., 0]) + position[..., 1]
        return slopes + sum(target.logpdf(x) for target, x in zip(targets, natural(position), strict=True))

    rng = np.random.default_rng(1)
    position = rng.normal(size=(1500, 4))
    updates = plan_updates(score, position[:4], position)
    assert [item.family for item in updates.conjugates] == ["beta", "gamma", "normal"]
    for sweeps, checked in ((1, slice(3)), (30, slice(4))):
        for _ in range(sweeps):
            position = update(score, position, updates, rng)
        for target, draws in zip(targets[checked], natural(position), strict=False):
            assert stats.kstest(draws, target.cdf).pvalue > 1e-3


def test_a_parameter_of_the_initial_count_is_learnt():
    model = small_sis(
        initial={"I": {"count": "poisson(start)"}}, parameters={"beta": 0.6, "rho": 0.7, "start": "gamma(3, 3)"}
    )
    gibbs, smc = (hc.fit(model, method=method, seed=1, quiet=True) for method in ("gibbs", "smc"))
    assert gibbs.summary["sampler"]["conjugate"] == {"start": "gamma"}
    one, other = (fit.table.loc["start"] for fit in (gibbs, smc))
    assert abs(one["mean"] - other["mean"]) < Z * np.hypot(one["mcse_mean"], other["mcse_mean"])


def test_chains_that_have_not_mixed_say_why():
    settings = {"filter": "bootstrap", "particles": 2, "budget": 4000, "options": {"ancestor_sampling": "no"}}
    fit = hc.fit(SCHOOL, method="gibbs", seed=1, quiet=True, **settings)
    assert not fit.converged
    assert any(warning.startswith("Particle Gibbs has not mixed: its hidden path up to") for warning in fit.warnings)


def test_what_gibbs_cannot_do_is_refused():
    with pytest.raises(hc.InputError, match="guided or the bootstrap filter"):
        hc.fit(small_sis(), method="gibbs", filter="exact")
    with pytest.raises(hc.InputError, match="with a free parameter"):
        hc.fit(small_sis(), method="gibbs", set={"beta": 0.5, "rho": 0.5})


def test_a_larger_budget_takes_up_tempering_that_was_cut_short():
    def gibbs(**settings):
        return sampler_for("gibbs")(subject_of(small_sis()), Settings(1, ess=50, **settings), Serial(), silent)

    short, longer = gibbs(budget=100), gibbs()
    *_, state = short.steps()
    assert state.tempered.power < 1 and state.chains is not None
    *_, state = longer.steps(state)
    assert longer.satisfied(state)
