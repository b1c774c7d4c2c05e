"""One resampler applied to what another returned."""

import pytest

import pyro_pfx as pfx
from pyro_pfx import resamplers
from pyro_pfx.resamplers import Resampler, Soft

from ..helpers import Walk, assert_unbiased, replicate

Y = [0.4, 3.0, -1.0, 2.5]


class Chain(Resampler):
    def __init__(self, *names):
        self.hooks = [resamplers.get(name) for name in names]

    @property
    def lag(self):
        return max(hook.lag for hook in self.hooks)

    def improve(self, population, context):
        for hook in self.hooks:
            population = hook.improve(population, context)
        return population

    def resample(self, population, context):
        for hook in self.hooks:
            population = hook.resample(population, context)
        return population


class Early(Resampler):
    def improve(self, population, context):
        copies = self.resample(population, context)
        return copies.with_weights(copies.log_weights + population.log_total)


@pytest.mark.parametrize("second", ["systematic", "residual", "soft"])
def test_a_chain_loses_no_weight(second, compile):
    options = {"resampler": Chain(Soft(0.3), second), "ess_threshold": 1, "compile": compile}
    result = replicate(Walk(), Y[:3], particles=3, batch=300_000, **options)
    exact = pfx.exact.kalman_filter(pfx.models.LocalLevel(), Y[:3]).log_likelihood
    assert_unbiased(result.log_likelihood, exact, max_error=0.005)


def test_a_hook_that_resamples_early_adds_the_total_itself():
    exact = pfx.exact.kalman_filter(pfx.models.LocalLevel(), Y).log_likelihood
    assert_unbiased(replicate(Walk(), Y, resampler=Early()).log_likelihood, exact)


@pytest.mark.parametrize(
    "names", [("soft", "roughening"), ("auxiliary", "rejuvenate"), ("rejuvenate", "auxiliary")]
)
def test_a_hook_that_would_move_the_wrong_particles_refuses(names):
    with pytest.raises(ValueError, match="chain"):
        pfx.SMCFilter(Walk(), None, 9, resampler=Chain(*names), ess_threshold=1).run(Y)
