"""Counts that are very large, or whose mean is zero."""

import math

import mpmath
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx.distributions.densities import log_density

from ..helpers import assert_mean, assert_unbiased, replicate
from ..program.test_model_kinds import OneSite

mpmath.mp.dps = 40
log, lgamma = mpmath.log, mpmath.loggamma


class Steady(OneSite):
    """Has its state from the start, since a step that adds a key is not compiled."""

    def init(self, state):
        state["x"] = pyro.sample("x", self.prior)


def choose(n, k):
    return lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1)


def log_beta(*parts):
    return sum(map(lgamma, parts)) - lgamma(sum(parts))


def poisson(rate, k):
    return k * log(rate) - rate - lgamma(k + 1)


def binomial(n, p, k):
    return choose(n, k) + k * log(p) + (n - k) * log(1 - p)


def negative_binomial(r, p, k):
    return choose(k + r - 1, k) + k * log(p) + r * log(1 - p)


def mixture(fn):
    return dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), fn)


# The parameters and the count are exact in float32.
LARGE = {
    "Poisson": (dist.Poisson, poisson, [2**30], 2**30 + 2**15),
    "Binomial": (dist.Binomial, binomial, [2**30, 2**-3], 2**27 + 2**13),
    "rare Binomial": (dist.Binomial, binomial, [2**30, 2**-28], 3),
    "ExtendedBinomial": (dist.ExtendedBinomial, binomial, [2**26, 0.5], 2**25),
    "NegativeBinomial": (dist.NegativeBinomial, negative_binomial, [2**24, 0.75], 3 * 2**24),
    "nearly Poisson": (dist.NegativeBinomial, negative_binomial, [2**60, 2**-57], 6),
    "GammaPoisson": (
        dist.GammaPoisson,
        lambda c, rate, k: negative_binomial(c, 1 / (1 + rate), k),
        [64, 2**-20],
        2**26,
    ),
    "BetaBinomial": (
        dist.BetaBinomial,
        lambda a, b, n, k: choose(n, k) + log_beta(k + a, n - k + b) - log_beta(a, b),
        [8, 24, 2**28],
        2**26,
    ),
    "Geometric": (dist.Geometric, lambda p, k: log(p) + k * log(1 - p), [2**-28], 2**28),
    "Bernoulli": (dist.Bernoulli, lambda p, k: log(p), [2**-40], 1),
    "Categorical": (
        lambda p: dist.Categorical(torch.stack([1 - p, p])),
        lambda p, k: log(p),
        [2**-40],
        1,
    ),
    "ZeroInflatedPoisson": (
        lambda rate, gate: dist.ZeroInflatedPoisson(rate, gate=gate),
        lambda rate, gate, k: log(1 - gate) + poisson(rate, k),
        [2**26, 0.25],
        2**26,
    ),
    "mixture": (
        lambda rate: mixture(dist.Poisson(torch.stack([rate, 0 * rate]))),
        lambda rate, k: poisson(rate, k) - log(2),
        [2**26],
        2**26,
    ),
    "Gamma": (
        dist.Gamma,
        lambda a, b, x: a * log(b) + (a - 1) * log(x) - b * x - lgamma(a),
        [2**24, 2**20],
        16,
    ),
    "InverseGamma": (dist.InverseGamma, lambda a, b, x: a * log(b) - b - lgamma(a), [2**24] * 2, 1),
    "Beta": (
        dist.Beta,
        lambda a, b, x: (a - 1) * log(x) + (b - 1) * log(1 - x) - log_beta(a, b),
        [2**22, 3 * 2**22],
        0.25,
    ),
}


@pytest.mark.slow_unless({"compile": False}, {"name": "Binomial"})
@pytest.mark.parametrize("name", LARGE)
def test_large_counts_against_forty_digits(name, dtype, compile):
    family, exact, parameters, count = LARGE[name]
    given = [torch.tensor(float(value)) for value in parameters]
    model = Steady(dist.Normal(0.0, 1.0), lambda x: family(*given))
    found = pfx.SMCFilter(model, None, 3, compile=compile).run([count]).log_likelihood
    expected = float(exact(*map(mpmath.mpf, [*parameters, count])))
    assert found.dtype == dtype and found.item() == pytest.approx(expected, abs=2e-5)


def test_large_vectors_of_counts(dtype):
    counts, shares = [3 * 10**6, 7 * 10**6], torch.tensor([0.3, 0.7])
    share = mpmath.mpf(shares[0].item()) / (mpmath.mpf(shares[0].item()) + shares[1].item())
    y = torch.tensor(counts, dtype=dtype)
    found = log_density(dist.Multinomial(10**7, shares), y)
    assert found.item() == pytest.approx(float(binomial(10**7, share, counts[0])), abs=2e-5)
    found = log_density(dist.DirichletMultinomial(torch.tensor([3.0, 7.0]), 10**7), y)
    exact = choose(10**7, counts[0]) + log_beta(counts[0] + 3, counts[1] + 7) - log_beta(3, 7)
    assert found.item() == pytest.approx(float(exact), abs=2e-5)


ONE = torch.tensor(1.0)
# By their mean, as users write them, and with a parameter k in the singular part.
FAMILIES = {
    "Poisson": lambda m, k: dist.Poisson(k * m),
    "Binomial": lambda m, k: dist.Binomial(20, k * m / 20),
    "Binomial of none": lambda m, k: dist.Binomial(m, k / 2),
    "Binomial by logits": lambda m, k: dist.Binomial(20, logits=(k * m / 20).log()),
    "NB by probs": lambda m, k: dist.NegativeBinomial(k, probs=m / (m + k)),
    "NB by logits": lambda m, k: dist.NegativeBinomial(k, logits=(k * m / 2).log()),
    "NB by size": lambda m, k: dist.NegativeBinomial(k * m, probs=0.5),
    "GammaPoisson by rate": lambda m, k: dist.GammaPoisson(k, k / m),
    "GammaPoisson by shape": lambda m, k: dist.GammaPoisson(k * m, k),
    "BetaBinomial": lambda m, k: dist.BetaBinomial(k * m, 6 * k, 12),
    "Geometric": lambda m, k: dist.Geometric(1 / (1 + k * m)),
    "ZIP": lambda m, k: dist.ZeroInflatedPoisson(k * m, gate=0.2 * ONE),
    "ZINB": lambda m, k: dist.ZeroInflatedNegativeBinomial(
        k, logits=m.log() - k.log(), gate_logits=-ONE
    ),
    "LogNormalNB": lambda m, k: dist.LogNormalNegativeBinomial(k, (k * m).log(), 0.3 * ONE),
    "root": lambda m, k: dist.Poisson((k * m).sqrt()),
}


@pytest.mark.slow_unless({"compile": False}, {"name": "GammaPoisson by rate"})
@pytest.mark.parametrize("count", [0.0, 3.0])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_mean_of_zero_in_half_the_particles(name, count, compile):
    family, k = FAMILIES[name], torch.tensor(0.8, requires_grad=True)
    model = Steady(dist.Bernoulli(0.5), lambda alive: family(5 * alive, k))
    smc = pfx.SMCFilter(model, None, 50, ess_threshold=0, differentiable=True, compile=compile)
    found = smc.run([count]).log_likelihood
    share = smc.state["x"].mean().detach()
    alive = family(5 * ONE, k).log_prob(count * ONE).exp()  # where torch's own is right
    exact = (share * alive + (1 - share) * (count == 0)).log()
    slopes = [torch.autograd.grad(value, k)[0] for value in (found, exact)]
    torch.testing.assert_close((found, slopes[0]), (exact, slopes[1]), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ["NB by logits", "GammaPoisson by rate"])
def test_a_mean_of_zero_in_a_second_derivative(name):
    family, k = FAMILIES[name], torch.tensor(0.8, requires_grad=True)
    model = Steady(dist.Bernoulli(0.5), lambda alive: family(5 * alive, k))
    found = pfx.SMCFilter(model, None, 50, differentiable=True).run([3.0]).log_likelihood
    slopes = (
        torch.autograd.grad(value, k, create_graph=True)[0]
        for value in (found, family(5 * ONE, k).log_prob(3 * ONE))
    )
    torch.testing.assert_close(
        *(torch.autograd.grad(slope, k) for slope in slopes), rtol=1e-4, atol=0
    )


def test_binomial_draws_from_a_nation(compile):
    model = Steady(dist.Binomial(330_000_000, 1e-7), lambda x: dist.Normal(0.0, 1.0))
    result = replicate(model, [0.0], particles=2000, batch=50, compile=compile)
    assert_mean(result.mean["x"][0], 33.0, max_error=0.05)
    assert_mean(result.variance["x"][0], 33.0)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_mean_of_zero_in_all(name):
    model = Steady(dist.Bernoulli(0.0), lambda alive: FAMILIES[name](alive, 0.8 * ONE))
    smc = pfx.SMCFilter(model, None, 5, on_failure="continue")
    assert smc.run([0.0]).log_likelihood.item() == pytest.approx(0, abs=1e-6)
    assert smc.run([1.0]).log_likelihood == -math.inf
    if name != "LogNormalNB":  # which has no sampler
        assert (pfx.simulate(model, [None], batch_size=50)["y"] == 0).all()


@pytest.mark.parametrize("resampler", ["systematic", "auxiliary"])
def test_a_latent_count_that_dies_out(resampler, dtype):
    class Outbreak:
        def init(self, state):
            state["n"] = pyro.sample("n", dist.Poisson(1.0))

        def step(self, state, y):
            state["n"] = n = pyro.sample("n", dist.GammaPoisson(k, k / state["n"]))
            pyro.sample("y", dist.Poisson(n + 0.1), obs=y)

    k, n = torch.full((400,), 2.0, requires_grad=True), torch.arange(60.0)
    moves = dist.GammaPoisson(k[0], k[0] / n[1:, None]).log_prob(n).exp()
    moves, mass = torch.cat([(n == 0)[None], moves]), dist.Poisson(1.0).log_prob(n).exp()
    for y in (1.0, 0.0):
        mass = mass @ moves * dist.Poisson(n + 0.1).log_prob(y * ONE).exp()
    options = {"particles": 1000, "resampler": resampler, "differentiable": True}
    found = replicate(Outbreak(), [1.0, 0.0], **options).log_likelihood
    assert_unbiased(found, mass.sum().log())
    slopes = [torch.autograd.grad(value, k)[0] for value in (found.sum(), mass.sum().log())]
    assert_mean(slopes[0], slopes[1][0], max_error=0.002)
