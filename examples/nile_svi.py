"""The two variances of the Nile's local level model, by maximum likelihood and by SVI."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_median

import pyro_pfx as pfx

_, FLOW = pfx.models.nile()


def local_level(variances):
    return pfx.models.LocalLevel(variances[0], variances[1], 1100.0, 1e5)


def likelihood(variances, particles):
    pfx.marginal("flow", pfx.SMCFilter(local_level(variances), num_particles=particles), FLOW)


def with_parameters(particles):
    start = torch.tensor([10_000.0, 3_000.0])
    likelihood(pyro.param("variances", start, constraint=dist.constraints.positive), particles)


def with_priors(particles):
    prior = dist.LogNormal(torch.tensor([7.0, 9.0]), 1.5).to_event(1)
    likelihood(pyro.sample("variances", prior), particles)


def fit(model, guide, steps, particles):
    pyro.clear_param_store()
    optimiser = pyro.optim.ClippedAdam({"lr": 0.25, "lrd": 0.1 ** (1 / steps), "betas": (0.7, 0.9)})
    svi = SVI(model, guide, optimiser, Trace_ELBO())
    for _ in range(steps):
        svi.step(particles)


def exact_maximum():
    levels, noises = torch.meshgrid(
        torch.linspace(500, 3000, 60), torch.linspace(12_000, 18_000, 60), indexing="ij"
    )
    return pfx.exact.kalman_filter(local_level([levels, noises]), FLOW).log_likelihood.max()


def main(steps=150, particles=2000):
    pyro.set_rng_seed(0)
    fit(with_parameters, lambda particles: None, steps, particles)
    best = pyro.param("variances").detach()
    shortfall = exact_maximum() - pfx.exact.kalman_filter(local_level(best), FLOW).log_likelihood
    print(f"maximum likelihood: level {best[0]:.0f}, observation {best[1]:.0f}")
    print(f"the exact log-likelihood there is {shortfall:.3f} below its maximum")

    guide = AutoNormal(with_priors, init_loc_fn=init_to_median)
    fit(with_priors, guide, steps, particles)
    quantiles = guide.quantiles([0.05, 0.5, 0.95])["variances"].detach()
    for name, (low, median, high) in zip(("level", "observation"), quantiles.T, strict=True):
        print(f"SVI: {name} {median:.0f}, 90 % interval {low:.0f} to {high:.0f}")
    return shortfall, quantiles


if __name__ == "__main__":
    main()
