"""Models that are hard for a plain filter, and their exact answers where there are any."""

import pyro
import pyro.distributions as dist
import torch

import pyro_pfx as pfx
from pyro_pfx.exact import ExactResult
from pyro_pfx.exact.squares import squares_filter


class Switches:
    """18 appliances, each of which flips with probability 0.25, seen by 5 meters."""

    flip, noise = 0.25, 0.1

    def __init__(self, appliances=18):
        self.loads = 2 * torch.rand(appliances, 5, generator=torch.Generator().manual_seed(0))

    def init(self, state):
        even = torch.full_like(self.loads[:, 0], 0.5)
        state["x"] = pyro.sample("x", dist.Bernoulli(even).to_event(1))

    def step(self, state, y=None):
        chance = self.flip + (1 - 2 * self.flip) * state["x"]
        state["x"] = x = pyro.sample("x", dist.Bernoulli(chance).to_event(1))
        pyro.sample("y", dist.Normal(x @ self.loads, self.noise).to_event(1), obs=y)

    def exact(self, y):
        """By enumeration, one series at a time."""
        count = len(self.loads)
        states = (torch.arange(2**count)[:, None] >> torch.arange(count) & 1).double()
        readings, means = states @ self.loads.double(), torch.zeros(*y.shape[:2], count)
        log_likelihood = torch.zeros(y.shape[1], dtype=torch.float64)
        for series in range(y.shape[1]):
            mass = torch.full((2**count,), 0.5**count, dtype=torch.float64)
            for step, row in enumerate(y[:, series].double()):
                for bit in range(count):
                    pairs = mass.view(-1, 2, 2**bit)
                    mass = pairs.lerp(pairs.flip(1), self.flip).flatten()
                mass = mass * dist.Normal(readings, self.noise).log_prob(row).sum(-1).exp()
                log_likelihood[series] += mass.sum().log()
                mass = mass / mass.sum()
                means[step, series] = mass @ states
        return ExactResult({"x": means}, {"x": means * (1 - means)}, log_likelihood)


class MixedSquares:
    """Squares seen through a dense matrix, so that every sensor reads every component.

    The state is ``z = x A`` for a state x of Squares, and A mixes all components. Its transition
    is a correlated normal, and its modes lie along no axis.
    """

    def __init__(self, dimensions=6):
        generator = torch.Generator().manual_seed(0)
        turn = torch.linalg.qr(torch.randn(dimensions, dimensions, generator=generator))[0]
        self.mixing = turn * torch.linspace(0.6, 1.4, dimensions)
        self.unmixing = self.mixing.inverse()
        self.root = torch.linalg.cholesky(self.mixing.T @ self.mixing)

    def init(self, state):
        centre = torch.zeros_like(self.root[0])
        state["x"] = pyro.sample("x", dist.MultivariateNormal(centre, scale_tril=self.root))

    def step(self, state, y=None):
        centre = state["x"] / 2 + 0.3 * self.mixing.sum(0)
        state["x"] = z = pyro.sample("x", dist.MultivariateNormal(centre, scale_tril=self.root))
        pyro.sample("y", dist.Laplace((z @ self.unmixing) ** 2, 0.2).to_event(1), obs=y)

    def exact(self, y):
        plain = squares_filter(pfx.models.Squares(len(self.root)), y)
        moments = (
            plain.mean["x"].float() @ self.mixing,
            plain.variance["x"].float() @ self.mixing**2,
        )
        return ExactResult(*({"x": moment} for moment in moments), plain.log_likelihood)


class Outbreak:
    """Weeks of a measles-like epidemic: seven sub-steps, each of gamma noise and three counts."""

    def init(self, state):
        state["x"] = pyro.sample("x", dist.Poisson(400.0))  # the infectious
        state["exposed"], state["susceptible"] = state["x"] + 100, state["x"] + 100_000

    def step(self, state, y=None):
        susceptible, exposed, infectious = state["susceptible"], state["exposed"], state["x"]
        cases = 0
        for day in range(7):
            noise = pyro.sample(f"noise_{day}", dist.Gamma(0.35, 0.35))
            risk = -torch.expm1(-1e-6 * noise * (infectious + 3))
            infected = pyro.sample(f"infected_{day}", dist.Binomial(susceptible, risk))
            ill = pyro.sample(f"ill_{day}", dist.Binomial(exposed, 0.08))
            recovered = pyro.sample(f"recovered_{day}", dist.Binomial(infectious, 0.08))
            susceptible, exposed = susceptible - infected + 60, exposed + infected - ill
            infectious, cases = infectious + ill - recovered, cases + recovered
        state["susceptible"], state["exposed"], state["x"] = susceptible, exposed, infectious
        scale = (cases / 4 + (0.058 * cases) ** 2 + 1).sqrt()
        pyro.sample("y", dist.Normal(cases / 2, scale), obs=y)


def ridge(dimensions=4):
    """Linear and Gaussian, with sharp sensors on all directions but one, which lies on no axis."""
    identity = torch.eye(dimensions)
    differences, noise = identity[1:] - identity[:-1], 0.01**2 * identity[1:, 1:]
    return pfx.models.LinearGaussian(
        0.5 * identity, identity, differences, noise, torch.zeros(dimensions), identity
    )
