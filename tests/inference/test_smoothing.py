from dataclasses import replace
from types import SimpleNamespace

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx

from ..helpers import MAX_ERROR, NAN, Counting, Walk, assert_mean, assert_moments, plane, plane_data
from ..program.test_model_kinds import NoiseBehindDelta


def batch(model, **options):
    return pfx.SMCFilter(model, **{"num_particles": 1000, "batch_size": 40, "seed": 0} | options)


@pytest.mark.parametrize("resampler", ["systematic", "corrected-genetic"])
@pytest.mark.parametrize("method", ["genealogy", "backward"])
@pytest.mark.slow_unless({"dtype": torch.float32, "resampler": "systematic"})
def test_a_vector_state(method, resampler, dtype):
    y = plane_data(gaps=True)
    particles = 500 if method == "backward" else 1000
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
        pfx.smooth(batch(NoiseBehindDelta(), num_particles=20), y, method="backward")


class Recursive(Walk):
    def step(self, state, y=None):
        state["x"] = 1.0 * state["x"] + pyro.sample("noise", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y)


class NoDensity(dist.Normal):
    def log_prob(self, value):
        raise NotImplementedError


class Simulator(Walk):
    def step(self, state, y=None):
        state["x"] = pyro.sample("x", NoDensity(state["x"], 1.0))
        pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y)


class Unnamed(Walk):
    """Most of its noise is no site."""

    def step(self, state, y=None):
        state["x"] = state["x"] + 0.96 * torch.randn_like(state["x"])
        state["x"] = pyro.sample("x", dist.Normal(state["x"], 0.28))
        pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y)


@pytest.mark.parametrize(
    ("model", "method"),
    [(Walk, "backward"), *((m, "genealogy") for m in (Recursive, Simulator, Unnamed))],
)
def test_by_default_a_method_is_chosen_that_serves(model, method, compile):
    y, smc = [0.5, 2.0, NAN, -1.0], batch(model(), compile=compile)
    paths = pfx.smooth(smc, y)
    assert paths.method == method and method in repr(paths)
    assert (paths.reason is None) == (method == "backward")
    assert_moments(paths, pfx.exact.kalman_smoother(pfx.models.LocalLevel(), y))
    assert torch.equal(smc.log_likelihood, batch(model(), compile=compile).run(y).log_likelihood)


@pytest.mark.parametrize("candidates", [2, 3, 8])
@pytest.mark.slow_unless({"candidates": 3})
def test_backward_paths_do_not_merge_as_ancestors_do(candidates, compile):
    model = pfx.models.LocalLevel(1.0, 0.3)
    y = pfx.simulate(model, steps=60, seed=0)["y"]
    smc = batch(model, num_particles=200, batch_size=8, ess_threshold=1, compile=compile)

    def distinct(**options):
        starts = pfx.smooth(smc, y, **options).paths["x"][0]
        return [len(column.unique()) for column in starts.T]

    assert min(distinct(num_candidates=candidates)) > max(distinct(method="genealogy"))


def test_a_sharp_transition_gets_the_candidates_that_it_needs():
    model = pfx.models.LocalLevel(1e-3, 1.0)
    y = pfx.simulate(model, steps=12, seed=0)["y"]
    smc = batch(model, num_particles=500, batch_size=40, ess_threshold=1, resampler="multinomial")
    few, enough = (pfx.smooth(smc, y, num_paths=64, num_candidates=k) for k in (3, None))

    def moves(paths):  # how many parents the paths through one particle have
        pairs = paths.paths["x"][:2].permute(2, 1, 0)
        return sum(len(each.unique(dim=0)) - len(each[:, 1].unique()) for each in pairs)

    assert moves(enough) > 2 * moves(few)
    assert_moments(enough, pfx.exact.kalman_smoother(model, y), max_error=0.06)


def test_paths_that_have_merged_are_warned_of():
    with pytest.warns(UserWarning, match="effective particles.*fixed-lag"):
        pfx.smooth(pfx.SMCFilter(Recursive(), None, 100, seed=0), torch.zeros(200))


def test_quantiles_and_the_table_of_paths():
    y = pd.Series([0.5, 2.0, -1.0], pd.Index([1990, 1995, 2000], name="year"))
    exact = pfx.exact.kalman_smoother(pfx.models.LocalLevel(), y)
    found, deviation = (
        pfx.smooth(batch(Walk()), y).quantile("x", [0.5, 0.8413]),
        exact.variance["x"].sqrt(),
    )
    expected = torch.stack([exact.mean["x"], exact.mean["x"] + deviation])
    assert_mean(found, expected, dim=2, max_error=MAX_ERROR * deviation)
    paths = pfx.smooth(pfx.SMCFilter(Walk()), y)
    table = paths.to_dataframe(0.5)
    assert (
        table.index.equals(y.index)
        and table["upper x"].tolist() == paths.quantile("x", 0.75).tolist()
    )


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(7),
        pd.Index([1990, 1995, 2000, 2005, 2010, 2015, 2020], name="year"),
        pd.Index([0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0]),
        pd.DatetimeIndex(list(pd.date_range("2024-01-31", periods=7, freq="ME"))),
        pd.period_range("2024Q1", periods=7, freq="Q"),
        pd.period_range("2024-01-01", periods=7, freq="2D"),
        pd.Index(pd.date_range("2024-01-01", periods=7, freq="7D").date),
        pd.timedelta_range(0, periods=7, freq="6h"),
    ],
    ids=lambda index: str(index.dtype),
)
def test_a_forecast_goes_on_from_the_index_of_its_data(index):
    smc = pfx.SMCFilter(Walk(), None, 20)
    smc.run(pd.Series(0.0, index[:4]))
    smc.step(0.0)
    future = pfx.forecast(smc, steps=2)
    assert future.first_step == 6 and future.to_dataframe().index.equals(index[5:])
    smc.run(pd.Series(0.0, index[[0, 1, 4]]))
    assert pfx.forecast(smc, steps=2).index is None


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
