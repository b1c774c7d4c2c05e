"""The gradient estimators against Kalman's gradient, and PMMH against NUTS."""

import pyro
import torch
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size

import pyro_pfx as pfx
from examples import nile_pmmh
from pyro_pfx.comparison.scoring import mean_and_error
from pyro_pfx.core.tables import format_number

from .timing import print_table, seconds

REPLICATES = 400
ESTIMATORS = {
    "score": {},
    "score, 1,000 particles": {"num_particles": 1000},
    "score, truncate=5": {"truncate": 5},
    "variational": {"gradient": "variational"},
    "soft": {"resampler": "soft"},
    "optimal-transport": {"resampler": "optimal-transport"},
    "corrected-genetic": {"resampler": "corrected-genetic"},
    "genetic": {"resampler": "genetic"},
}


def gradients() -> None:
    y = pfx.simulate(pfx.models.LocalLevel(), steps=25, seed=0)["y"]
    start = torch.tensor([0.5, 2.0]).log()

    def model(log_variances: torch.Tensor) -> pfx.models.LocalLevel:
        return pfx.models.LocalLevel(*log_variances.exp())

    exact = torch.func.grad(lambda at: pfx.exact.kalman_filter(model(at), y).log_likelihood)(start)
    rows = []
    for label, options in ESTIMATORS.items():
        copies = start[:, None].repeat(1, REPLICATES).requires_grad_()
        shared = {"num_particles": 100, "batch_size": REPLICATES, "seed": 0, "differentiable": True}
        smc = pfx.SMCFilter(model(copies), **shared | options)
        time = seconds(lambda smc=smc: smc.run(y).log_likelihood.sum().backward())
        errors = copies.grad - exact[:, None]
        biases = (format_number(*mean_and_error(row)) for row in errors)
        variances = (format_number(row.var().item()) for row in errors)
        rows.append([label, *biases, *variances, format_number(1000 * time / REPLICATES)])
    header = ["estimator", "bias, level", "bias, noise", "variance, level", "variance, noise", "ms"]
    print_table(f"The exact gradient is ({exact[0]:.2f}, {exact[1]:.2f})", header, rows)


def exact_model() -> None:
    """The scalar Kalman recursion, which is many times faster under NUTS than the general one."""
    model = nile_pmmh.local_level()
    mean, variance, residuals, spreads = model.initial_mean, model.initial_variance, [], []
    for y in nile_pmmh.FLOW:
        variance = variance + model.level_variance
        residuals.append(y - mean)
        spreads.append(variance + model.observation_variance)
        gain = variance / spreads[-1]
        mean, variance = mean + gain * residuals[-1], gain * model.observation_variance
    residual, spread = torch.stack(residuals), torch.stack(spreads)
    pyro.factor("flow", -0.5 * (residual**2 / spread + spread.log()).sum())


def posterior() -> None:
    pyro.set_rng_seed(0)
    runs = {
        "PMMH, 300 particles": (
            MCMC(pfx.PMMH(nile_pmmh.model), 8000, 1000, disable_progbar=True),
            [True],
        ),
        "NUTS, exact likelihood": (MCMC(NUTS(exact_model), 800, 200, disable_progbar=True), []),
    }
    rows = []
    for label, (mcmc, arguments) in runs.items():
        time, cells = seconds(lambda mcmc=mcmc, arguments=arguments: mcmc.run(*arguments)), []
        for draws in mcmc.get_samples(group_by_chain=True).values():
            logs = draws.log()
            error = logs.std() / effective_sample_size(logs).sqrt()
            cells += [format_number(logs.mean().item(), error.item()), f"{logs.std():.3f}"]
        rows.append([label, *cells, f"{time:.0f}"])
    header = [
        "sampler",
        "log level variance",
        "s.d.",
        "log observation variance",
        "s.d.",
        "seconds",
    ]
    print_table("The Nile's posterior", header, rows)


if __name__ == "__main__":
    gradients()
    posterior()
