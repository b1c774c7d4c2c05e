"""Models and statistical assertions that several test files share."""

import math

import pyro
import pyro.distributions as dist
import torch
from pyro.ops.stats import effective_sample_size

import pyro_pfx as pfx

NAN = math.nan
# Standard errors allowed. A right answer fails one such comparison in about 150,000.
LIMIT = 4.5
# The usual cap on a relative standard error. Without a cap, noise would excuse any error.
MAX_ERROR = 0.03


def _double(value):
    return torch.as_tensor(value, dtype=torch.float64).detach()


def _rounding(*values):
    """The relative error of a few operations in the coarsest precision among ``values``."""
    floats = [
        value.dtype for value in values if torch.is_tensor(value) and value.is_floating_point()
    ]
    return 4 * max(torch.finfo(dtype).eps for dtype in [torch.float64, *floats])


def _mean_and_error(samples, dim=0, rounding=0.0):
    samples, rounding = _double(samples), _double(rounding)
    assert samples.numel() > 0 and samples.shape[dim] > 1, "too few samples"
    assert samples.isfinite().all(), "the samples are not finite"
    spread = samples.std(dim)
    error = spread / math.sqrt(samples.shape[dim])
    # Samples that are all the same can still be off by rounding.
    return samples.mean(dim), torch.where(spread > rounding, error, error.maximum(rounding / LIMIT))


def _place(values):
    index = [int(part) for part in torch.unravel_index(values.argmax(), values.shape)]
    return f" at {index}" if index else ""


def _assert_sharp(error, max_error):
    error, max_error = torch.broadcast_tensors(_double(error), _double(max_error))
    excess = (error / max_error).nan_to_num(0.0)
    worst = excess.argmax()
    assert (error <= max_error).all(), (
        f"too noisy: the standard error is {error.flatten()[worst]:.3g}{_place(excess)}, "
        f"and the cap {max_error.flatten()[worst]:.3g}"
    )


def standard_scores(samples, exact, dim=0):
    mean, error = _mean_and_error(samples, dim)
    return (mean - _double(exact)) / error


def assert_estimate(estimate, error, exact, *, max_error=None):
    """An estimate is within ``LIMIT`` standard errors of ``exact``, and that error is small.

    ``max_error`` is absolute, and by default ``MAX_ERROR`` of each exact value. Bias is reported
    as "off by ... standard errors" and comes first, so that "too noisy" means only noisy.
    """
    estimate, error, exact = _double(estimate), _double(error), _double(exact)
    if max_error is None:
        if (exact == 0).any():
            raise ValueError("max_error is required where the exact value is 0")
        max_error = MAX_ERROR * exact.abs()
    for name, value in {"estimate": estimate, "error": error, "exact value": exact}.items():
        assert value.isfinite().all(), f"the {name} is not finite"
    scores = torch.where(estimate == exact, 0.0, (estimate - exact).abs() / error)
    assert (scores <= LIMIT).all(), f"off by {scores.max():.1f} standard errors{_place(scores)}"
    _assert_sharp(error, max_error)


def assert_mean(samples, exact, dim=0, *, max_error=None):
    """Independent samples along ``dim`` have the exact mean. See ``assert_estimate``."""
    rounding = _rounding(samples, exact) * _double(exact).abs()
    assert_estimate(*_mean_and_error(samples, dim, rounding), exact, max_error=max_error)


def assert_unbiased(log_likelihoods, exact, *, max_error=MAX_ERROR):
    """The ratio to the exact likelihood has mean 1, with a standard error within ``max_error``."""
    ratios = (_double(log_likelihoods) - _double(exact)).exp()  # a dead filter rightly counts as 0
    rounding = _rounding(log_likelihoods, exact) * _double(exact).abs().clamp(min=1)
    assert_estimate(*_mean_and_error(ratios, 0, rounding), 1.0, max_error=max_error)


def assert_moments(result, exact, key="x", *, max_error=MAX_ERROR):
    """A batch of replicates has the exact moments. The variance includes that between means.

    ``max_error`` is relative: to the exact standard deviation for the mean, and to the exact
    variance for the variance.
    """
    mean, variance = exact.mean[key], exact.variance[key]
    squares = result.variance[key] + (result.mean[key] - mean.unsqueeze(1)) ** 2
    # In one comparison, so that a noisy mean does not hide a biased variance.
    assert_mean(
        torch.stack([result.mean[key], squares]),
        torch.stack([mean, variance]),
        dim=2,
        max_error=max_error * torch.stack([variance.sqrt(), variance]),
    )


def assert_chain_mean(chains, exact, *, max_error=None):
    """Markov chains of shape ``(chains, draws)`` have the exact mean. See ``assert_estimate``."""
    chains = _double(chains)
    assert chains.isfinite().all(), "the samples are not finite"
    assert (chains != chains[:, :1]).any(1).all(), "a chain is stuck"
    error = chains.std() / effective_sample_size(chains).sqrt()
    assert_estimate(chains.mean(), error, exact, max_error=max_error)


def assert_positive(samples, *, max_error):
    """Independent samples have a mean of more than ``LIMIT`` standard errors."""
    mean, error = _mean_and_error(samples)
    assert (error > 0).all(), "the samples have no spread"
    scores = mean / error
    assert (scores > LIMIT).all(), f"only {scores.min():.1f} standard errors above 0"
    _assert_sharp(error, max_error)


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
