"""Particles and batches in the wrong place."""

import collections
import types

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_pfx as pfx

from ..helpers import Walk, assert_unbiased, observing, replicate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_a_batch_is_not_pooled_into_one_series(compile):
    options = {"batch_size": 3, "max_plate_nesting": 1, "compile": compile}
    with pytest.raises(ValueError, match=r"'y' at step 1.*shape \(3, 1\)"):
        pfx.SMCFilter(Walk(), **options).run(torch.zeros(2, 3))
    by_filter = observing(lambda x: dist.Normal(x, torch.ones(3)))
    with pytest.warns(UserWarning, match=r"site 'y' has 3 elements"):
        pfx.SMCFilter(by_filter, **options).run(torch.zeros(2, 3, 1))


def test_a_plate_as_long_as_the_batch_is_a_plate():
    def observe(x, y):
        with pyro.plate("sensors", 40):
            pyro.sample("y", dist.Normal(x, 40**0.5), obs=y)

    result = replicate(Walk(observe), torch.zeros(1, 40), batch=40, max_plate_nesting=1)
    covariance = 2 + 40 * torch.eye(40, dtype=torch.float64)
    exact = dist.MultivariateNormal(0 * covariance[0], covariance).log_prob(0 * covariance[0])
    assert_unbiased(result.log_likelihood, exact)


class Hoarder(Walk):
    def __init__(self, keep, step=1):
        super().__init__()
        self.keep, self.at = keep, step

    def step(self, state, y):
        super().step(state, y)
        if y == self.at:
            self.kept = self.keep(state["x"])


@pytest.mark.parametrize("batch", [None, 3])
@pytest.mark.parametrize(
    "keep",
    [
        lambda x: {"inner": [(x, 0), 1]},
        lambda x: types.SimpleNamespace(x=x),
        lambda x: collections.deque([x] * 100),
        lambda x: dist.Normal(x, 1.0),
        lambda x: x.reshape(1, -1, 1),
        lambda x: torch.stack([x, x]),
        lambda x: x.numpy(force=True),
    ],
)
def test_particles_kept_anywhere_on_the_model_warn(keep, batch):
    with pytest.warns(UserWarning, match=r"model\.kept .* Keep it in `state`"):
        pfx.SMCFilter(Hoarder(keep, step=3), None, 20, batch_size=batch).run([1.0, 2.0, 3.0, 4.0])


@pytest.mark.parametrize("keep", [lambda x: x.mean(), lambda x: torch.zeros(20)])
def test_what_does_not_differ_by_particle_does_not(keep):
    assert pfx.SMCFilter(Hoarder(keep), None, 20).run([1.0]).valid
