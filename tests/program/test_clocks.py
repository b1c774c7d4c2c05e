"""Clocks and coordinates far from zero keep their digits, or else there is a warning."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx

from ..helpers import Walk, assert_unbiased, observing

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
Y = np.array([0.9, 2.2, 2.8, 4.1])


class Timed:
    def __init__(self, unit):
        self.unit = unit

    def init(self, state, start):
        self.start = start
        state["x"] = pyro.sample("x", dist.Normal(0.0, 1.0))

    def step(self, state, t, y):
        state["x"] = x = pyro.sample("x", dist.Normal(state["x"], 1.0))
        pyro.sample("y", dist.Normal(x + (t - self.start) / self.unit, 1.0), obs=y)


@pytest.mark.parametrize(
    ("start", "unit"), [(1.7e9 + 0.5, 30.0), (60_000.123, 1e-3), (2024.0, 1 / 8760)]
)
def test_the_origin_of_a_clock_does_not_matter(start, unit, compile):
    smc = pfx.SMCFilter(Timed(unit), seed=0, ess_threshold=0, compile=compile)
    ticks = unit * np.arange(1.0, 5.0)
    expected = smc.run(ticks, Y, init_args=(0.0,)).log_likelihood
    found = smc.run(start + ticks, Y, init_args=(np.float64(start),)).log_likelihood
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-3)
    smc.init(start)
    for t, y in zip(start + ticks, Y, strict=True):
        smc.step(t, y)
    torch.testing.assert_close(smc.log_likelihood, expected, rtol=0, atol=1e-3)


def test_a_few_short_gaps_among_long_ones():
    class Decay(Walk):
        def step(self, state, t):
            pyro.factor("f", -1 / (1 + t - self.last) if self.last else torch.zeros(()))
            self.last = t

    model, gaps = Decay(), np.array([0, 3e5, 3e5, 20, 3e5, 3e5])
    model.last = None
    found = pfx.SMCFilter(model).run(1.7e9 + gaps.cumsum()).log_likelihood
    assert found.item() == pytest.approx(-(1 / (1 + gaps[1:])).sum(), abs=1e-5)


def test_a_float32_matrix_still_takes_a_state_that_started_far_from_zero():
    class Turning(Map):
        def step(self, state, y):
            state["x"] = state["x"] @ torch.eye(2)

    with pytest.warns(UserWarning, match="takes no float64"):
        result = pfx.SMCFilter(Turning()).run([0, 0], init_args=(np.array([2e6 + 0.5, 0]),))
    assert result.mean["x"].dtype == torch.float32


class Map:
    def init(self, state, start):
        state["x"] = pyro.sample("x", dist.Normal(start, 0.1).to_event(1))

    def step(self, state, y):
        state["x"] = x = pyro.sample("x", dist.Normal(state["x"], 0.1).to_event(1))
        pyro.sample("y", dist.Normal(x, 0.1).to_event(1), obs=y)


def test_coordinates_far_from_zero():
    start, moves = np.array([500_000.37, 5_400_000.21]), np.array([[0.1, -0.1], [0.0, -0.2]])
    smc = pfx.SMCFilter(Map(), None, 500, batch_size=100, seed=0)
    exact = pfx.exact.kalman_filter(pfx.models.LocalLevel(0.01, 0.01, 0.0, 0.01), moves)
    found = smc.run(start + moves, init_args=(start,)).log_likelihood
    assert_unbiased(found, exact.log_likelihood.sum())
    with pytest.warns(UserWarning, match="site 'x' lies so far from zero"):
        smc.init(torch.tensor(start, dtype=torch.float32))


@pytest.mark.parametrize(
    ("times", "start"),
    [
        (torch.tensor(1.7e9 + 100 * np.arange(1, 5), dtype=torch.float32), 1.7e9),
        (1_700_000_000 + 100 * np.arange(1, 5), 1.7e9),  # an integer less a float is float32
    ],
)
def test_digits_that_cannot_be_kept_are_not_lost_in_silence(times, start):
    smc = pfx.SMCFilter(Timed(100.0))
    with pytest.warns(UserWarning, match="loses the differences"):
        smc.run(times, Y, init_args=(start,))


def test_whole_numbers_that_stay_exact_give_no_warning():
    smc, ticks = pfx.SMCFilter(Timed(100), seed=0), 100 * np.arange(1, 5)
    far = smc.run(1_700_000_000 + ticks, Y, init_args=(1_700_000_000,))
    assert far.log_likelihood == smc.run(ticks, Y, init_args=(0,)).log_likelihood


def test_a_model_that_takes_no_float64_still_runs(compile):
    layer = torch.nn.Linear(1, 1)
    model = Walk(lambda x, y: pyro.factor("f", -layer(y[None])[0].abs() + 0 * x))
    smc, pressure = pfx.SMCFilter(model, compile=compile), 101_325.01 + np.arange(3) / 10
    with pytest.warns(UserWarning, match="far from zero|loses the differences"):
        found = smc.run(pressure).log_likelihood
    assert found.dtype == torch.float32 and found.isfinite()


def test_an_observation_that_float32_cannot_resolve_warns(compile):
    smc = pfx.SMCFilter(observing(lambda x: dist.Normal(x + 1e8, 1.0)), compile=compile)
    with pytest.warns(UserWarning, match="site 'y' lies so far from zero"):
        smc.run([1e8])
