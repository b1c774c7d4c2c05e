"""The posterior of the Nile's two variances by PMMH."""

import pyro
import pyro.distributions as dist
from pyro.infer import MCMC

import pyro_pfx as pfx

_, FLOW = pfx.models.nile()


def local_level():
    level = pyro.sample("level_variance", dist.LogNormal(7.0, 1.5))
    noise = pyro.sample("observation_variance", dist.LogNormal(9.0, 1.5))
    return pfx.models.LocalLevel(level, noise, 1100.0, 1e5)


def model(compile):
    # A new filter for each proposal costs nothing: they all share one compiled step.
    pfx.marginal("flow", pfx.SMCFilter(local_level(), num_particles=300, compile=compile), FLOW)


def main(samples=4000, compile=True):
    pyro.set_rng_seed(0)
    mcmc = MCMC(pfx.PMMH(model), num_samples=samples, warmup_steps=samples // 4)
    mcmc.run(compile)
    mcmc.summary()
    return mcmc.get_samples()


if __name__ == "__main__":
    main()
