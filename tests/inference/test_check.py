import math

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_pfx as pfx

from ..helpers import LIMIT, NAN, Counting, Walk, assert_mean, observing, plane, plane_data

pytestmark = pytest.mark.filterwarnings("error:.*its own data")
CHANCE = math.erfc(LIMIT / math.sqrt(2))  # of a false alarm, as in the other tests
# The true distribution of the data, and a wrong one.
SENSORS = {
    "normal": (lambda x: dist.Normal(x, 2.0), lambda x: dist.Normal(x, 0.7)),
    "counts": (
        lambda x: dist.NegativeBinomial(1.0, logits=2 + x.tanh()),
        lambda x: dist.Poisson((2 + x.tanh()).exp()),
    ),
    "rare counts": (
        lambda x: dist.Poisson(0.3 + 0.2 * x.tanh()),
        lambda x: dist.Poisson(1 + 0 * x),
    ),
    "angles": (lambda x: dist.VonMises(3 + x / 9, 2.0), lambda x: dist.VonMises(3 + x / 9, 9.0)),
}


def uniformity(pit):
    return stats.kstest(pit[pit.isfinite()].cpu(), "uniform").pvalue


def checked(model, *series, guide=None, particles=300, batch=100, **options):
    smc = pfx.SMCFilter(model, guide, particles, batch_size=batch, seed=0, **options)
    return pfx.check(smc, *series)


@pytest.mark.parametrize("kind", SENSORS)
@pytest.mark.slow_unless({"dtype": torch.float32})
def test_pit_values_are_uniform_under_the_true_model_alone(kind, dtype):
    true, wrong = map(observing, SENSORS[kind])
    y = pfx.simulate(true, steps=16, batch_size=100, seed=1)["y"]
    y[3::5] = NAN
    pit = checked(true, y).pit["y"]
    assert torch.equal(pit.isnan(), y.isnan())
    assert uniformity(pit) > CHANCE > uniformity(checked(wrong, y).pit["y"]) ** 0.5


@pytest.mark.parametrize("guided", [False, True])
def test_predictions_are_kalmans(guided):
    model, y = plane(), plane_data(gaps=True)
    guide = pfx.proposals.Unscented(model) if guided else None
    found = checked(model, y, guide=guide, particles=1000, batch=30)
    for row in range(len(y)):
        before = torch.cat([y[:row], torch.full((1, 2), NAN)])
        ahead = pfx.exact.kalman_filter(model, before)  # the first sensor sees the first component
        mean, deviation = ahead.mean["x"][-1, 0], (ahead.variance["x"][-1, 0] + 0.6).sqrt()
        assert_mean(found.mean["y"][row, :, 0], mean, max_error=0.03 * deviation)
        assert_mean(
            found.upper["y"][row, :, 0], mean + 1.96 * deviation, max_error=0.03 * deviation
        )
        if not y[row, 0].isnan():
            score = (y[row, 0] - mean) / deviation
            assert_mean(found.residuals["y"][row, :, 0], score, max_error=0.03)
            assert_mean(found.pit["y"][row, :, 0], torch.special.ndtr(score), max_error=0.01)


class Pair(Walk):
    """Two sensors, of which the second may add what the first has read."""

    def __init__(self, reading):
        self.reading = reading

    def step(self, state, a, b):
        state["x"] = x = pyro.sample("x", dist.Normal(state["x"], 1.0))
        seen = pyro.sample("a", dist.Normal(x, 1.0), obs=a)
        pyro.sample("b", dist.Normal(x + self.reading(a, seen), 1.0), obs=b)


@pytest.mark.parametrize(
    ("reading", "expected"),
    [
        (lambda a, seen: 0.0, 0.0),
        (lambda a, seen: a, 1.5 + 1.0),
        (lambda a, seen: seen, 1.5 + 1.0),
        (lambda a, seen: a.item(), 1.5 + 1.0),
    ],
    ids=["nothing", "argument", "result", "number"],
)
def test_a_site_is_predicted_given_the_data_that_it_reads(reading, expected):
    found = checked(Pair(reading), [1.5], [0.0])  # the mean of x given a is two thirds of it
    assert_mean(found.mean["a"][0], 0.0, max_error=0.02)
    assert_mean(found.mean["b"][0], expected, max_error=0.02)


def test_a_mask_reads_data_too():
    def observe(x, y):
        pyro.sample("a", dist.Normal(x, 1.0), obs=y[0])
        pyro.sample("b", dist.Normal(x, 1.0).mask(y[0] > 0), obs=y[1])
        pyro.sample("c", dist.Normal(x + y[3], 1.0), obs=y[2])  # which reads only a covariate

    found = checked(Walk(observe), [[1.5, 0.0, 0.0, 7.0]])
    assert_mean(torch.stack([found.mean[name][0] for name in "bc"], 1), [1.0, 7.0])


def test_a_site_that_depends_on_its_own_data_is_warned_of():
    with pytest.warns(UserWarning, match="'y' depends on its own data"):
        checked(Walk(lambda x, y: pyro.sample("y", dist.Normal(x + y / 2, 1.0), obs=y)), [1.0])


def test_a_factor_counts():
    def observe(x, y):
        pyro.sample("y", dist.Normal(x, 1.0), obs=y)
        pyro.factor("positive", torch.where(x > 0, 0.0, -math.inf))

    assert_mean(checked(Walk(observe), [1.0]).mean["y"][0], 2 / math.sqrt(math.pi))


def test_plates_and_masks():
    def observe(x, y):
        with pyro.plate("sensors", 3), pyro.poutine.mask(mask=torch.tensor([True, False, True])):
            pyro.sample("y", dist.Poisson(x.sigmoid() * torch.tensor([1.0, 5.0, 20.0])), obs=y)

    found = checked(Walk(observe), torch.ones(1, 3), max_plate_nesting=1)
    assert found.pit["y"][0].isnan().all(0).tolist() == [False, True, False]
    assert_mean(found.mean["y"][0], [0.5, 2.5, 10.0])


def test_the_table_the_test_and_the_filter():
    y = pd.Series([1.5, None, 6.0, 11.0], pd.date_range("2024-01-01", periods=4))
    smc = pfx.SMCFilter(Counting(), seed=0)
    expected = smc.run(y).log_increments
    smc.run([1.0])
    found = pfx.check(smc, y)
    table = found.to_dataframe()
    assert table.index.equals(y.dropna().index) and table["observed"].tolist() == [1.5, 6.0, 11.0]
    assert set(table["site"]) == {"y"} and "| y " in str(found) and smc.model.t == 1
    assert torch.equal(found.log_increments, expected)
    many = checked(Walk(), torch.arange(30.0) ** 2 / 40, particles=100, batch=3)
    exact = [uniformity(column) for column in many.pit["y"].T]
    assert many.p_value("y").log().tolist() == pytest.approx(list(map(math.log, exact)), rel=0.1)


def test_what_cannot_be_checked_is_named():
    residual = Walk(lambda x, y: pyro.sample("e", dist.Normal(0.0, 1.0), obs=y - x))
    with (
        pytest.warns(UserWarning, match="'e'"),
        pytest.raises(ValueError, match="nothing to check"),
    ):
        pfx.check(pfx.SMCFilter(residual), [1.0])
