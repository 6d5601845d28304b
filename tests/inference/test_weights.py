"""What the weights of smc say, and why a fit is stuck. The likelihoods here are made up, and use no filter."""

import re
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pytest
from scipy import stats
from support import Z, sir

import headcount as hc
from headcount.engine.progress import silent
from headcount.inference import convergence
from headcount.inference.convergence import diagnose
from headcount.inference.methods import sampler_for
from headcount.inference.sampler import Settings
from headcount.inference.smc import method as smc
from headcount.inference.weights import pareto_k
from headcount.likelihood.estimator import Estimates
from headcount.likelihood.outcomes import OUTCOME
from headcount.parallel.executor import Serial
from headcount.report.fit_page import fit_page


@dataclass
class MadeUp:
    """`loglik(beta, u)` is given a uniform number for each run's seed."""

    model: Any
    loglik: Any
    candidates = ("bootstrap",)

    def estimate(self, choice, values, seeds):
        outcomes = np.zeros(len(seeds), OUTCOME)
        outcomes["loglik"] = self.loglik(values[:, 0], (seeds % np.uint64(2**31) + 0.5) / 2**31)
        outcomes["collapse"] = np.where(np.isfinite(outcomes["loglik"]), -1, 3)
        return Estimates(outcomes, 0.0)

    def require(self, choice):
        pass

    def work(self, choice, rounds):
        return 1.0, 1.0

    def runs_per_task(self, choice):
        return 32

    def describe_collapse(self, choice, values, seed):
        return "The report cannot be reached."

    def describe_outcomes(self, choice, outcomes):
        return []


def sampler(method, loglik, **settings):
    problem = SimpleNamespace(model=sir(), likelihood=MadeUp(sir(), loglik), budget_factor=1)
    return sampler_for(method)(problem, Settings(**{"seed": 1, "particles": 8} | settings), Serial(), silent)


def run_to_end(sampler, state):
    while not sampler.finished(state):
        state = sampler.step(state)
    return state


def bell(beta, u=None, sd=0.05):
    return stats.norm.logpdf(beta, 0.5, sd)


def stuck_warning(posterior):
    assert not posterior.converged
    (warning,) = (text for text in posterior.warnings if text.startswith("The effective sample size is stuck"))
    return warning


@pytest.mark.parametrize("k", [-0.5, 0.3, 0.9])
def test_k_is_the_shape_of_the_weights_tail(k):
    weights = stats.genpareto.rvs(k, size=100_000, random_state=1)
    error = (1 + k) / np.sqrt(3 * np.sqrt(len(weights)))
    assert abs(pareto_k(np.log(weights) - 5000) - k) < Z * error


@pytest.mark.parametrize("log_weights", [[0.0] * 500, [-np.inf] * 500, [0.0, -1.0], [0.0] + [-np.inf] * 500])
def test_weights_that_have_no_tail_have_no_k(log_weights):
    assert np.isnan(pareto_k(np.array(log_weights)))


def test_a_heavy_tail_asks_for_more_draws_and_warns(monkeypatch):
    usual = sampler("smc", bell).run()
    monkeypatch.setattr(smc, "pareto_k", lambda _: 0.9)
    heavy = sampler("smc", bell).run()
    assert usual.converged and not usual.warnings and usual.summary["pareto_k"] < 0.7
    assert usual.account["weights_ess"] < 800 <= heavy.account["weights_ess"] < 1600
    assert heavy.converged and heavy.warnings[0].startswith("The weights have a heavy tail: Pareto's k is 0.90")
    short = sampler("smc", bell, budget=usual.account["filter_runs"]).run()
    assert not short.converged and any("twice" in warning for warning in short.warnings)


def test_r_hat_decides_nothing_for_smc(monkeypatch):
    usual = sampler("smc", bell).run()
    monkeypatch.setattr(convergence, "diagnose", lambda draws: replace(diagnose(draws), r_hat=1.5))
    found = sampler("smc", bell).run()
    assert found.converged and not found.warnings and found.diagnoses["beta"].r_hat == 1.5
    assert np.array_equal(found.values, usual.values)


def test_k_is_shown_with_the_results():
    fit = hc.fit(sir(), method="smc", ess=100, seed=1, quiet=True)
    shown = f"{fit.summary['pareto_k']:.2f}"
    assert f"Pareto k of the weights {shown}" in fit.to_text()
    assert any(f"Here it is {shown}" in text for section in fit_page(fit).sections for text in section.paragraphs)
    assert np.isfinite(fit.table["r_hat"]).all()


@pytest.mark.parametrize("method", ["smc", "pmmh"])
@pytest.mark.parametrize(
    ("loglik", "said"),
    [
        (
            lambda beta, u: bell(beta) + 8 * stats.norm.ppf(u),
            r"One lucky estimate .* Use more particles\. This fit had 8",
        ),
        (
            lambda beta, u: np.where(u < 0.006, bell(beta), -np.inf),
            "most often on time 3. Even at .* cannot be reached",
        ),
    ],
)
def test_a_fit_that_its_filter_stalls_says_so(method, loglik, said):
    """The search is spared the trouble, so that it is the sampling that meets it."""
    own = sampler(method, bell, budget=2500)
    state = own.start()
    while state.tempered.power < 1:
        state = own.step(state)
    own.likelihood.loglik = loglik
    assert re.search(said, stuck_warning(own.result(run_to_end(own, state))))


@pytest.mark.parametrize(("method", "said"), [("smc", "the proposal misses"), ("pmmh", "separate modes")])
def test_a_sound_filter_is_not_blamed(method, said):
    """After the search, the posterior turns into spikes that no proposal can learn."""
    own = sampler(method, bell, budget=2500)
    state = own.start()
    while state.tempered.power < 1:
        state = own.step(state)
    own.likelihood.loglik = lambda beta, u: bell(beta) + 1e4 * (beta * 1e9 % 1)
    warning = stuck_warning(own.result(run_to_end(own, state)))
    assert said in warning and "particles" not in warning


@pytest.mark.parametrize("method", ["smc", "pmmh"])
def test_a_lucky_estimate_restarts_sampling_with_more_particles(method):
    """The luck is too rare for the pilots to see. With the particles fixed, the fit must put up with it."""

    def lucky(beta, u):
        return bell(beta) + 0.3 * stats.norm.ppf(u) + np.where(u < 0.004, 12, 0)

    def final_state(particles):
        own = sampler(method, lambda beta, u: bell(beta) + 0.3 * stats.norm.ppf(u), budget=8000, particles=particles)
        tuned = next(state for state in own.steps() if state.tuned)
        own.likelihood.loglik = lucky
        return tuned, run_to_end(own, tuned)

    tuned, free = final_state(None)
    assert 1 <= free.restarts <= 3
    assert free.choice.particles == 3**free.restarts * tuned.choice.particles
    assert free.pilot_variance == pytest.approx(tuned.pilot_variance / 3**free.restarts)
    fixed = final_state(8)[1]
    assert (fixed.restarts, fixed.choice.particles) == (0, 8)


@pytest.mark.parametrize("method", ["smc", "pmmh"])
def test_a_search_that_was_cut_short_says_so_and_goes_on_with_a_larger_budget(method):
    def needle(beta, u):
        return bell(beta, sd=1e-9)

    short, longer = sampler(method, needle, budget=200), sampler(method, needle)
    state = run_to_end(short, short.start())
    assert "goes on with the search" in stuck_warning(short.result(state))
    found = longer.result(run_to_end(longer, state))
    assert found.converged
    assert found.values[..., 0].std() == pytest.approx(1e-9, rel=Z / np.sqrt(2 * 400))
