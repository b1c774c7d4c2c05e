import pytest
import torch

import pyro_pfx as pfx

from .helpers import Bimodal, Walk, assert_mean, plane, plane_data, replicate


def test_quantiles_agree_with_kalman(dtype, compile):
    options = {"keep_history": True, "compile": compile}
    result = replicate(plane(), plane_data(), particles=4000, batch=30, **options)
    exact = pfx.exact.kalman_filter(plane(), plane_data())
    lower, upper = result.interval("x", 0.9)
    deviation = exact.variance["x"].sqrt()
    for found, score in ((lower, -1.644854), (result.quantile("x", 0.5), 0), (upper, 1.644854)):
        assert_mean(found, exact.mean["x"] + score * deviation, dim=1, max_error=0.02 * deviation)


def test_the_map_estimate_is_at_the_higher_mode_where_the_mean_is_not():
    exact = pfx.exact.grid_filter(Bimodal(), torch.linspace(-8, 8, 801), [4.0])
    peak = exact.grid[exact.density[0].argmax()]
    result = pfx.SMCFilter(Bimodal(), num_particles=20_000, keep_history=True, seed=0).run([4.0])
    width = 0.5 / (2 * peak)  # of that mode
    assert abs(result.map_estimate("x")[0] - peak) < width
    assert abs(result.mean["x"][0] - peak) > 5 * width


def test_figures_of_the_weights():
    smc = pfx.SMCFilter(Walk(), None, 40, ess_threshold=1, keep_history=True, seed=0)
    result = smc.run([0.5, 3.0])
    weights, particles = result.history.log_weights.exp(), result.history.particles["x"]
    torch.testing.assert_close(result.weight_variance, weights.var(1, correction=0))
    torch.testing.assert_close(result.mean["x"], (weights * particles).sum(1))
    assert result.best_particle("x")[1] == particles[1, weights[1].argmax()]
    assert result.distinct[-1] == len(smc.state["x"].unique()) < 40
    assert result.evaluations == 3 * 40


def test_costly_figures_have_to_be_asked_for():
    with pytest.raises(ValueError, match="keep_history=True"):
        pfx.SMCFilter(Walk()).run([0.0]).interval("x")
