"""The unscented guide where one Gaussian does not describe the step."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_pfx.proposals import Unscented

from ..helpers import assert_mean, assert_unbiased, replicate
from ..program.test_model_kinds import OneSite


class Sites:
    def __init__(self, predict):
        self.predict = predict

    def init(self, state):
        state["k"] = pyro.sample("k", dist.Bernoulli(0.2))

    def step(self, state, y):
        pyro.sample("y", self.predict(state), obs=y)


def regime_then_level(state):
    state["k"] = k = pyro.sample("k", dist.Bernoulli(0.2))
    return dist.Normal(pyro.sample("x", dist.Normal(4 * k - 2, 0.3)), 2.0)


def two_regimes(state):
    first = pyro.sample("first", dist.Categorical(torch.ones(2)))
    state["k"] = k = pyro.sample("k", dist.Bernoulli(torch.tensor([0.0, 0.4])[first]))
    return dist.Normal(pyro.sample("x", dist.Normal(4 * k - 2, 0.3)), 2.0)


def level_then_outlier(state):
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    state["k"] = k = pyro.sample("k", dist.Bernoulli(0.2))
    return dist.Normal(x, 0.1 + 2.9 * k)


def threshold(state):
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    state["k"] = k = pyro.sample("k", dist.Bernoulli((x > 0.841621).to(x.dtype)))
    return dist.Normal(pyro.sample("z", dist.Normal(4 * k - 2, 0.3)), 2.0)


@pytest.mark.parametrize("resampler", ["systematic", "corrected-genetic"])
@pytest.mark.parametrize(
    ("predict", "means", "variances"),
    [
        (regime_then_level, [-2, 2], [4.09, 4.09]),
        (two_regimes, [-2, 2], [4.09, 4.09]),
        (threshold, [-2, 2], [4.09, 4.09]),
        (level_then_outlier, [0, 0], [1.01, 10]),
    ],
)
def test_discrete_sites(predict, means, variances, resampler):
    model = Sites(predict)
    guide = Unscented(model, defensive=0)  # so that no defence can hide a wrong plan
    result = replicate(model, [1.0], particles=500, batch=40, guide=guide, resampler=resampler)
    seen = dist.Normal(torch.tensor(means), torch.tensor(variances).sqrt()).log_prob(torch.ones(()))
    joint = torch.tensor([0.8, 0.2]) * seen.exp()
    assert_unbiased(result.log_likelihood, joint.sum().log(), max_error=0.01)
    assert_mean(result.mean["k"][0], joint[1] / joint.sum())


def test_it_stays_optimal_within_each_regime(compile):
    model = Sites(level_then_outlier)
    result = replicate(
        model, [1.0], particles=500, batch=2, guide=Unscented(model), compile=compile
    )
    assert result.ess.min() > 450  # the plain filter's is under 100


@pytest.mark.slow_unless({"y": 14.0, "dtype": torch.float32})
@pytest.mark.parametrize(
    ("prior", "likelihood", "y", "low", "high"),
    [
        (lambda: dist.Normal(0.0, 1.0), lambda x: dist.Poisson(x.exp()), 14.0, -9, 9),
        (lambda: dist.Normal(0.0, 1.0), lambda x: dist.StudentT(3.0, x, 0.3), 8.0, -9, 12),
        (lambda: dist.Normal(0.0, 3.0), lambda x: dist.VonMises(x, 10.0), 2.0, -25, 25),
        (lambda: dist.Normal(0.3, 1.0), lambda x: dist.Normal(x * x, 0.3), 2.0, -9, 9),
        (lambda: dist.Uniform(0.0, 1.0), lambda x: dist.Normal(x, 0.1), 3.0, 0, 1),
        (lambda: dist.VonMises(3.0, 0.3), lambda x: dist.VonMises(x, 5.0), 0.0, -math.pi, math.pi),
    ],
    ids=["burst", "outlier", "turns", "two modes", "edge", "wide angle"],
)
def test_a_bad_fit_costs_only_efficiency(prior, likelihood, y, low, high, dtype):
    model = OneSite(prior(), likelihood)
    x = low + (high - low) * (torch.arange(50_000, dtype=torch.float64) + 0.5) / 50_000
    joint = prior().log_prob(x) + likelihood(x).log_prob(torch.tensor(y))
    result = replicate(model, [y], particles=500, batch=1500, guide=Unscented(model))
    assert_unbiased(result.log_likelihood, joint.logsumexp(0) + math.log((high - low) / 50_000))
