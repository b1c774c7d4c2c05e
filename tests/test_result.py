import pandas as pd
import pyro
import pytest
import torch

import pyro_pfx as pfx

from .helpers import Bimodal, Walk, assert_mean, assert_unbiased, plane, plane_data, replicate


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


def test_each_step_has_its_share_of_the_likelihood(dtype, compile):
    y = plane_data(gaps=True)
    result = replicate(plane(), y, particles=500, compile=compile)
    assert result.log_increments.shape == (5, 400) and not result.log_increments[3].any()
    for rows in range(1, 6):
        exact = pfx.exact.kalman_filter(plane(), y[:rows]).log_likelihood
        assert_unbiased(result.log_increments[:rows].sum(0), exact)
    torch.testing.assert_close(result.log_increments.sum(0), result.log_likelihood)


def test_the_shares_include_init_and_carry_gradients(compile):
    class Observing(pfx.models.LocalLevel):
        def init(self, state):
            super().init(state)
            pyro.factor("start", -(state["x"] ** 2))

    variance = torch.tensor(1.0, requires_grad=True)
    result = pfx.SMCFilter(Observing(variance), differentiable=True, compile=compile).run(
        [0.5, 2.0]
    )
    totals = result.log_increments.sum(), result.log_likelihood
    torch.testing.assert_close(*totals)
    torch.testing.assert_close(
        *(torch.autograd.grad(x, variance, retain_graph=True) for x in totals)
    )


def test_a_collapse_is_in_the_summary():
    y = pd.Series([0.0, 0.5, 40.0], ["Monday", "Tuesday", "Wednesday"])
    smc = pfx.SMCFilter(Walk(), seed=0)
    result = smc.run(y)
    assert result.collapsed.tolist() == [False, False, True]
    assert "collapsed at step 3 (Wednesday)" in result.summary() and "more particles" in str(result)
    assert "collapsed" not in smc.run(y[:2]).summary() + smc.run(y[:0]).summary()
    both = pfx.SMCFilter(Walk(), batch_size=2).run([[0.0, 40.0]])
    assert "collapsed in 1 of the filters at step 1" in both.summary()
