"""Learns a neural observation model end to end, on a batch of series at once."""

import pyro
import pyro.distributions as dist
import torch
from torch import nn

import pyro_pfx as pfx


class Sensed(nn.Module):
    """A hidden autoregression, seen by three sensors through ``read``."""

    def __init__(self, read, noise):
        super().__init__()
        self.read = read
        self.log_noise = nn.Parameter(torch.full((3,), noise).log())

    def init(self, state):
        state["x"] = pyro.sample("x", dist.Normal(0.0, 1.0))

    def step(self, state, y=None):
        state["x"] = x = pyro.sample("x", dist.Normal(0.9 * state["x"], 0.44))
        seen = dist.Normal(self.read(x.unsqueeze(-1)), self.log_noise.exp())
        pyro.sample("y", seen.to_event(1), obs=y)


def true_sensors(x):
    return torch.cat([torch.tanh(2 * x), x**2 / 2, torch.sin(2 * x)], -1)


def main(steps=300):
    torch.manual_seed(0)
    truth = Sensed(true_sensors, 0.2)
    training, held_out = pfx.simulate(truth, steps=20, batch_size=320)["y"].split([256, 64], 1)
    model = Sensed(nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 3)), 1.0)

    def score(candidate):
        """The held-out log-likelihood of a step: how well each one is predicted from its past."""
        return pfx.SMCFilter(candidate, batch_size=64).run(held_out).log_likelihood / 20

    before = score(model)
    smc = pfx.SMCFilter(model, num_particles=64, batch_size=16, differentiable=True)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(steps):
        optimiser.zero_grad()
        (-smc.run(training[:, torch.randperm(256)[:16]]).log_likelihood.mean()).backward()
        optimiser.step()
    after = score(model)
    print(
        f"held-out log-likelihood of a step: {before.mean():.2f} before training, "
        f"{after.mean():.2f} after, {score(truth).mean():.2f} for the true model"
    )
    return before, after


if __name__ == "__main__":
    main()
