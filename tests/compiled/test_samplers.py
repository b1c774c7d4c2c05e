"""The compiled path's samplers, against their exact distributions."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import pyro_pfx as pfx
from pyro_pfx.compiled import runner
from pyro_pfx.compiled.counter_random import CounterRandom, step_keys

from ..helpers import LIMIT, assert_mean

DRAWS = 1_000_000
TAILS = 10.0 ** np.arange(-5, -1)
LEVELS = np.concatenate([TAILS, np.arange(1, 20) / 20, 1 - TAILS])


@pytest.fixture(autouse=True)
def on_the_cpu():
    with torch.device("cpu"):
        yield


def hashed(draw, step=1):
    """What ``draw`` gives in a compiled step, where it must leave torch's generator alone."""
    before = torch.get_rng_state()
    source = CounterRandom(step_keys(0, step, 1, torch.device("cpu"))[0])
    with source, source.replacing_von_mises():
        result = draw()
    assert torch.equal(before, torch.get_rng_state())
    return result


def drawn(fn, count=DRAWS):
    return hashed(lambda: fn.sample((count,))).double().numpy()


def assert_shares(hits, total, chances):
    """By the binomial's own tails, which are right however few hits are expected."""
    tail = np.minimum(
        stats.binom.cdf(hits, total, chances), stats.binom.sf(hits - 1, total, chances)
    )
    assert (tail >= stats.norm.sf(LIMIT + 1)).all(), (hits, total * chances)  # of thousands made


def assert_follows(values, cdf, edges):
    """At each edge, and between each pair of neighbouring edges."""
    edges = np.unique(edges)
    hits, chances = np.sort(values).searchsorted(edges, "right"), cdf(edges)
    assert np.isfinite(values).all() and np.isfinite(chances).all()
    assert_shares(hits, len(values), chances)
    assert_shares(np.diff(hits), len(values), np.diff(chances).clip(0))


def assert_counts(values, exact):
    """Every count near the quantiles, and the digits that lie far below the spread."""
    mean, spread = exact.mean(), exact.std()
    near = np.round(mean + spread * stats.norm.ppf(LEVELS))
    assert_follows(values, exact.cdf, (near[:, None] + np.arange(-2, 3)).clip(0))
    assert (values == values.round()).all()
    if spread > 30:
        assert_shares(np.bincount((values % 7).astype(int), minlength=7), len(values), 1 / 7)


MEANS = [1e-6, 1e-3, 0.4, 7.0, 31.9, 32.0, 45.0, 400.0, 1e5, 1e9]


@pytest.mark.parametrize("mean", MEANS)
def test_poisson(mean, float64):
    assert_counts(drawn(dist.Poisson(mean)), stats.poisson(mean))


@pytest.mark.parametrize(
    ("total", "chance"),
    [
        *((round(2 * mean) + 1, mean / (round(2 * mean) + 1)) for mean in MEANS),
        *((1e12, mean / 1e12) for mean in MEANS),
        *[(64, 0.5), (63, 0.5), (3, 0.999), (500, 0.93), (762, 0.97), (1e9, 1 - 1e-8)],
    ],
)
def test_binomial(total, chance, float64):
    assert_counts(drawn(dist.Binomial(total, chance)), stats.binom(int(total), chance))


def test_a_planted_fault_in_a_tail_is_seen(float64):
    values = drawn(dist.Poisson(7.0))
    with pytest.raises(AssertionError):
        assert_counts(np.minimum(values, 18), stats.poisson(7.0))
    values[:40] = 60
    with pytest.raises(AssertionError):
        assert_counts(values, stats.poisson(7.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "exact"),
    [
        (dist.Binomial(762, 2.0**-10), stats.binom(762, 2.0**-10)),
        (dist.Binomial(200, 0.25), stats.binom(200, 0.25)),
        (dist.Poisson(2.0**-20), stats.poisson(2.0**-20)),
        (dist.Poisson(33.0), stats.poisson(33.0)),
    ],
)
def test_tails_far_beyond_float32(fn, exact):
    """A sum of masses in float32 would run away once in ten million draws."""
    hits = sum(
        hashed(lambda: fn.sample((4_000_000,)), step).int().bincount(minlength=201).numpy()
        for step in range(50)
    )
    counts = np.arange(len(hits))
    assert_shares(hits[::-1].cumsum()[::-1], hits.sum(), exact.sf(counts - 1))
    assert_shares(hits.cumsum(), hits.sum(), exact.cdf(counts))


@pytest.mark.parametrize("shape", [1e-6, 1e-2, 0.35, 1.0, 2.5, 1e3, 1e9])
def test_gamma(shape, dtype):
    exact, limits = stats.gamma(torch.tensor(shape).item()), torch.finfo(dtype)
    edges = np.append(exact.ppf(LEVELS), [1e-30, 1e-10]).clip(4 * limits.tiny)
    values = drawn(dist.Gamma(shape, 1.0))
    edges = torch.tensor(edges, dtype=dtype)
    halfway = (edges.double() + edges.nextafter(2 * edges).double()) / 2  # where rounding turns
    assert_follows(values, exact.cdf, halfway.numpy())
    assert values.min() > 0


@pytest.mark.parametrize("concentration", [1e-6, 0.3, 2.0, 40.0, 1e9])
def test_von_mises(concentration, float64):
    exact = stats.vonmises(concentration) if concentration < 50 else stats.norm(0, 1e9**-0.5)
    values = drawn(dist.VonMises(3.0, concentration))
    assert abs(values).max() <= math.pi
    offsets = (values - 3 + math.pi) % math.tau - math.pi
    assert_follows(offsets, exact.cdf, exact.ppf(LEVELS))


@pytest.mark.parametrize("rows", [1, 1000])
def test_categorical(rows, dtype):
    chances = torch.tensor([0, 1e-5, 0.3, 0, 0.2, 0.5 - 1e-5, 0])
    tables = torch.stack([chances, chances.flip(0)]).repeat(rows, 1)
    values = drawn(dist.Categorical(tables), DRAWS // rows).reshape(-1, 2).astype(int)
    for column, table in zip(values.T, tables[:2].double().numpy(), strict=True):
        assert_shares(np.bincount(column, minlength=7), len(column), table)
    assert_mean(torch.tensor((values[:, 0] == 2) & (values[:, 1] == 4)), 0.3**2)


@pytest.mark.parametrize(
    ("build", "exact"),
    [
        (lambda: dist.Beta(0.4, 3.0), stats.beta(0.4, 3)),
        (lambda: dist.StudentT(2.5, 1.0, 2.0), stats.t(2.5, 1, 2)),
        (lambda: dist.Chi2(3.0), stats.chi2(3)),
        (lambda: dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
        (lambda: dist.Exponential(4.0), stats.expon(scale=0.25)),
        (lambda: dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
        (lambda: dist.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
        (lambda: dist.Normal(1.0, 2.0), stats.norm(1, 2)),
        (lambda: dist.NegativeBinomial(2.5, 0.875), stats.nbinom(2.5, 0.125)),
        (lambda: dist.GammaPoisson(0.5, 2.0**-7), stats.nbinom(0.5, 1 / 129)),
        (lambda: dist.BetaBinomial(2.0, 5.0, 300), stats.betabinom(300, 2, 5)),
    ],
)
def test_families_that_are_built_on_them(build, exact, dtype):
    assert_follows(drawn(build(), DRAWS // 4), exact.cdf, exact.ppf(LEVELS))


def test_a_dirichlet_whose_gamma_draws_underflow(dtype):
    concentration = torch.tensor([1e-6, 3e-6, 4e-6])
    values = drawn(dist.Dirichlet(concentration), 200_000)
    assert_follows(values[:, 0], lambda x: special.betainc(1e-6, 7e-6, x), [1e-20, 0.2, 0.5, 0.9])
    assert abs(values.sum(-1) - 1).max() < 1e-6


def test_edges(dtype):
    nan, inf = math.nan, math.inf
    total = torch.tensor([0, 0, 0, 9, 9, 1e9, 1e9, 9, 9, nan, 9, inf])
    chance = torch.tensor([0, 0.4, 1, 0, 1, 0, 1, -0.1, 1.1, 0.4, nan, 0.4])
    expected = torch.tensor([0, 0, 0, 0, 9, 0, 1e9, 0, 9, nan, nan, nan])
    rate = torch.tensor([0, inf, -1, nan])
    found = hashed(
        lambda: [torch.binomial(total, chance), torch.poisson(rate), torch._standard_gamma(rate)]
    )
    gammas = torch.tensor([torch.finfo(dtype).tiny, inf, nan, nan])
    exact = [expected, torch.tensor([0, inf, nan, nan]), gammas]
    torch.testing.assert_close(found, exact, rtol=0, atol=0, equal_nan=True)
    for weights in ([0.0, 0.0], [1.0, -1.0], [nan, 1.0]):
        with pytest.raises(RuntimeError, match="invalid probabilities"):
            hashed(lambda given=weights: torch.tensor(given).multinomial(1))


def test_a_draw_depends_on_no_other(dtype):
    """Its neighbours may take another method, and be more or fewer."""
    total, chance = torch.rand(5000).mul(14).exp().floor(), torch.rand(5000)
    others = torch.where(torch.rand(5000) < 0.5, total, 3.0)
    for sample in (
        torch.binomial,
        lambda n, p: torch.poisson(n * p) + torch._standard_gamma(n * p),
    ):
        whole = hashed(lambda: sample(total, chance))  # noqa: B023
        part = hashed(lambda: sample(others[:3001], chance[:3001]))  # noqa: B023
        same = (others == total)[:3001]
        assert torch.equal(whole[:3001][same], part[same])


def test_draws_are_independent(float64):
    def pair():
        return [dist.Binomial(200, 0.5).sample((DRAWS,)).sub(100) / 50**0.5 for _ in range(2)]

    first, second = hashed(pair)
    for other in (second, first.roll(1), first.roll(512), hashed(pair, step=2)[0]):
        assert_mean(first * other, 0.0, max_error=0.002)
        assert_mean(first**2 * other**2, 1.0)


class Many:
    """Each state key holds a draw whose mean is known."""

    def __init__(self, shape):
        self.shape = shape

    def init(self, state):
        state.update(dict.fromkeys(self.means(), 0.0))

    def means(self):
        a = self.shape
        resultant = torch.tensor(special.i1(2) / special.i0(2), dtype=a.dtype)
        return {"gamma": a / 2, "beta": a / (a + 1), "count": a, "cos": resultant, "kind": 0.75}

    def step(self, state):
        state["gamma"] = pyro.sample("gamma", dist.Gamma(self.shape, 2.0))
        state["beta"] = pyro.sample("beta", dist.Beta(self.shape, 1.0))
        arrived = pyro.sample("arrived", dist.Poisson(50 * self.shape))
        state["count"] = pyro.sample("count", dist.Binomial(arrived, 0.02))
        state["cos"] = pyro.sample("angle", dist.VonMises(0.0, 2.0)).cos()
        state["kind"] = 1.0 * pyro.sample("kind", dist.Categorical(torch.tensor([0.25, 0.75])))


def filtered(shape):
    options = {"batch_size": 40, "differentiable": shape.requires_grad, "compile": True}
    result = pfx.SMCFilter(Many(shape), None, 5000, **options).run(steps=1)
    for key, exact in Many(shape).means().items():
        assert_mean(result.mean[key][0], torch.as_tensor(exact).flatten()[0])
    assert not next(reversed(runner._plans.values())).forward.uses_generator
    return result


@pytest.mark.slow
def test_in_a_filter_with_gradients(dtype):
    result = filtered(shape := torch.full((40,), 1.5, requires_grad=True))
    for key in ("gamma", "beta", "count"):
        found, exact = (
            torch.autograd.grad(value.sum(), shape, retain_graph=True)[0]
            for value in (result.mean[key], Many(shape).means()[key])
        )
        assert_mean(found, exact[0])


@pytest.mark.slow
@pytest.mark.inductor
def test_in_machine_code():
    filtered(torch.full((40,), 1.5))
