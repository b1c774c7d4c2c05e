"""A hook's loops, and the draws within them."""

import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx.compiled.counter_random import CounterRandom

from ..helpers import Walk, assert_mean, assert_unbiased


class Summing(pfx.resamplers.Resampler):
    """Adds uniform draws, two at a turn of an outer loop, until each filter's sum passes 1."""

    def improve(self, population, context):
        def draw(carried):
            turn, count, total = carried
            context.evaluate()
            return turn + 1, count + (total < 1), total + context.random.uniform(*total.shape)

        def pair(carried):
            start = torch.zeros_like(carried[0]), *carried
            return context.repeat(draw, start, lambda inner: inner[0] < 2)[1:]

        zeros = torch.zeros_like(population.log_weights[0])
        context.report("draws", context.repeat(pair, (zeros, zeros), lambda both: both[1] < 1)[0])
        return population


def check_sums(compile):
    smc = pfx.SMCFilter(
        Walk(), None, 2, resampler=Summing(), batch_size=40, seed=0, compile=compile
    )
    smc.init()
    start = smc.state_dict()["evaluations"]
    result = smc.run(torch.zeros(40))
    draws = result.diagnostics["draws"]
    assert_mean(draws.flatten(), torch.e)
    assert result.evaluations - start == 2 * (40 + 2 * (draws.amax(1) / 2).ceil().sum())


def test_nested_loops_draw_afresh_and_count_their_evaluations(compile):
    check_sums(compile)


@pytest.mark.slow
@pytest.mark.inductor
def test_so_do_those_in_machine_code():
    check_sums(compile=True)


def test_hashed_coins_fall_at_their_rates(dtype):
    chances = torch.tensor([0.0, 0.02, 0.5, 0.9, 1.0])
    with CounterRandom(torch.tensor([1, 2, 3], dtype=torch.int32)):
        first = torch.bernoulli(chances.expand(100_000, -1))
    with CounterRandom(torch.tensor([1, 2, 3], dtype=torch.int32)):
        assert torch.equal(torch.bernoulli(chances.expand(100_000, -1)), first)
    assert first[:, 0].sum() == 0 and first[:, -1].all()
    assert_mean(first[:, 1:-1], chances[1:-1])


class Idle(pfx.resamplers.Resampler):
    """A loop without a turn, and then work that needs buffers as large as those that it carries."""

    def improve(self, population, context):
        weights = population.log_weights
        kept = context.repeat(lambda x: x + 1, weights * 1, lambda x: x > 9)
        for _ in range(3):
            weights = weights.flip(0).cumsum(0).sin()
        context.report("other", weights.sum(0))
        context.report("change", (kept - population.log_weights + 0 * weights).abs().sum(0))
        return population


@pytest.mark.slow
@pytest.mark.inductor
def test_a_loop_without_a_turn_gives_back_what_it_was_given():
    smc = pfx.SMCFilter(Walk(), None, 32, resampler=Idle(), batch_size=3, compile=True)
    assert (smc.run([0.0, 1.0]).diagnostics["change"] == 0).all()


@pytest.mark.slow
@pytest.mark.inductor
@pytest.mark.filterwarnings("error:.*runs eagerly")
def test_a_lone_scalar_filter_takes_easy_and_hard_steps():
    model, y = pfx.models.LocalLevel(0.01, 1.0, 0.0, 0.1), [0.1, 4.0, 0.5]
    smc = pfx.SMCFilter(model, resampler="tempered-genetic", compile=True)
    results = [smc.run(y) for _ in range(100)]
    assert (results[0].diagnostics["levels"] > 0).tolist() == [False, True, False]
    found = torch.stack([result.log_likelihood for result in results])
    assert_unbiased(found, pfx.exact.kalman_filter(model, y).log_likelihood)
