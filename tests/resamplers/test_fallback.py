"""A corrected search acts as the plain filter where its kernels do not help."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx.exact.squares import squares_filter
from pyro_pfx.resamplers import Corrected

from ..helpers import Walk, assert_unbiased, observing, replicate


def test_too_many_modes_are_left_to_the_plain_filter_and_tried_less_and_less():
    smc = pfx.SMCFilter(pfx.models.Squares(16), None, 50, resampler="corrected-genetic", seed=0)
    smc.init()
    costs, used = [], []
    for _ in range(17):
        before = smc.state_dict()["evaluations"]
        smc.step(torch.full((16,), 1.5))
        costs.append(smc.state_dict()["evaluations"] - before)
        used.append(smc.diagnostics["corrected"].item())
    assert [step for step, cost in enumerate(costs, 1) if cost > 50] == [1, 2, 4, 8, 16]
    assert not any(used)


def test_each_filter_of_a_batch_decides_for_itself():
    model = observing(lambda x: dist.Normal(x, torch.tensor([0.01, 100.0])))
    result = replicate(model, [0.5] * 4, particles=50, batch=2, resampler="corrected-genetic")
    assert result.diagnostics["corrected"].tolist() == [[1, 0]] * 4


def test_kernels_that_do_worse_than_the_plain_step_are_not_used():
    wide = Corrected("genetic", 2, refinements=0, passes=0, defensive=0.01)
    smc = pfx.SMCFilter(
        pfx.models.Lorenz96(observation_scale=2.0), None, 400, resampler=wide, seed=0
    )
    result = smc.run(torch.full((1, 8), 2.0))
    assert result.evaluations > 4 * 400  # they were tried
    assert result.diagnostics["corrected"] == 0


@pytest.mark.slow
def test_falling_back_in_some_steps_keeps_the_likelihood_unbiased():
    model, y = pfx.models.Squares(3, 0.6), torch.tensor([[1.5, 2.0, 1.0]] * 2)
    result = replicate(model, y, particles=32, batch=3000, resampler="corrected-genetic")
    assert 0.2 < result.diagnostics["corrected"].mean() < 0.8
    assert_unbiased(result.log_likelihood, squares_filter(model, y).log_likelihood)


class Coin(Walk):
    def step(self, state, y):
        state["x"] = x = pyro.sample("x", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Normal(x, 1.0), obs=y)


class Fixed(Walk):
    def step(self, state, y):
        pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y)


@pytest.mark.parametrize(
    ("model", "name"), [(Coin(), "corrected-genetic"), (Fixed(), "tempered-genetic")]
)
def test_nothing_to_move_is_said_once(model, name, compile):
    smc = pfx.SMCFilter(model, None, 20, resampler=name, compile=compile)
    with warnings.catch_warnings(record=True, action="always") as caught:
        smc.run([1.0] * 3)
        smc.run([1.0] * 3)
    assert ["site to move" in str(each.message) for each in caught] == [True]


def test_a_hook_may_mix_corrected_children_with_a_population_that_has_no_notes():
    class Sometimes(pfx.resamplers.Resampler):
        def improve(self, population, context):
            if context.is_init:
                return population
            children = Corrected("genetic").improve(population, context)
            return children.where(torch.tensor([True, False]), population)

    result = replicate(Walk(), [3.0, 1.0], particles=20, batch=2, resampler=Sometimes())
    assert result.log_likelihood.isfinite().all()
