import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx.exact import grid_filter, kalman_filter, kalman_smoother

from ..helpers import NAN, Counting, plane


def test_the_known_nile_likelihoods(float64):
    model, flow = pfx.models.nile()
    assert kalman_filter(model, flow).log_likelihood.item() == pytest.approx(-639.2414, abs=1e-4)
    vague = pfx.models.LocalLevel(1469.1, 15099.0, 0.0, 1e7 - 1469.1)
    assert kalman_filter(vague, flow).log_likelihood.item() == pytest.approx(-641.5856, abs=1e-4)


def test_kalman_against_one_joint_gaussian(float64):
    model, y = plane(), torch.tensor([[0.8, NAN], [1.1, -0.4]])
    a, h = model.transition_matrix, torch.block_diag(*[model.observation_matrix] * 2)[[0, 2, 3]]
    first = a @ model.initial_covariance @ a.T + model.transition_covariance
    second = a @ first @ a.T + model.transition_covariance
    prior = torch.cat([torch.cat([first, first @ a.T], 1), torch.cat([a @ first, second], 1)])
    mean = torch.cat([a @ model.initial_mean, a @ a @ model.initial_mean])
    noise = torch.block_diag(*[model.observation_covariance] * 2)[[0, 2, 3]][:, [0, 2, 3]]
    seen, spread = y.flatten()[[0, 2, 3]], h @ prior @ h.T + noise
    gain = prior @ h.T @ spread.inverse()
    smoothed = kalman_smoother(model, y)
    torch.testing.assert_close(
        smoothed.log_likelihood, dist.MultivariateNormal(h @ mean, spread).log_prob(seen)
    )
    torch.testing.assert_close(smoothed.mean["x"].flatten(), mean + gain @ (seen - h @ mean))
    torch.testing.assert_close(smoothed.variance["x"].flatten(), (prior - gain @ h @ prior).diag())


@pytest.mark.parametrize("level_variance", [1.0, [0.5, 2.0]])
def test_the_grid_against_kalman(level_variance, float64):
    model, y = (
        pfx.models.LocalLevel(torch.tensor(level_variance)),
        [[0.5, 1.0], [NAN, -2.0], [1.0, 0.0]],
    )
    grid, kalman = (
        grid_filter(model, torch.linspace(-15, 15, 301), y, batch_size=2),
        kalman_filter(model, y),
    )
    torch.testing.assert_close(grid.log_likelihood, kalman.log_likelihood)
    torch.testing.assert_close((grid.mean, grid.variance), (kalman.mean, kalman.variance))


def test_the_grid_follows_a_counter(float64):
    found = grid_filter(Counting(), torch.linspace(-10, 15, 251), [1.5, 2.0])
    expected = kalman_filter(pfx.models.LocalLevel(), [0.5, -1.0])
    torch.testing.assert_close(found.log_likelihood, expected.log_likelihood)


def test_the_grid_says_when_it_is_not_exact():
    with pytest.warns(UserWarning, match="widen"):
        grid_filter(pfx.models.LocalLevel(), torch.linspace(-1, 1, 50), [0.5])
    with pytest.warns(UserWarning, match="finer"):
        grid_filter(pfx.models.LocalLevel(1.0, 1e-4), torch.linspace(-9, 9, 50), [0.5])
    with pytest.raises(ValueError, match="scalar latent"):
        grid_filter(plane(), torch.linspace(-1, 1, 50), [[0.5, 0.5]])
