import math

import pyro
import pytest
import torch

import pyro_pfx as pfx

from ..helpers import (
    Walk,
    assert_estimate,
    assert_mean,
    assert_moments,
    assert_unbiased,
    plane,
    plane_data,
    replicate,
)

CLASSIC = ["systematic", "stratified", "residual", "multinomial"]


@pytest.mark.parametrize("batched", [False, True], ids=["single", "batched"])
@pytest.mark.parametrize("threshold", [0.1, 0.5, 1])
@pytest.mark.parametrize("resampler", CLASSIC)
@pytest.mark.slow_unless(
    {"threshold": 0.5, "dtype": torch.float32, "compile": False},
    {"resampler": "systematic", "threshold": 0.5, "batched": True},
)
def test_nile_agrees_with_kalman(resampler, threshold, batched, dtype, compile):
    model, flow = pfx.models.nile()
    options = {"resampler": resampler, "ess_threshold": threshold, "compile": compile}
    if batched:
        estimates = replicate(model, flow, particles=2000, batch=40, **options).log_likelihood
    else:
        smc = pfx.SMCFilter(model, num_particles=5000, **options)
        estimates = torch.stack([smc.run(flow).log_likelihood for _ in range(16)])
    assert estimates.dtype == dtype
    # The log of an unbiased estimate is low by half its variance.
    assert_mean(estimates + estimates.var() / 2, -639.2414, max_error=0.1)


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@pytest.mark.parametrize("resampler", CLASSIC)
def test_three_steps_are_unbiased_with_few_particles(resampler, threshold, dtype, compile):
    model, y = pfx.models.LocalLevel(), torch.tensor([0.5, 2.0, 1.0])
    options = {"resampler": resampler, "ess_threshold": threshold, "compile": compile}
    result = replicate(model, y, particles=5, batch=20_000, **options)
    assert_unbiased(result.log_likelihood, pfx.exact.kalman_filter(model, y).log_likelihood)


def test_vector_moments_agree_with_kalman(dtype, compile):
    result = replicate(plane(), plane_data(), particles=2000, batch=60, compile=compile)
    assert_moments(result, pfx.exact.kalman_filter(plane(), plane_data()))


@pytest.mark.slow
def test_a_million_float32_particles_stay_in_range():
    model, times = pfx.models.Growth(), torch.arange(200.0)
    y = pfx.simulate(model, times, seed=0)["y"]
    result = pfx.SMCFilter(model, num_particles=10**6, ess_threshold=1, seed=0).run(times, y)
    exact = pfx.exact.grid_filter(model, torch.linspace(-40, 40, 801), times, y)
    smaller = replicate(model, times, y, particles=10**4, batch=16, ess_threshold=1)
    expected_error = smaller.log_likelihood.std() / math.sqrt(100)
    assert_estimate(result.log_likelihood, expected_error, exact.log_likelihood, max_error=0.1)


def test_a_long_sum_does_not_drift_in_float32():

    model = Walk(lambda x, y: pyro.factor("cost", y))
    costs = torch.cat([torch.tensor([-1e6]), torch.full((500,), -0.02)])
    result = pfx.SMCFilter(model, num_particles=1).run(costs)
    assert result.log_likelihood.item() == -1e6 - 10
