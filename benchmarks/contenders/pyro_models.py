"""The models that only the benchmark has, written as a user would write them."""

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints

from pyro_pfx import distributions as extra  # whose names an earlier commit may lack

from . import epidemics
from . import problem as spec
from .epidemics import DAY, DEATH_RATE, LONDON


class Measles:
    def __init__(self, first_counts: list[float]) -> None:
        self.first_counts = first_counts

    def parameters(self) -> dict:
        return LONDON

    def init(self, state) -> None:
        state["S"], state["E"], state["I"] = self.first_counts

    def step(self, state, cases, time, population, birth_rate) -> None:
        def exits(name: str, members: torch.Tensor, rate) -> tuple[torch.Tensor, ...]:
            leaving = extra.EulerMultinomial(members, [rate, DEATH_RATE], DAY)
            return pyro.sample(name, leaving).unbind(-1)

        theta = self.parameters()
        contacts, newborn = epidemics.by_day(time, birth_rate, theta)
        susceptible, exposed, infectious = state["S"], state["E"], state["I"]
        removed = torch.zeros_like(infectious)
        for day in range(epidemics.DAYS):
            noise = pyro.sample(f"noise_{day}", extra.GammaWhiteNoise(theta["sigmaSE"], DAY)) / DAY
            births = pyro.sample(f"births_{day}", dist.Poisson(newborn[day]))
            pressure = (infectious + theta["iota"]) ** theta["alpha"] / population[day]
            infected, lost_s = exits(f"from_S_{day}", susceptible, contacts[day] * pressure * noise)
            ill, lost_e = exits(f"from_E_{day}", exposed, theta["sigma"])
            recovered, lost_i = exits(f"from_I_{day}", infectious, theta["gamma"])
            susceptible = susceptible + births - infected - lost_s
            exposed = exposed + infected - ill - lost_e
            infectious, removed = infectious + ill - recovered - lost_i, removed + recovered
        state["S"], state["E"], state["I"] = susceptible, exposed, infectious
        mean = theta["rho"] * removed
        variance = mean * (1 - theta["rho"] + theta["psi"] ** 2 * mean)
        pyro.sample("cases", extra.DiscretizedNormal(mean, variance.sqrt()), obs=cases)


class FittedMeasles(Measles):
    """With ten parameters, and the initial shares of four compartments."""

    def __init__(self, population: float) -> None:
        self.population = population
        for name in (*epidemics.POSITIVE, *epidemics.SHARES):
            within = constraints.unit_interval if name in epidemics.SHARES else constraints.positive
            pyro.param(name, torch.tensor(LONDON[name]), within)
        shares = torch.tensor([LONDON[f"{name}_0"] for name in "SEIR"])
        pyro.param("shares", shares / shares.sum(), constraints.simplex)

    def parameters(self) -> dict:
        return {name: pyro.param(name) for name in (*epidemics.POSITIVE, *epidemics.SHARES)}

    def init(self, state) -> None:
        state["S"], state["E"], state["I"], _ = (self.population * pyro.param("shares")).round()


class Bursts:
    def init(self, state) -> None:
        state["x"] = pyro.sample("x", dist.Normal(0.0, 1.0))

    def step(self, state, y) -> None:
        moved = dist.Normal(spec.BURST_PERSISTENCE * state["x"], spec.BURST_SCALE)
        state["x"] = pyro.sample("x", moved)
        pyro.sample("y", dist.Binomial(spec.BURST_TRIALS, logits=state["x"]), obs=y)


class Oscillator:
    """A noisy spring in the style of Pyro's example: it names its sites by a count."""

    def __init__(self) -> None:
        self.turn = torch.tensor([[0.6, -0.8], [0.8, 0.6]])
        self.noise, self.sensor = torch.tensor([0.5, 1.0]), torch.tensor(1.0)

    def init(self, state) -> None:
        self.t = 0
        state["z"] = pyro.sample("z_init", dist.Delta(torch.tensor([1.0, 0.0]), event_dim=1))

    def step(self, state, y=None) -> None:
        self.t += 1
        moved = dist.Normal(state["z"].matmul(self.turn), self.noise).to_event(1)
        state["z"] = pyro.sample(f"z_{self.t}", moved)
        pyro.sample(f"y_{self.t}", dist.Normal(state["z"][..., 0], self.sensor), obs=y)


class OscillatorGuide:
    def __init__(self, model: Oscillator) -> None:
        self.model = model

    def init(self, state) -> None:
        self.t = 0
        pyro.sample("z_init", dist.Delta(torch.tensor([1.0, 0.0]), event_dim=1))

    def step(self, state, y=None) -> None:
        self.t += 1
        wider = dist.Normal(state["z"].matmul(self.model.turn), torch.tensor([0.7, 1.1]))
        pyro.sample(f"z_{self.t}", wider.to_event(1))
