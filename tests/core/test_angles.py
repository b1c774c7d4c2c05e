import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx.core.circle import wrapped
from pyro_pfx.proposals import Unscented

from ..helpers import assert_mean, assert_unbiased, replicate

Y = [3.1, -3.0, 3.05]
RING = torch.linspace(-math.pi, math.pi, 721, dtype=torch.float64)[:-1]


class Heading:
    def __init__(self, start=3.1):
        self.start = start

    def init(self, state):
        state["h"] = pyro.sample("h", dist.VonMises(self.start, 10.0))

    def step(self, state, y=None):
        state["h"] = h = pyro.sample("h", dist.VonMises(state["h"], 20.0))
        pyro.sample("y", dist.VonMises(h, 15.0), obs=y)


def exact(rows):
    """The log-likelihood, and the last step's mean direction and circular variance."""

    def density(centre, concentration, at):
        return (concentration * (at - centre).cos()).exp() / (math.tau * np.i0(concentration))

    mass = density(3.1, 10.0, RING) * math.tau / 720
    for y in rows:
        mass = mass @ density(RING[:, None], 20.0, RING) * math.tau / 720
        mass = mass if y is None else mass * density(y, 15.0, RING)
    resultant = (mass * (1j * RING).exp()).sum() / mass.sum()
    return mass.sum().log(), resultant.angle(), -2 * resultant.abs().log()


def assert_last_moments(result, rows):
    _, mean, variance = exact(rows)
    assert_mean(wrapped(result.mean["h"][-1] - mean), 0.0, max_error=0.005)
    assert_mean(result.variance["h"][-1], variance)


def test_a_key_that_holds_an_angle_is_summarised_on_the_circle(dtype):
    result = replicate(Heading(), Y, particles=2000, batch=30, keep_history=True)
    assert result.circular == {"h": math.tau} and result.mean["h"].abs().max() <= math.pi
    assert_last_moments(result, Y)
    lower, upper = result.interval("h", 0.6827)
    assert ((lower < result.mean["h"]) & (result.mean["h"] < upper)).all()
    torch.testing.assert_close((upper - lower) / 2, result.variance["h"].sqrt(), rtol=0.15, atol=0)
    assert wrapped(result.map_estimate("h") - result.mean["h"]).abs().max() < 0.2


def test_smoothing_forecasts_and_the_grid_are_on_the_circle():
    smc = pfx.SMCFilter(Heading(), None, 2000, batch_size=30, seed=0)
    assert_last_moments(pfx.smooth(smc, Y, method="fixed-lag", lag=1), Y)
    resumed = pfx.SMCFilter(Heading(), None, 2000, batch_size=30)
    resumed.load_state_dict(smc.state_dict())
    future = pfx.forecast(resumed, steps=1)
    assert_last_moments(future, [*Y, None])
    lower, upper = future.interval("y")
    assert future.circular.keys() == {"h", "y"} and (upper - lower < 2).all()
    grid = pfx.exact.grid_filter(Heading(), RING, Y)
    found = grid.log_likelihood, grid.mean["h"][-1], grid.variance["h"][-1]
    torch.testing.assert_close(found, exact(Y), rtol=0, atol=1e-4)


class Clock:
    def init(self, state):
        self.step(state)

    def step(self, state):
        noise = pyro.sample("noise", dist.Normal(0.0, 1.0))
        state["hour"] = (23.5 + noise) % 24
        state["pose"] = torch.stack([10 + noise, wrapped(3.0 + noise / 2)], -1)


def test_declared_periods(compile):
    circular = {"hour": 24, "pose": [None, math.tau]}
    smc = pfx.SMCFilter(Clock(), None, 4000, batch_size=30, compile=compile, circular=circular)
    result = smc.run(steps=1)
    assert_mean(result.mean["hour"][0], 23.5, max_error=0.01)
    assert_mean(result.variance["hour"][0], 1.0)
    assert_mean(result.mean["pose"][0], torch.tensor([10.0, 3.0]), max_error=0.01)
    assert_mean(result.variance["pose"][0], torch.tensor([1.0, 0.25]))


def test_declarations_that_undo_or_miss():
    assert pfx.SMCFilter(Heading(), circular={"h": None}).run(Y).mean["h"].abs().min() < 2
    with pytest.warns(UserWarning, match=r"circular names \['heading'\]"):
        pfx.SMCFilter(Heading(), circular="heading").run(Y)
    with pytest.raises(ValueError, match="period of 'h'"):
        pfx.SMCFilter(Heading(), circular={"h": -1})
    with pytest.raises(ValueError, match="3 periods"):
        pfx.SMCFilter(Clock(), circular={"pose": [1, 2, 3]}).run(steps=1)


class OnTheLine:
    """Wide enough to propose each angle in several turns."""

    def init(self, state):
        pass

    def step(self, state, y):
        pyro.sample("h", dist.Normal(state["h"], 3.0))


@pytest.mark.slow_unless({"resampler": "systematic", "dtype": torch.float32})
@pytest.mark.parametrize("resampler", ["systematic", "corrected-genetic"])
@pytest.mark.parametrize("guide", [Unscented, lambda model: OnTheLine()], ids=["unscented", "line"])
def test_guides_count_each_angle_once(guide, resampler, dtype):
    model = Heading()
    result = replicate(
        model, Y[:2], particles=100, batch=400, guide=guide(model), resampler=resampler
    )
    assert_unbiased(result.log_likelihood, exact(Y[:2])[0])


class Start:
    """A guide with very heavy tails."""

    def init(self, state):
        pyro.sample("h", dist.Cauchy(3.0, 0.5))

    def step(self, state, y):
        pass


def mixture():
    return dist.MixtureSameFamily(
        dist.Categorical(torch.ones(2)), dist.VonMises(torch.full((2,), 3.1), 10.0)
    )


@pytest.mark.parametrize(
    "options", [{"resampler": "corrected-genetic"}, {"guide": Start()}], ids=["corrected", "guided"]
)
@pytest.mark.parametrize(
    "start",
    [
        mixture,
        lambda: dist.MaskedMixture(
            torch.tensor(True), dist.VonMises(0.0, 1.0), dist.VonMises(3.1, 10.0)
        ),
        lambda: dist.TransformedDistribution(
            dist.VonMises(0.0, 10.0), dist.transforms.AffineTransform(3.1, 1.0)
        ),
    ],
)
def test_an_angle_inside_another_distribution(start, options):
    class Model(Heading):
        def init(self, state):
            state["h"] = h = pyro.sample("h", start())
            pyro.sample("nothing", dist.Normal(0 * h, 1.0).mask(False), obs=0 * h[0])

    result = replicate(Model(), Y[:1], particles=500, batch=60, **options)
    assert_unbiased(result.log_likelihood, exact(Y[:1])[0])
    assert_last_moments(result, Y[:1])


def test_comparisons_and_plots_go_the_short_way_round():
    row = pfx.compare(Heading(), steps=5, resamplers="systematic", replicates=30).rows[0]
    assert row.rmse < 0.3 and row.distance < 0.1 and row.coverage > 0.8
    result = pfx.SMCFilter(Heading(), seed=0, keep_history=True).run([2.9, 3.1, -3.0, -2.8])
    axes = pfx.plots.estimate(result, "h")
    assert axes.get_ylim() == pytest.approx((-math.pi, math.pi))
    assert all(np.abs(np.diff(line.get_ydata())).max() < 1 for line in axes.lines)
    assert np.ptp(pfx.plots.cloud(result, "h", 2).lines[0].get_xdata()) < 3
