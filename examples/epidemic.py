"""An SIR epidemic with a drifting contact rate, from reported cases with missing days."""

import math

import pyro
import pyro.distributions as dist
import torch

import pyro_pfx as pfx


class Epidemic:
    population = 10_000.0

    def init(self, state):
        state["infected"] = 20 + pyro.sample("seeds", dist.Poisson(10.0))
        state["susceptible"] = self.population - state["infected"]
        state["contacts"] = pyro.sample("contacts", dist.LogNormal(math.log(0.4), 0.2))

    def step(self, state, cases=None):
        contacts = pyro.sample("contacts", dist.LogNormal(state["contacts"].log(), 0.03))
        risk = -torch.expm1(-contacts * state["infected"] / self.population)
        infections = pyro.sample("infections", dist.Binomial(state["susceptible"], risk))
        recoveries = pyro.sample("recoveries", dist.Binomial(state["infected"], 0.15))
        state["contacts"] = contacts
        state["susceptible"] = state["susceptible"] - infections
        state["infected"] = state["infected"] + infections - recoveries
        # A particle with fewer infections than reported cases gets zero weight.
        pyro.sample("cases", dist.Binomial(infections, 0.3), obs=cases)


def main(days=42, particles=20_000):
    drawn = pfx.simulate(Epidemic(), steps=days, seed=0)
    cases = drawn["cases"].clone()
    cases[5::7] = cases[6::7] = math.nan  # nothing is reported at weekends

    smc = pfx.SMCFilter(Epidemic(), num_particles=particles, keep_history=True, seed=0)
    result = smc.run(cases)
    lower, upper = result.interval("infected")
    for day in range(6, days, 7):
        print(
            f"day {day + 1}: {result.mean['infected'][day]:.0f} infected "
            f"({lower[day]:.0f} to {upper[day]:.0f}), in truth {drawn['infected'][day]:.0f}"
        )
    print("cases expected next week:", pfx.forecast(smc, steps=7).mean["cases"].round().tolist())
    return result, drawn


if __name__ == "__main__":
    main()
