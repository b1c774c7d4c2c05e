"""Whatever claims to be valid has an unbiased likelihood and the right moments."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx import resamplers
from pyro_pfx.comparison.scoring import rms_by_series

from ..helpers import (
    Bimodal,
    Positive,
    assert_mean,
    assert_moments,
    assert_positive,
    assert_unbiased,
    plane,
    plane_data,
    replicate,
)


class Terrible(resamplers.Search):
    """Sends every scout to one side of the worst one, and some to nowhere."""

    def search(self, positions, fitness, random):
        worst = resamplers.gather(positions, fitness.initial.argmin(0, keepdim=True))
        return torch.where(random.uniform(*positions.shape) < 0.2, torch.nan, worst + 3)


VALID = [name for name in resamplers.names() if resamplers.get(name).valid]
VALID += [resamplers.Corrected(Terrible()), resamplers.Corrected(Terrible(), 2, refinements=0)]
VALID += [resamplers.Rejuvenate(lag=2)]
REPRESENTATIVES = [
    {"resampler": name} for name in ("systematic", "auxiliary", "rejuvenate", "corrected-genetic")
]
QUICK = REPRESENTATIVES + [
    {"resampler": name, "name": "linear"}
    for name in ("stratified", "residual", "multinomial", "soft", "tempered-genetic")
]


def problem(name):
    if name == "linear":
        model, y = plane(), plane_data()[:3]
        return model, y, pfx.exact.kalman_filter(model, y)
    if name == "bimodal":
        model, y, grid = Bimodal(), [2.0, 0.8, 3.0], torch.linspace(-8, 8, 801)
    else:
        model, y, grid = Positive(), [1.5, 3.0, 2.0], torch.linspace(0.01, 16, 801)
    return model, y, pfx.exact.grid_filter(model, grid, y)


def check_likelihood(name, resampler):
    model, y, exact = problem(name)
    batch = 600
    if name == "bimodal":  # few particles meet its narrow modes, and fewer after a look ahead
        batch = 8000 if resampler == "auxiliary" else 1800
    result = replicate(model, y, particles=32, batch=batch, resampler=resampler)
    assert_unbiased(result.log_likelihood, exact.log_likelihood)


def check_moments(name, resampler):
    model, y, exact = problem(name)
    batch = 100 if name == "bimodal" else 40
    assert_moments(replicate(model, y, particles=1000, batch=batch, resampler=resampler), exact)


problems = pytest.mark.parametrize("name", ["linear", "bimodal", "positive"])


@problems
@pytest.mark.parametrize("resampler", VALID, ids=str)
@pytest.mark.slow_unless(*(case | {"dtype": torch.float32} for case in QUICK))
def test_the_likelihood_is_unbiased(resampler, name, dtype):
    check_likelihood(name, resampler)


@problems
@pytest.mark.parametrize("resampler", VALID, ids=str)
@pytest.mark.slow_unless(*QUICK)
def test_the_moments_converge(resampler, name):
    check_moments(name, resampler)


@problems
@pytest.mark.parametrize("resampler", ["genetic", "gravitational-field", "chaotic-crow-search"])
def test_published_searches_fail_the_same_tests(resampler, name):
    model, y, _ = problem(name)
    assert not replicate(model, y, particles=32, batch=2, resampler=resampler).valid
    if name == "linear":  # in the others the next step depends too little on where particles are
        with pytest.raises(AssertionError, match="off by"):
            check_likelihood(name, resampler)
    with pytest.raises(AssertionError, match="off by"):
        check_moments(name, resampler)


@pytest.mark.parametrize("threshold", [0, 1])
@pytest.mark.slow
def test_correction_is_unbiased_with_three_particles(threshold):
    model, y, exact = problem("bimodal")
    options = {"resampler": "corrected-genetic", "ess_threshold": threshold}
    result = replicate(model, y, particles=3, batch=50_000, **options)
    assert_unbiased(result.log_likelihood, exact.log_likelihood)


def test_soft_weights_survive_a_missing_row():
    model, y = pfx.models.LocalLevel(0.0025, 0.25), [0.0, None, 2.0]
    result = replicate(model, y, particles=4, batch=400_000, resampler="soft", ess_threshold=1)
    assert_unbiased(result.log_likelihood, pfx.exact.kalman_filter(model, y).log_likelihood)


def test_kernels_follow_a_sharp_correlated_posterior(dtype):
    """One sensor sees the sum of two components a thousand times more sharply than the prior."""
    model = pfx.models.LinearGaussian(
        torch.zeros(2, 2), torch.eye(2), [[1.0, 1.0]], [[1e-6]], [0, 0], torch.eye(2)
    )
    result = replicate(model, [[0.7]], particles=100, batch=50, resampler="corrected-genetic")
    assert result.ess.mean() > 80  # a tenth of the children come from the prior
    assert_unbiased(result.log_likelihood, pfx.exact.kalman_filter(model, [[0.7]]).log_likelihood)


def test_correction_beats_ten_times_the_particles_on_sharp_observations():
    model = pfx.models.Lorenz96()
    drawn = pfx.simulate(model, steps=8, batch_size=20, seed=0)
    corrected = replicate(model, drawn["y"], particles=50, batch=20, resampler="corrected-genetic")
    plain = replicate(model, drawn["y"], particles=500, batch=20)
    corrected, plain = (
        rms_by_series(result.mean["x"] - drawn["x"]) for result in (corrected, plain)
    )
    assert_positive(plain - corrected, max_error=0.1)


class Static:
    def init(self, state):
        state["mean"] = pyro.sample("mean", dist.Normal(0.0, 100.0))

    def step(self, state, y):
        pyro.sample("y", dist.Normal(state["mean"], 1.0), obs=y)


@pytest.mark.parametrize("resampler", ["rejuvenate", resamplers.Rejuvenate(lag=None)], ids=str)
@pytest.mark.slow_unless({"resampler": "rejuvenate"})
def test_a_static_parameter_keeps_its_width(resampler):
    y, variance = 3 + torch.randn(200), 1 / (200 + 1e-4)
    result = replicate(Static(), y, particles=300, batch=30, resampler=resampler)
    assert_mean(result.mean["mean"][-1], y.sum() * variance, max_error=0.03 * variance**0.5)
    assert_mean(result.variance["mean"][-1], variance)
    assert 0.1 < result.diagnostics["acceptance"].nanmean() < 0.9
    plain = replicate(Static(), y, particles=300, batch=30)
    assert plain.variance["mean"][-1].median() < variance / 10
