import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx.comparison.scoring import rms_by_series
from pyro_pfx.proposals import Unscented

from ..helpers import (
    MAX_ERROR,
    Counting,
    Mixed,
    Positive,
    Walk,
    assert_mean,
    assert_unbiased,
    plane,
    plane_data,
    replicate,
)


def one_step(model, y, iterations=1, **options):
    smc = pfx.SMCFilter(model, Unscented(model, iterations), 50, ess_threshold=0, seed=0, **options)
    smc.init()
    parents = smc.state["x"]
    smc.step(y)
    return parents, smc.log_weights + smc.log_likelihood + torch.tensor(50.0).log()


@pytest.mark.parametrize("iterations", [1, 3])
def test_it_is_the_optimal_proposal_on_a_linear_gaussian_model(iterations, dtype, compile):
    """Only the optimal proposal has the weight p(y | parent), whatever is drawn."""
    model, y = plane(), plane_data()[0]
    parents, log_weights = one_step(model, y, iterations, compile=compile)
    seen = model.observation_matrix
    covariance = seen @ model.transition_covariance @ seen.T + model.observation_covariance
    predictive = dist.MultivariateNormal(parents @ model.transition_matrix.T @ seen.T, covariance)
    torch.testing.assert_close(
        log_weights, predictive.log_prob(y), rtol=0, atol=1000 * torch.finfo(dtype).eps
    )


def test_it_is_optimal_across_chained_sites_in_a_plate(float64):
    class Chained:
        def init(self, state):
            with pyro.plate("pair", 2):
                state["x"] = pyro.sample("x", dist.Normal(0.0, 1.0))

        def step(self, state, y):
            shared = pyro.sample("shared", dist.Normal(0.0, 2.0))
            with pyro.plate("pair", 2):
                state["x"] = x = pyro.sample("x", dist.Normal(state["x"] + shared, 1.0))
                pyro.sample("y", dist.Normal(x, 0.5), obs=y)

    y = torch.tensor([1.0, -0.5])
    parents, log_weights = one_step(Chained(), y, max_plate_nesting=1)
    predictive = dist.MultivariateNormal(parents, 4 + 1.25 * torch.eye(2))
    torch.testing.assert_close(log_weights, predictive.log_prob(y))


def test_missing_sensors(dtype):
    model, y = plane(), plane_data(gaps=True)
    result = replicate(model, y, particles=20, guide=Unscented(model))
    assert_unbiased(result.log_likelihood, pfx.exact.kalman_filter(model, y).log_likelihood)


@pytest.mark.parametrize("resampler", ["systematic", "corrected-genetic"])
def test_a_positive_state(resampler):
    model, y = Positive(), [1.5, 3.0]
    result = replicate(
        model, y, particles=20, batch=200, guide=Unscented(model), resampler=resampler
    )
    exact = pfx.exact.grid_filter(model, torch.linspace(0.01, 16, 801), y)
    assert_unbiased(result.log_likelihood, exact.log_likelihood)


@pytest.mark.parametrize(
    "model", [Mixed(), Counting(), Walk(lambda x, y: pyro.factor("f", -x * x))]
)
def test_it_agrees_with_the_plain_filter_on_other_models(model):
    guided = replicate(model, [1.0, 2.5], particles=50, guide=Unscented(model))
    plain = replicate(model, [1.0, 2.5], particles=500, seed=1)
    found, expected = guided.log_likelihood.exp(), plain.log_likelihood.exp()
    assert_mean(found - expected, 0.0, max_error=MAX_ERROR * expected.mean())


def with_obs_mask(x, y):
    pyro.sample("y", dist.Normal(x, 1.0), obs=y, obs_mask=y > -99)


def with_mask(x, y):
    pyro.sample("idle", dist.Normal(0.0, 1.0).mask(False))
    pyro.sample("y", dist.Normal(x, 1.0).mask(y > -99), obs=y)


@pytest.mark.parametrize("observe", [with_obs_mask, with_mask])
def test_masked_sites(observe):
    model = Walk(observe)
    result = replicate(model, [0.5, -99.0, 1.0], particles=20, guide=Unscented(model))
    exact = pfx.exact.kalman_filter(pfx.models.LocalLevel(), [0.5, None, 1.0])
    assert_unbiased(result.log_likelihood, exact.log_likelihood)


@pytest.mark.parametrize("resampler", ["systematic", "one-step-genetic"])
@pytest.mark.slow_unless({"resampler": "systematic"})
def test_it_halves_the_error_on_van_der_merwes_benchmark(resampler):
    model, times = pfx.models.VanDerMerwe(), torch.arange(1.0, 61.0)
    drawn = pfx.simulate(model, times, batch_size=12, seed=0)

    def rmse(**options):
        result = replicate(model, times, drawn["y"], batch=12, **options)
        return rms_by_series(result.mean["x"] - drawn["x"]).mean()

    assert rmse(guide=Unscented(model), resampler=resampler) < rmse() / 2
