"""Models to fit, and their exact maxima."""

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from scipy import optimize

import pyro_pfx as pfx

from ...helpers import NAN

Y = torch.tensor([2.9, 4.3, NAN, 1.2, 3.6, 5.9, 3.1, 4.4])


def positive(name, value):
    return pyro.param(name, torch.tensor(value), constraints.positive)


class Offset:
    """Independent states about an unknown mean, seen through noise of variance 3 in all."""

    def mean(self):
        return pyro.param("mean", torch.tensor(1.0))

    def init(self, state):
        state["x"] = 0.0

    def step(self, state, y=None):
        state["x"] = x = pyro.sample("x", dist.Normal(self.mean(), 0.5))
        pyro.sample("y", dist.Normal(x, 2.75**0.5), obs=y)


class Nile:
    def init(self, state):
        state["x"] = pyro.sample("x", dist.Normal(1100.0, 300.0))

    def step(self, state, y):
        state["x"] = x = pyro.sample("x", dist.Normal(state["x"], positive("level", 200.0).sqrt()))
        pyro.sample("y", dist.Normal(x, positive("noise", 4000.0).sqrt()), obs=y)


def nile_exact(level, noise):
    model = pfx.models.LocalLevel(level, noise, 1100.0, 9e4, dtype=torch.float64)
    return pfx.exact.kalman_filter(model, pfx.models.nile()[1]).log_likelihood


def maximum(function, start):
    """The highest value of a function of a vector, where it is, and the standard errors."""

    def fall(point):
        point = torch.tensor(point, requires_grad=True)
        value = -function(point)
        return value.item(), torch.autograd.grad(value, point)[0].cpu().numpy()

    point = torch.tensor(optimize.minimize(fall, start, jac=True).x)
    curvature = -torch.autograd.functional.hessian(function, point)
    return function(point), point, curvature.inverse().diag().sqrt()


def assert_offset(fitted, y=Y, name="mean"):
    """Within a fifth of a standard error, which costs 0.02 of log-likelihood."""
    error = (3 / y.isfinite().sum()) ** 0.5
    assert abs(fitted.params[name].squeeze() - y.nanmean()) < 0.2 * error
    assert abs(fitted.standard_errors[name].squeeze() / error - 1) < 0.25


def fit(model, *series, particles=100, smc=None, **options):
    filtering = pfx.SMCFilter(model, **{"num_particles": particles} | (smc or {}))
    return pfx.fit(filtering, *(series or [Y]), **{"seed": 0, "iterations": 12} | options)
