"""Runs a case many times over, and compares it with the exact answer.

A filter's moments and gradients have a bias of order 1/N, which hundreds of cases would sooner or
later mistake for a fault. Times the likelihood of the rows behind them they have none, so each
replicate's error is weighted by that.
"""

import warnings
from contextlib import contextmanager

import torch

import pyro_pfx as pfx

from ..helpers import LIMIT, assert_estimate, assert_mean
from . import exact
from .design import GRADIENTS, OPTIONS, SMOOTHERS, STEERING
from .kinds import KINDS
from .programs import GUIDES, Model, series

# Particles and replicates.
SIZES = {
    "batch": (100, 256),
    "lone": (512, 50),  # costs by the run, not by the particle
    "corrected": (60, 200),  # runs each particle dozens of times
    "tempered": (60, 200),
    "auxiliary": (240, 256),  # looks ahead poorly on counts, which makes it noisy
}
# Caps on the standard errors: in exact standard deviations, in exact variances, and in nats.
MEAN_ERROR, VARIANCE_ERROR, GRADIENT_ERROR = 0.04, 0.06, 0.1
GRID_ERROR = 2e-4  # of the exact log-likelihood, as test_harness.py measures it


def check(case, effort=1):
    """A fault grows with ``effort``, which multiplies the replicates; bad luck fades."""
    kind, answer = KINDS[case["kind"]], exact.answer(case["kind"])
    found = replicates(case, effort)
    with noting("the likelihood"):
        ratios = (found.pop("log_likelihood")[0] - answer.log_likelihood).exp()
        error = ratios.std() / len(ratios) ** 0.5
        # Looking ahead can be more exact than the grid.
        assert_estimate(ratios.mean(), error.clamp(min=GRID_ERROR / LIMIT), 1.0)
    weights = (found.pop("evidence") - torch.tensor(answer.evidence)[:, None]).exp()
    if "gradient" in found:
        errors = found.pop("gradient") - exact.gradient(case["kind"])
        with noting("the gradient"):
            assert_mean(weights[-1] * errors[0], 0.0, max_error=GRADIENT_ERROR)
    for (estimate, name), moments in found.items():
        ahead = {"filtered": 0, "lagged": exact.LAG}.get(estimate, len(weights))
        weight = weights[[min(row + ahead, len(weights) - 1) for row in range(len(moments))]]
        expected = torch.tensor(answer.moments[estimate, name])[:, :, None]
        first, second = deviations(*moments.unbind(-1), *expected, kind.sites[name].circular)
        with noting(f"the {estimate} mean of {name}"):
            assert_mean(weight[..., None] * first, 0.0, dim=1, max_error=MEAN_ERROR)
        if estimate == "filtered":
            with noting(f"the {estimate} variance of {name}"):
                assert_mean(weight[..., None] * second, 0.0, dim=1, max_error=VARIANCE_ERROR)


def deviations(mean, variance, exact_mean, exact_variance, circular):
    """Errors in the two moments that are linear in the weights, and free of units."""
    offset = mean - exact_mean
    if circular:
        length = ((exact_variance - variance) / 2).exp()
        offset, excess = length * offset.sin(), 2 * (1 - length * offset.cos())
    else:
        excess = variance + offset**2 - exact_variance
    return offset / exact_variance.sqrt(), excess / exact_variance


def replicates(case, effort=1):
    """Everything that the case estimates, as ``(rows, replicates, ...)`` in float64."""
    torch.set_default_dtype(getattr(torch, case["precision"]))
    family = str(case["resampler"]).partition("-")[0]
    particles, count = SIZES.get(family, SIZES["batch"]) if case["batch"] else SIZES["lone"]
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # nothing here deserves one
        if any(site.circular for site in KINDS[case["kind"]].sites.values()):
            warnings.filterwarnings("ignore", ".*runs eagerly")  # VonMises draws loop on data
        warnings.filterwarnings("ignore", ".*no (continuous|latent) site to move")
        if case["batch"]:
            runs = [run(case, particles, count, seed) for seed in range(effort)]
        else:
            runs = [run(case, particles, None, seed) for seed in range(effort * count)]
    return {key: torch.cat([one[key] for one in runs], 1).detach().double() for key in runs[0]}


def run(case, particles, batch, seed):
    kind, task, width = KINDS[case["kind"]], case["task"], batch or 1
    plates = int(kind.plate is not None)
    # One parameter for each filter keeps the replicates' gradients apart.
    a = torch.ones((batch, *[1] * plates) if batch else (), requires_grad=task in GRADIENTS)
    model = Model(kind, a)
    options = {name: case[name] for name in (*OPTIONS, *STEERING) if name in case} | {
        "batch_size": batch,
        "seed": seed,
    }
    family, _, move = str(case["resampler"]).partition("-")
    if family == "tempered":  # by default it would find most of these steps easy
        options["resampler"] = pfx.resamplers.Tempered(move, sweeps=2, ess=0.8, pilot=16)
    if task in GRADIENTS:
        options |= {"differentiable": True, "gradient": task}
    smc = pfx.SMCFilter(model, GUIDES[case["guide"]](model), particles, plates, **options)

    def moments(estimate, result):
        both = {x: torch.stack([result.mean[x], result.variance[x]], -1) for x in kind.sites}
        return {(estimate, x): pair.reshape(len(pair), width, -1, 2) for x, pair in both.items()}

    # A seeded filter repeats its draws, so shorter series give the likelihoods on the way.
    length = len(kind.y)
    needed = range({"filter": 1, "fixed-lag": 1 + exact.LAG}.get(task, length), length)
    evidence = torch.full((length, width), torch.nan)
    for rows in () if smc.look_ahead else needed:
        evidence[rows - 1] = smc.run(**series(kind, rows)).log_likelihood

    if task in SMOOTHERS:
        lag = exact.LAG if task == "fixed-lag" else None
        paths = pfx.smooth(smc, method=task, lag=lag, num_paths=particles // 4, **series(kind))
        found = moments("lagged" if lag else "smoothed", paths)
    elif task in GRADIENTS:
        (gradient,) = torch.autograd.grad(smc.run(**series(kind)).log_likelihood.sum(), a)
        found = {"gradient": gradient.reshape(1, width)}
    else:
        found = moments("filtered", smc.run(**series(kind)))
        found = {} if smc.look_ahead else found  # those of a plain run, as another test shows
    evidence[-1] = smc.log_likelihood
    if not smc.look_ahead:
        found |= moments("forecast", pfx.forecast(smc, u=[kind.u[0]]))
    return found | {"log_likelihood": evidence[-1:], "evidence": evidence}


@contextmanager
def noting(what):
    try:
        yield
    except AssertionError as error:
        error.add_note(f"In {what}.")
        raise
