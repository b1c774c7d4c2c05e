import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_pfx.core import selection
from pyro_pfx.core.population import Population, normalise
from pyro_pfx.core.statistics import count_distinct, moments

from ..helpers import assert_mean

SCHEMES = {
    "systematic": selection.systematic,
    "stratified": selection.stratified,
    "residual": selection.residual,
    "multinomial": selection.multinomial,
    "roulette": lambda weights: selection.roulette(weights.log()),
}
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
log_weights = st.lists(
    st.floats(-1e4, 1e4) | st.floats(-3, 3) | st.just(-math.inf), min_size=1, max_size=40
).filter(lambda values: max(values) > -math.inf)
dtypes = st.sampled_from([torch.float32, torch.float64])


def counts(index):
    return torch.zeros_like(index).scatter_add(0, index, torch.ones_like(index))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_mean_counts_are_the_weights(scheme, dtype):
    weights = torch.tensor([0.5, 0.3, 0.2])[:, None].expand(3, 20_000)
    assert_mean(counts(SCHEMES[scheme](weights)), torch.tensor([1.5, 0.9, 0.6]), dim=1)


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual"])
@pytest.mark.parametrize("count", [1, 3, 49, 1000])
def test_equal_weights_keep_every_particle(scheme, count, dtype):
    assert (counts(SCHEMES[scheme](torch.full((count, 2), 1 / count))) == 1).all()


@pytest.mark.parametrize("scheme", ["systematic", "multinomial"])
def test_beyond_the_integers_of_float32(scheme):
    weights = torch.zeros(2**24 + 3, 1)
    weights[-2] = 1
    assert (SCHEMES[scheme](weights) == 2**24 + 1).all()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("draw", [0.0, 1 - 2**-53])
@pytest.mark.parametrize(("repeats", "batch"), [(1, 1), (1, 2), (700, 1)])
def test_extreme_draws_choose_no_dead_particle(scheme, draw, repeats, batch, monkeypatch):
    def extreme(like, count):
        values = torch.full((count, batch), draw, dtype=torch.float64)
        return values if count != len(like) + 1 else values.index_fill(0, torch.tensor([3]), 0.5)

    monkeypatch.setattr(selection, "_uniform", extreme)
    weights = torch.tensor([0, 0.1, 0, 0.7, 0.2, 0])[:, None].repeat(repeats, batch) / repeats
    assert (weights[SCHEMES[scheme](weights)[:, 0]] > 0).all()


@seeded
@given(log_weights, dtypes, st.sampled_from(list(SCHEMES)), st.integers(0, 1000))
def test_any_weights_give_live_indices(values, dtype, scheme, seed):
    torch.manual_seed(seed)
    weights = normalise(torch.tensor(values, dtype=dtype)[:, None])[0]
    index = SCHEMES[scheme](weights)
    assert index.shape == weights.shape and (weights[index[:, 0]] > 0).all()
    surplus = counts(index) - len(values) * weights.double()
    if scheme == "systematic":
        assert (surplus.abs() < 1 + 1e-4).all()
    if scheme == "residual":
        assert (surplus > -1 - 1e-4).all()


@seeded
@given(log_weights, dtypes)
def test_normalising(values, dtype):
    given = torch.tensor(values, dtype=dtype)[:, None]
    population = Population({}, given)
    tolerance = {"rtol": 100 * torch.finfo(dtype).eps, "atol": 100 * torch.finfo(dtype).eps}
    torch.testing.assert_close(population.weights.double(), given.double().softmax(0), **tolerance)
    torch.testing.assert_close(
        population.log_total.double(), given.double().logsumexp(0), **tolerance
    )
    assert 1 - 1e-5 <= population.ess.item() <= len(values) * (1 + 1e-5)


@seeded
@given(log_weights, st.floats(-1e6, 1e6), st.integers(0, 1000))
def test_float32_moments_match_float64(values, centre, seed):
    torch.manual_seed(seed)
    weights, points = (
        normalise(torch.tensor(values)[:, None])[0],
        centre + torch.randn(len(values), 1),
    )
    mean, variance = moments(points, weights)
    exact_weights = weights.double() / weights.double().sum()
    exact = (exact_weights * points).sum()
    assert abs(mean - exact) <= 1e-6 + 1.2e-7 * abs(centre)
    assert abs(variance - (exact_weights * (points.double() - exact) ** 2).sum()) <= 1e-5


@seeded
@given(st.lists(st.tuples(st.integers(-2, 2), st.integers(-2, 2), st.booleans()), min_size=1))
def test_distinct_particles(rows):
    table = torch.tensor(rows, dtype=torch.float32)[:, None]
    population = Population({"a": table[..., :2], "b": table[..., 2].bool()}, table[..., 0] * 0)
    assert count_distinct(population).item() == len(set(rows))


@pytest.mark.parametrize("sharpness", [0.0, 1.0, 30.0])
@pytest.mark.parametrize("count", [7, 5000])
def test_one_filter_is_resampled_like_one_of_a_batch(sharpness, count, dtype, monkeypatch):
    """On the CPU the first goes through NumPy."""
    draws = torch.rand(count, 1, dtype=torch.float64)
    monkeypatch.setattr(
        selection, "_uniform", lambda like, rows: draws[:rows].expand_as(like[:rows])
    )
    weights = (sharpness * torch.randn(count, 1)).softmax(0)
    for scheme in (selection.systematic, SCHEMES["roulette"]):
        assert torch.equal(scheme(weights), scheme(weights.expand(-1, 2))[:, :1])
