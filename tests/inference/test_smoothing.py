from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

import pyro_pfx as pfx

from ..helpers import MAX_ERROR, NAN, Counting, assert_mean, assert_moments, plane, plane_data
from ..program.test_model_kinds import NoiseBehindDelta


def batch(model, **options):
    return pfx.SMCFilter(model, **{"num_particles": 1000, "batch_size": 40, "seed": 0} | options)


@pytest.mark.parametrize("resampler", ["systematic", "corrected-genetic"])
@pytest.mark.parametrize("method", ["genealogy", "backward"])
@pytest.mark.slow_unless({"dtype": torch.float32}, {"method": "genealogy"})
def test_a_vector_state(method, resampler, dtype):
    y = plane_data(gaps=True)
    particles = 500 if method == "backward" else 1000  # which costs particles times paths
    smc = batch(plane(), resampler=resampler, num_particles=particles)
    paths = pfx.smooth(smc, y, method=method, num_paths=192)
    assert_moments(paths, pfx.exact.kalman_smoother(plane(), y))


@pytest.mark.parametrize("lag", [0, 2, 9])
def test_a_fixed_lag_sees_that_far_ahead(lag):
    y = plane_data()
    known = [pfx.exact.kalman_smoother(plane(), y[: t + lag + 1]) for t in range(5)]
    exact = SimpleNamespace(
        **{
            name: {"x": torch.stack([getattr(e, name)["x"][t] for t, e in enumerate(known)])}
            for name in ("mean", "variance")
        }
    )
    assert_moments(pfx.smooth(batch(plane()), y, method="fixed-lag", lag=lag), exact)


@pytest.mark.parametrize("resampler", ["systematic", "rejuvenate"])
def test_backward_sampling_follows_a_counter(resampler):
    smc = batch(Counting(), resampler=resampler)
    paths = pfx.smooth(smc, [1.5, 2.0, 8.0], num_paths=64)
    exact = pfx.exact.kalman_smoother(pfx.models.LocalLevel(), [0.5, -1.0, 2.0])
    assert_mean(paths.mean["x"], exact.mean["x"] + torch.tensor([1, 3, 6]), dim=1, max_error=0.025)
    assert smc.model.t == 3


def test_deterministic_state_is_smoothed_by_genealogy_and_refused_by_backward_sampling():
    y = [0.5, 2.0, -1.0]
    paths = pfx.smooth(batch(NoiseBehindDelta()), y, method="genealogy")
    assert_moments(paths, pfx.exact.kalman_smoother(pfx.models.LocalLevel(), y))
    with pytest.raises(ValueError, match=r"state\['x'\].*genealogy"):
        pfx.smooth(batch(NoiseBehindDelta(), num_particles=20), y)


class ByHand(pfx.resamplers.Resampler):
    """Moves the state itself, and the notes too if it is ``careful``."""

    def __init__(self, careful):
        self.careful = careful

    def resample(self, population, context):
        copies = super().resample(population, context)
        notes = dict(copies.notes) if self.careful else {}
        return replace(population, state=copies.state, log_weights=copies.log_weights, notes=notes)


def test_a_hook_that_builds_its_own_populations():
    y, exact = plane_data(), pfx.exact.kalman_smoother(plane(), plane_data())
    smc = batch(plane(), resampler=ByHand(True))
    assert_moments(pfx.smooth(smc, y, method="genealogy"), exact)
    assert smc.state_dict()["population"][2] == {}
    with pytest.raises(ValueError, match="dropped it"):
        pfx.smooth(batch(plane(), resampler=ByHand(False)), y, method="genealogy")


def test_genealogy_is_refused_where_there_is_none():
    with pytest.raises(ValueError, match="no ancestry"):
        pfx.smooth(batch(plane(), resampler="rejuvenate"), plane_data(), method="genealogy")


def test_forecasts(dtype):
    model, y = plane(), plane_data()
    smc = batch(model)
    smc.run(y)
    future = pfx.forecast(smc, steps=3)
    exact = pfx.exact.kalman_filter(model, torch.cat([y, torch.full((3, 2), NAN)]))
    mean, variance = exact.mean["x"][5:], exact.variance["x"][5:]
    assert_moments(future, SimpleNamespace(mean={"x": mean}, variance={"x": variance}))
    assert_mean(future.mean["y"], mean @ model.observation_matrix.T.double(), dim=1, max_error=0.02)
    upper, deviation = future.interval("x", 0.5)[1], variance.sqrt()
    assert_mean(upper, mean + 0.67449 * deviation, dim=1, max_error=MAX_ERROR * deviation)


def test_a_forecast_leaves_the_filter_alone():
    smc = pfx.SMCFilter(Counting(), seed=0)
    expected = smc.run([1.0, 3.0]).log_likelihood
    smc.run([1.0])
    future = pfx.forecast(smc, steps=2)
    assert future.mean["y"].shape == future.interval("y")[0].shape == (2,)
    smc.step(3.0)
    assert smc.log_likelihood == expected
