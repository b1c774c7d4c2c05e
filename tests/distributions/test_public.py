"""``pfx.distributions``, against SciPy."""

import itertools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import pyro_pfx as pfx
from pyro_pfx.distributions import DiscretizedNormal, EulerMultinomial, GammaWhiteNoise

from ..helpers import NAN, assert_estimate, assert_mean, assert_unbiased, observing, replicate


def exit_chances(rates, dt):
    leaving = -math.expm1(-sum(rates) * dt)
    return [leaving * rate / (sum(rates) or 1) for rate in rates] + [math.exp(-sum(rates) * dt)]


@pytest.mark.parametrize(
    "rates", [[2.0], [1.5, 0.5], [0.25, 0.0, 4.0], [0.0, 0.0], [2.0**-40, 0.0]]
)
def test_exits_are_multinomial(rates, dtype):
    outcomes = torch.tensor(list(itertools.product(range(6), repeat=len(rates)))).to(dtype)
    fn = EulerMultinomial(torch.tensor([[4], [0]]), rates, 0.5)
    chances = np.array(exit_chances(rates, 0.5))
    for total, found in zip([4, 0], fn.log_prob(outcomes), strict=True):
        full = np.column_stack([outcomes.cpu(), total - outcomes.sum(-1).cpu()]).astype(float)
        exact = (special.xlogy(full, chances) - special.gammaln(full + 1)).sum(-1)
        exact = np.where(full[:, -1] < 0, -math.inf, exact + math.lgamma(total + 1))
        torch.testing.assert_close(found, torch.tensor(exact).to(found))
    draws = fn.sample((40_000,))[:, 0]
    hits = (draws == outcomes).all(-1).double()
    exact = fn.log_prob(outcomes)[0].exp()
    error = (exact * (1 - exact) / len(hits)).sqrt() + 1 / len(hits)
    assert_estimate(hits.mean(0), error, exact, max_error=0.003)
    assert not hits[:, exact < 1e-9].any()
    torch.testing.assert_close(fn.mean[0, 0], exact @ outcomes)
    torch.testing.assert_close(fn.variance[0, 0], exact @ (outcomes - fn.mean[0]) ** 2)


def test_a_rare_exit_of_a_large_compartment_in_float32():
    fn = EulerMultinomial(1e9, [50.0, 1e-7], 0.02)
    assert_mean(fn.sample((20_000,))[:, 1], 1e9 * exit_chances([50, 1e-7], 0.02)[1])


def test_the_gradient_of_exits_at_a_rate_of_zero(float64):
    rates = torch.zeros(2, requires_grad=True)
    EulerMultinomial(7, rates, 0.5).log_prob(torch.zeros(2)).backward()
    assert rates.grad.tolist() == [-3.5, -3.5]


@pytest.mark.parametrize("rates", [2.0, [], torch.tensor(2.0)])
def test_exits_need_a_list_of_rates(rates):
    with pytest.raises(ValueError, match="one entry for each exit"):
        EulerMultinomial(5, rates)


def test_white_noise(dtype):
    scale = torch.tensor(0.3, requires_grad=True)
    draws = GammaWhiteNoise(scale, 0.25).expand((200_000,)).rsample()
    assert_mean(draws, 0.25)
    assert_mean((draws - 0.25) ** 2, 0.3**2 * 0.25)
    exact = stats.gamma(0.25 / 0.09, scale=0.09).logpdf(0.4)
    assert GammaWhiteNoise(scale, 0.25).log_prob(torch.tensor(0.4)).item() == pytest.approx(
        exact, 1e-5
    )
    assert (GammaWhiteNoise(0.0, 0.25).sample((1000,)) / 0.25 - 1).abs().max() < 1e-4


@pytest.mark.parametrize(("loc", "scale"), [(12.25, 4.0), (-3.0, 2.0), (0.25, 0.125), (900.0, 8.0)])
def test_a_discretized_normal_keeps_its_tails(loc, scale, dtype):
    counts, fn = np.arange(2000.0), DiscretizedNormal(loc, scale)
    normal, above = stats.norm(loc, scale), counts > loc
    near = np.where(above, normal.logsf(counts - 0.5), normal.logcdf(counts + 0.5))
    far = np.where(above, normal.logsf(counts + 0.5), normal.logcdf(counts - 0.5))
    exact = near + np.log1p(-np.exp(far - near))
    exact[0] = normal.logcdf(0.5)
    found = fn.log_prob(torch.tensor(counts, dtype=dtype))
    torch.testing.assert_close(found, torch.tensor(exact, dtype=dtype))
    hits = fn.sample((40_000,)).long().bincount(minlength=2000)
    assert stats.binomtest(hits[exact.argmax()].item(), 40_000, math.exp(exact.max())).pvalue > 1e-5


def test_a_discretized_normal_without_spread(float64):
    loc = torch.tensor([0.0, -4.0, 2.2], requires_grad=True)
    found = DiscretizedNormal(loc, 0.0).log_prob(torch.tensor([[0.0], [2.0]]))
    assert found.exp().tolist() == [[1, 1, 0], [0, 0, 1]]
    assert torch.autograd.grad(found.exp().sum(), loc)[0].isfinite().all()


class Ward:
    """Six patients, who recover or die at a noisy rate. The recoveries are reported roughly."""

    def init(self, state):
        state["x"] = 6.0

    def step(self, state, y):
        noise = pyro.sample("noise", GammaWhiteNoise(0.5, 0.5)) / 0.5
        exits = pyro.sample("exits", EulerMultinomial(state["x"], [0.8 * noise, 0.2], 0.5))
        state["x"] = state["x"] - exits.sum(-1)
        pyro.sample("y", DiscretizedNormal(exits[..., 0], 0.5 * exits[..., 0].sqrt()), obs=y)

    def exact(self, ys):
        noises = stats.gamma(2, scale=0.5).ppf((np.arange(2000) + 0.5) / 2000)
        chances = np.array([exit_chances([0.8 * noise, 0.2], 0.5) for noise in noises])
        mass = np.eye(7)[6]
        for y in ys:
            following = np.zeros(7)
            for size, well, dead in itertools.product(range(7), repeat=3):
                if (left := size - well - dead) >= 0:
                    moved = stats.multinomial.pmf([well, dead, left], size, chances).mean()
                    report = stats.norm(well, 0.5 * well**0.5 + 1e-9)
                    seen = report.cdf(y + 0.5) - (y > 0) * report.cdf(y - 0.5)
                    following[left] += mass[size] * moved * (1 if math.isnan(y) else seen)
            mass = following
        return math.log(mass.sum())


@pytest.mark.slow_unless({"resampler": "systematic"})
@pytest.mark.parametrize("resampler", ["systematic", "corrected-genetic", "tempered-genetic"])
def test_all_three_in_a_filter_with_a_gap(resampler, compile):
    y = [2.0, NAN, 0.0, 1.0]
    result = replicate(Ward(), y, particles=100, resampler=resampler, compile=compile)
    assert_unbiased(result.log_likelihood, Ward().exact(y))


@pytest.mark.parametrize(
    ("fn", "cause"),
    [
        (lambda x: DiscretizedNormal(x, -1.0), "scale of DiscretizedNormal"),
        (lambda x: GammaWhiteNoise(-x.abs()), "scale of GammaWhiteNoise"),
        (lambda x: EulerMultinomial(3, [x.abs(), -1.0]), "rates of EulerMultinomial"),
        (lambda x: EulerMultinomial(2.5, [x.abs(), 1.0]), "total_count of EulerMultinomial"),
    ],
)
def test_an_invalid_parameter_is_named(fn, cause, compile):
    model = observing(lambda x: dist.Normal(pyro.sample("n", fn(x)).view(len(x), -1)[:, 0], 1.0))
    with pytest.raises(ValueError, match=cause):
        pfx.SMCFilter(model, compile=compile).run([1.0])


def test_the_boarding_school_has_its_published_likelihood():
    """That is -74.33 with a standard error of 0.24."""
    model, in_bed = pfx.models.boarding_school()
    found = replicate(model, in_bed, particles=5000, batch=20, compile=True).log_likelihood
    ratios = (found.double() + 74.33).exp()
    error = math.hypot(0.24, ratios.std() / ratios.mean() / 20**0.5)
    assert abs(ratios.mean().log()) < 3 * error < 1.5
