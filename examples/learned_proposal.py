"""Variational SMC: learns a guide by maximising the filter's own log-likelihood."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO

import pyro_pfx as pfx


class Proposal:
    """Starts as the model's transition, and learns how far to lean towards the observation."""

    def init(self, state):
        pass

    def step(self, state, y):
        gain = pyro.param("gain", torch.tensor(0.0))
        scale = pyro.param("scale", torch.tensor(1.0), constraint=dist.constraints.positive)
        pyro.sample("x", dist.Normal(state["x"] + gain * (y - state["x"]), scale))


def main(steps=150):
    pyro.set_rng_seed(0)
    pyro.clear_param_store()
    model = pfx.models.LocalLevel(1.0, 0.1)
    # Many series, because on a single short one this biased gradient can point the wrong way.
    y = pfx.simulate(model, steps=25, batch_size=64)["y"]
    smc = pfx.SMCFilter(model, Proposal(), 16, batch_size=64, gradient="variational")

    def objective():
        with pyro.plate("series", 64):
            pfx.marginal("y", smc, y)

    optimiser = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.1 ** (1 / steps)})
    svi = SVI(objective, lambda: None, optimiser, Trace_ELBO())
    for _ in range(steps):
        svi.step()
    print(
        f"gain {pyro.param('gain'):.2f}, scale {pyro.param('scale'):.2f}; the best are 0.91, 0.30"
    )

    plain, learned = (
        pfx.SMCFilter(model, guide, 100, batch_size=500).run(y[:, 0]).log_likelihood
        for guide in (None, Proposal())
    )
    print(f"variance of the log-likelihood: {plain.var():.3f} plain, {learned.var():.3f} learned")
    return plain, learned


if __name__ == "__main__":
    main()
