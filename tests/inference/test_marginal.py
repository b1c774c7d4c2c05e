"""The filter inside an enclosing model: plates, invalid parameters, and who is sampling."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, Trace_ELBO

import pyro_pfx as pfx

from ..helpers import Walk, assert_chain_mean, assert_mean

Y = [0.5, 2.5, 1.0]


def exact(mean):
    return pfx.exact.kalman_filter(pfx.models.LocalLevel(initial_mean=mean), Y).log_likelihood


@pytest.mark.parametrize("other_plates", [0, 1, 2])
@pytest.mark.parametrize("flatten", [True, False])
def test_a_vectorised_elbo_counts_the_data_once(other_plates, flatten):
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        if other_plates:
            with pyro.plate("other", 3, dim=-other_plates):
                pyro.factor("nothing", torch.zeros(()))
        batch = mean.numel() if flatten else 4
        local = pfx.models.LocalLevel(initial_mean=mean.reshape(-1))
        pfx.marginal("y", pfx.SMCFilter(local, None, 4000, batch_size=batch), Y)

    def guide():
        pyro.sample("mean", dist.Delta(torch.tensor(0.7)))

    elbo = Trace_ELBO(4, vectorize_particles=True)
    losses = torch.tensor([elbo.loss(model, guide) for _ in range(10)])
    prior = dist.Normal(0.0, 1.0).log_prob(torch.tensor(0.7))
    assert_mean(-losses, prior + exact(0.7), max_error=0.02)


def test_each_element_of_two_plates_gets_its_own_filter():
    means = torch.arange(6.0).view(2, 1, 3) / 3

    def model():
        local = pfx.models.LocalLevel(initial_mean=means.reshape(-1))
        with pyro.plate("rows", 2, dim=-3), pyro.plate("columns", 3, dim=-1):
            pfx.marginal("y", pfx.SMCFilter(local, None, 4000, batch_size=6), Y)

    found = [poutine.trace(model).get_trace().nodes["y"]["fn"].log_factor for _ in range(10)]
    assert_mean(torch.stack(found), exact(means), max_error=0.02)


def constant(likelihood):
    """A filter whose likelihood has no noise, so that short chains suffice."""
    return pfx.SMCFilter(Walk(lambda x, y: pyro.sample("y", likelihood(), obs=y)), None, 2)


def pair(rho):
    return dist.MultivariateNormal(torch.zeros(2), rho + (1 - rho) * torch.eye(2))


INVALID_ABOVE_ONE = {
    "chance": (lambda rho: dist.Binomial(6, rho), 6.0),
    "Cholesky": (pair, [0.5, 0.4]),
    "Python": (lambda rho: dist.Normal(math.sqrt(1 - rho), 1.0), 0.0),
}


@pytest.mark.slow_unless({"name": "chance", "where": "filter"})
@pytest.mark.parametrize("where", ["filter", "enclosing model"])
@pytest.mark.parametrize("name", INVALID_ABOVE_ONE)
def test_an_invalid_proposal_is_a_rejection(name, where):
    family, y = INVALID_ABOVE_ONE[name]

    def model():
        rho = pyro.sample("rho", dist.Uniform(0.0, 1.5))
        if where == "filter":
            pfx.marginal("data", constant(lambda: family(rho)), [y])
        else:
            pyro.sample("data", family(rho), obs=torch.tensor(y))

    mcmc = MCMC(pfx.PMMH(model), 1200, 200, disable_progbar=True)
    mcmc.run()
    chains = mcmc.get_samples(group_by_chain=True)["rho"]
    grid = (torch.arange(200) + 0.5) / 200
    posterior = torch.stack([family(rho).log_prob(torch.tensor(y)) for rho in grid]).softmax(0)
    assert chains.max() <= 1 and mcmc.diagnostics()["filter failures"]["chain 0"] > 0
    assert_chain_mean(chains, posterior @ grid, max_error=0.04)


@pytest.mark.parametrize(
    "observe",
    [
        lambda fn, y: pyro.factor("y", fn.log_prob(y)),
        lambda fn, y: pyro.sample("y", dist.MaskedMixture(y > 0, dist.Poisson(1.0), fn), obs=y),
    ],
    ids=["factor", "mixture"],
)
def test_an_invalid_parameter_is_found_inside_a_site(observe, compile):
    smc = pfx.SMCFilter(Walk(lambda x, y: observe(dist.Binomial(3, y / 2), y)), compile=compile)
    assert smc.run([1.0]).log_likelihood.isfinite()
    with pytest.raises(ValueError, match=r"'y' at step 1.*probs"):
        smc.run([3.0])


def test_a_factor_that_guards_its_own_parameters_stands():
    def observe(x, y):
        pyro.factor("y", torch.where(x > 0, dist.Poisson(x).log_prob(y), -1e3))

    assert pfx.SMCFilter(Walk(observe)).run([0.0, 2.0]).log_likelihood > -10


def test_a_mistake_in_the_model_is_no_rejection():
    def model():
        pyro.sample("a", dist.Normal(0.0, 1.0))
        return torch.ones(2) @ torch.ones(3)

    with pytest.raises(RuntimeError, match="size"):
        MCMC(pfx.PMMH(model), 1, disable_progbar=True).run()


def run_pmmh(use, **options):
    def model():
        local = pfx.models.LocalLevel(initial_mean=pyro.sample("mean", dist.Normal(0.0, 1.0)))
        use(pfx.SMCFilter(local, None, 8, **options))

    MCMC(pfx.PMMH(model), 2, disable_progbar=True).run()


def behind_a_block(smc):
    with poutine.block():
        found = pfx.marginal("y", smc, Y)
    pyro.factor("y", found)


def by_hand(smc):
    pyro.factor("y", smc.run(Y).log_likelihood)


@pytest.mark.parametrize("use", [lambda smc: pfx.marginal("y", smc, Y), behind_a_block, by_hand])
def test_the_model_reads_its_filter_which_has_fresh_noise(use):
    noises = []

    def read(smc):
        use(smc)
        noises.append((smc.state["x"] - smc.model.initial_mean)[0].item())

    run_pmmh(read, seed=0, ess_threshold=0)
    assert torch.tensor(noises).std() > 0.5


def test_no_handler_hides_a_biased_filter():
    with pytest.raises(ValueError, match="heuristic"):
        run_pmmh(behind_a_block, resampler="genetic")
    with pytest.warns(UserWarning, match="heuristic"):
        run_pmmh(by_hand, resampler="genetic")
    with pytest.warns(UserWarning, match="bias of order"):
        run_pmmh(behind_a_block, resampler=pfx.resamplers.Rejuvenate(moves=1))


@pytest.mark.parametrize("seed", [None, 0])
def test_nuts_on_a_noisy_likelihood_warns(seed):
    def model():
        local = pfx.models.LocalLevel(pyro.sample("variance", dist.LogNormal(0.0, 1.0)))
        pfx.marginal("y", pfx.SMCFilter(local, None, 8, seed=seed), Y[:1])

    kernel = NUTS(model, adapt_step_size=False, max_tree_depth=1)
    with pytest.warns(UserWarning, match="noisy.*PMMH"):
        MCMC(kernel, 1, 0, disable_progbar=True).run()
