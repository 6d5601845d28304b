"""How `auto` chooses, on made-up filters whose faults are known, and when a standard error is shown."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats
from support import Z, assert_mean, sir

import headcount as hc
from headcount.inference.mle.method import Mle
from headcount.inference.sampler import Settings
from headcount.inference.smc.method import Smc
from headcount.likelihood.estimator import Estimates
from headcount.likelihood.levels import RISK, log_mean, lower_bound, too_noisy
from headcount.likelihood.outcomes import OUTCOME
from headcount.likelihood.tuning import estimate_by_best, tune
from headcount.parallel.executor import Serial

CENTRE, WIDTH = 0.6, 0.05


@dataclass
class Flawed:
    """A filter of a normal likelihood in beta. Its log has variance `noise` / particles, and is `low` too low."""

    noise: float = 10.0
    low: object = 0.0
    collapses: float = 0.0
    work: float = 1.0


class MadeUp:
    budget_factor = 1

    def __init__(self, **filters):
        self.filters, self.candidates, self.likelihood = filters, list(filters), self
        self.model, self.particles = sir(), dict.fromkeys(filters, 0)

    def estimate(self, choice, values, seeds):
        flawed, outcomes = self.filters[choice.name], np.zeros(len(seeds), OUTCOME)
        self.particles[choice.name] += choice.particles * len(seeds)
        for run, (beta, seed) in enumerate(zip(values[:, 0], seeds, strict=True)):
            rng, variance = np.random.default_rng([seed, len(choice.name)]), flawed.noise / choice.particles
            low = flawed.low(beta) if callable(flawed.low) else flawed.low
            log = -0.5 * ((beta - CENTRE) / WIDTH) ** 2 - low + rng.normal(-variance / 2, variance**0.5)
            outcomes["loglik"][run] = -np.inf if rng.random() < flawed.collapses else log
        return Estimates(outcomes, 0.0)

    def work(self, choice, rounds):
        return 0.0, self.filters[choice.name].work

    def runs_per_task(self, choice):
        return 1000

    def require(self, choice):
        pass

    def describe_outcomes(self, choice, outcomes):
        return []


def at_centre(rows):
    return np.tile([CENTRE, 0.6], (rows, 1))


def for_loglik(likelihood, repeats=10):
    seeds = np.arange(repeats, dtype=np.uint64)
    return estimate_by_best(likelihood, 256, at_centre(repeats), seeds, 1, Serial())[0].name


def for_fit(likelihood):
    return tune(likelihood, likelihood.candidates, None, at_centre(12), 1, Serial())[0].choice.name


def sampler(method, likelihood, **settings):
    return method(likelihood, Settings(seed=1, **settings), Serial(), lambda *_: None)


@pytest.mark.parametrize("choose", [for_loglik, for_fit])
@pytest.mark.parametrize(
    ("guided", "bootstrap", "expected"),
    [
        (Flawed(1), Flawed(100), "guided"),
        (Flawed(100), Flawed(10), "bootstrap"),
        (Flawed(0.1, low=4), Flawed(100), "bootstrap"),
        (Flawed(0.1, low=1e6), Flawed(1e6), "bootstrap"),
        (Flawed(100), Flawed(0.1, low=4), "guided"),
        (Flawed(1e6, work=0.01), Flawed(1e5), "bootstrap"),
        (Flawed(1, collapses=1), Flawed(1e5), "bootstrap"),
    ],
)
def test_levels_come_before_costs(choose, guided, bootstrap, expected):
    assert choose(MadeUp(guided=guided, bootstrap=bootstrap)) == expected


def test_a_noisy_filter_gets_more_particles_before_it_is_judged():
    assert for_fit(MadeUp(guided=Flawed(1, work=1000), bootstrap=Flawed(1500))) == "bootstrap"


def test_pilots_spend_nothing_more_on_a_hopeless_filter():
    likelihood = MadeUp(guided=Flawed(1e4, low=1e6, work=0.001), bootstrap=Flawed(100))
    assert for_fit(likelihood) == "bootstrap"
    assert likelihood.particles["guided"] == 64 * 12 * 8


def test_collapses_too_rare_for_the_pilots_give_the_others_their_turn():
    likelihood = MadeUp(guided=Flawed(0.1, collapses=0.001), bootstrap=Flawed(100))
    assert (for_loglik(likelihood), for_loglik(likelihood, 3000)) == ("guided", "bootstrap")


@pytest.mark.parametrize(
    "guided", [Flawed(collapses=1), Flawed(low=lambda beta: 1e4 * beta), Flawed(low=lambda beta: 300 * (beta > 0.3))]
)
def test_a_fit_leaves_a_filter_that_fails(guided):
    method = sampler(Smc, MadeUp(guided=guided, bootstrap=Flawed(30)))
    tempered = next(state.tempered for state in method.steps() if state.tempered.power == 1)
    assert tempered.choice.name == "bootstrap"
    assert abs(tempered.points.values[:, 0].mean() - CENTRE) < WIDTH
    posterior = method.run()
    assert posterior.choice.name == "bootstrap"
    assert abs(posterior.values[..., 0].mean() - CENTRE) < Z * WIDTH / np.sqrt(400)


def test_a_sound_filter_keeps_the_search_at_little_cost():
    likelihood = MadeUp(guided=Flawed(10, work=4), bootstrap=Flawed(1000))
    method = sampler(Smc, likelihood)
    tempered = next(state.tempered for state in method.steps() if state.tempered.power == 1)
    assert tempered.choice.name == "guided"
    assert likelihood.particles["bootstrap"] / 4 < 0.15 * likelihood.particles["guided"]


def test_the_lower_bound_holds_for_the_worst_estimates():
    # Each is 1 / p times the truth with probability p, and else 0.
    rng = np.random.default_rng(1)
    for p in (0.01, 0.3, 0.8):
        logs = np.where(rng.random((50_000, 8)) < p, -np.log(p), -np.inf)
        assert np.mean(lower_bound(logs) > 0) <= RISK
    assert lower_bound(np.zeros(8)) == pytest.approx(np.log(RISK / 8) / 8)


@pytest.mark.parametrize("repeats", [10, 200])
def test_a_standard_error_that_is_shown_covers_the_truth(repeats):
    rng, covered, shown = np.random.default_rng(1), [], {}
    for variance in (0.1, 0.5, 2, 8, 100):
        runs = rng.normal(-variance / 2, variance**0.5, (300, repeats))
        kept = [log_mean(logs) for logs in runs if not too_noisy(logs)]
        covered += [abs(mean) < 2 * error for mean, error in kept]
        shown[variance] = len(kept) / len(runs)
    assert np.mean(covered) > 0.8
    assert shown[0.1] == 1 and shown[100] < 0.01


def surprise():
    """Reports far beyond what the model expects, which the bootstrap filter cannot follow."""
    data = {"file": {"day": [1, 2, 3], "cases": [300, 10, 700]}, "time": "day"}
    keys = {"population": {"size": 1000}, "observations": {"cases": "poisson(count(I) + 0.5)"}}
    return sir(data=data, parameters={"beta": 0.5}, **keys)


def test_loglik_says_why_it_gives_no_standard_error():
    noisy = hc.loglik(surprise(), filter="bootstrap", seed=1)
    assert np.isnan(noisy.standard_error) and json.loads(json.dumps(noisy.to_dict()))["standard_error"] is None
    assert "+/-" not in noisy.to_text() and "too noisy for a standard error" in noisy.to_text()
    assert "no standard error" in noisy.warnings[0]
    model = sir(parameters={"beta": 0.5, "rho": 0.6})
    assert "too few runs" in hc.loglik(model, filter="guided", repeats=3, seed=1).to_text()
    assert hc.loglik(model, filter="exact", repeats=1).standard_error == 0
    sound = hc.loglik(model, filter="guided", repeats=50, seed=1)
    assert sound.standard_error == pytest.approx(stats.sem(np.exp(np.array(sound.estimates) - sound.loglik)))
    assert_mean(np.exp(np.array(sound.estimates) - hc.loglik(model, filter="exact").loglik), 1)


def test_a_noisy_maximum_has_no_standard_error():
    options = {"profiles": False, "surfaces": "none"}
    found = sampler(Mle, MadeUp(bootstrap=Flawed(30)), particles=1, options=options).run()
    assert np.isnan(found.summary["loglik_se"])
    assert any("no standard error" in warning for warning in found.warnings)
