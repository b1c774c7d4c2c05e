import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx

from ..helpers import Counting, Walk, assert_estimate, assert_mean, assert_unbiased, observing

Y = [0.5, 2.0, math.nan, -1.0]
EXACT = pfx.exact.kalman_filter(pfx.models.LocalLevel(), Y).log_likelihood


def test_the_mean_is_taken_before_the_logarithm_and_its_error_is_the_true_one(dtype):
    smc = pfx.SMCFilter(Walk(), None, 8, batch_size=2000, seed=0)
    found = pfx.likelihood(smc, Y, replicates=30)
    assert_unbiased(found.log_likelihood, EXACT)
    squares = (found.log_likelihood - found.log_likelihood.mean()) ** 2
    # The jackknife is known to err upwards, by a share of order 1 / replicates.
    assert_mean(squares, found.standard_error.square().mean(), max_error=0.05 * squares.mean())


def test_the_particles_for_pmmh_give_a_variance_near_one():
    model, flow = pfx.models.nile()
    pilot = pfx.likelihood(
        pfx.SMCFilter(model, None, 200, batch_size=20, seed=0), flow, replicates=10
    )
    count = int(pilot.particles_for_pmmh.double().mean())
    runs = pfx.SMCFilter(model, None, count, batch_size=200, seed=1).run(flow).log_likelihood
    # The pilot's variance and this one each have a relative error of about 0.1.
    assert_estimate(runs.var(), math.hypot(0.105, 0.1), 1.0, max_error=0.15)


def test_the_filter_is_left_alone_and_a_seed_repeats(compile):
    smc = pfx.SMCFilter(Counting(), None, 50, seed=0, compile=compile)
    before = smc.run([1.0]).log_likelihood
    first, again, other = (
        pfx.likelihood(smc, [1.0, 3.0], replicates=3, seed=seed) for seed in (None, 0, 1)
    )
    assert first == again != other and first.standard_error > 0
    assert smc.model.t == 1 and smc.log_likelihood == before


def test_a_run_that_dies_counts_as_zero_and_all_dying_is_an_error():
    model = observing(lambda x: dist.Uniform(x - 0.5, x + 0.5))
    found = pfx.likelihood(
        pfx.SMCFilter(model, None, 3, batch_size=100, seed=0), [0.0], replicates=40
    )
    assert_unbiased(found.log_likelihood, math.log(math.erf(0.25)))
    with pytest.raises(pfx.SMCFailed, match="step 1"):
        pfx.likelihood(pfx.SMCFilter(model), [99.0], replicates=2)


def test_a_doubtful_likelihood_is_warned_of():
    with pytest.warns(UserWarning, match="heuristic"):
        pfx.likelihood(pfx.SMCFilter(Walk(), None, 20, resampler="genetic"), Y, replicates=2)
    with pytest.warns(UserWarning, match="more particles"):
        pfx.likelihood(pfx.SMCFilter(Walk(), None, 20, seed=0), torch.full((3,), 40.0))

    def often_dying(x, y):
        pyro.sample("y", dist.Normal(x, 0.1), obs=y)
        pyro.factor("far", torch.where(x > 2.5, 0.0, -math.inf))

    with pytest.warns(UserWarning, match="more particles"):
        pfx.likelihood(pfx.SMCFilter(Walk(often_dying), None, 20, seed=0), [9.0])
