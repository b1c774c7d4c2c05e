"""Models and statistical assertions that several test files share."""

import math

import pyro
import pyro.distributions as dist
import torch

import pyro_pfx as pfx

NAN = math.nan
# Standard errors allowed. A right answer fails one such comparison in about 150,000.
LIMIT = 4.5


def standard_scores(samples, exact, dim=0):
    samples = samples.detach().double()
    error = samples.std(dim) / math.sqrt(samples.shape[dim])
    return (samples.mean(dim) - torch.as_tensor(exact).detach()) / error


def assert_mean(samples, exact, dim=0):
    """Independent samples along ``dim`` have the exact mean, within Monte Carlo error."""
    scores = standard_scores(samples, exact, dim)
    assert (scores.abs() < LIMIT).all(), f"off by {scores.abs().max():.1f} standard errors"


def assert_unbiased(log_likelihoods, exact):
    assert_mean((log_likelihoods.double() - exact).exp(), 1.0)


def assert_moments(result, exact, key="x"):
    """A batch of replicates has the exact moments. The variance includes that between means."""
    mean, variance = result.mean[key], result.variance[key]
    assert_mean(mean, exact.mean[key], dim=1)
    assert_mean(variance + (mean - exact.mean[key].unsqueeze(1)) ** 2, exact.variance[key], dim=1)


def assert_same(one, other):
    assert torch.equal(one.log_likelihood, other.log_likelihood)
    for key in one.mean:
        assert torch.equal(one.mean[key], other.mean[key])


class Walk:
    """A random walk, observed through whatever ``observe(x, y)`` does."""

    def __init__(self, observe=None):
        self.observe = observe

    def init(self, state):
        state["x"] = pyro.sample("x", dist.Normal(0.0, 1.0))

    def step(self, state, y=None):
        state["x"] = x = pyro.sample("x", dist.Normal(state["x"], 1.0))
        if self.observe is None:
            pyro.sample("y", dist.Normal(x, 1.0), obs=y)
        else:
            self.observe(x, y)


def observing(distribution):
    return Walk(lambda x, y: pyro.sample("y", distribution(x), obs=y))


class Counting:
    """In the style of Pyro's examples: a counter on the model, and in the names of the sites."""

    def init(self, state):
        self.t = 0
        state["x"] = pyro.sample("x_0", dist.Normal(0.0, 1.0))

    def step(self, state, y=None):
        self.t += 1
        state["x"] = x = pyro.sample(f"x_{self.t}", dist.Normal(state["x"] + self.t, 1.0))
        pyro.sample(f"y_{self.t}", dist.Normal(x, 1.0), obs=y)


class Mixed:
    """Real, positive, bounded, simplex and discrete sites, and state that is derived from them."""

    def __init__(self, dtype=None, device=None):
        self.one = torch.ones((), dtype=dtype, device=device)

    def init(self, state):
        self._draw(state, self.one.new_zeros(2))

    def _draw(self, state, previous):
        one = self.one
        state["on"] = on = pyro.sample("on", dist.Bernoulli(0.4 * one))
        state["x"] = x = pyro.sample("x", dist.Normal(0.5 * previous, one).to_event(1))
        state["rate"] = rate = pyro.sample("rate", dist.LogNormal(0 * one, 0.5 * one))
        state["share"] = share = pyro.sample("share", dist.Uniform(0 * one, one))
        state["total"] = x.sum(-1) + on + rate * share

    def step(self, state, y=None):
        self._draw(state, state["x"])
        pyro.sample("y", dist.Normal(state["total"], 0.3 * self.one), obs=y)


class Positive:
    def init(self, state):
        state["x"] = pyro.sample("x", dist.Gamma(6.0, 3.0))

    def step(self, state, y=None):
        state["x"] = x = pyro.sample("x", dist.Gamma(6.0, 6.0 / (1 + state["x"] / 2)))
        pyro.sample("y", dist.LogNormal(x.log(), 0.2), obs=y)


class Bimodal:
    def init(self, state):
        state["x"] = pyro.sample("x", dist.Normal(0.3, 1.0))

    def step(self, state, y=None):
        state["x"] = x = pyro.sample("x", dist.Normal(0.7 * state["x"], 1.0))
        pyro.sample("y", dist.Normal(x**2, 0.5), obs=y)


def plane(scale=1.0):
    """A linear Gaussian model with two correlated components and two correlated sensors."""
    return pfx.models.LinearGaussian(
        [[0.9, 0.3], [-0.2, 0.7]],
        scale * torch.tensor([[0.5, 0.2], [0.2, 0.4]]),
        [[1.0, 0.0], [0.5, 1.0]],
        [[0.6, 0.3], [0.3, 0.8]],
        [0.5, -0.5],
        torch.eye(2),
    )


def plane_data(gaps=False):
    y = torch.tensor([[0.8, 0.1], [1.1, -0.4], [0.2, -1.0], [-0.5, -0.9], [0.3, 0.6]])
    if gaps:
        y[0, 0] = y[1, 1] = y[3, 0] = y[3, 1] = NAN
    return y


def replicate(model, *series, particles=200, batch=400, **options):
    options = {"num_particles": particles, "batch_size": batch, "seed": 0} | options
    return pfx.SMCFilter(model, **options).run(*series)
