"""This library, compiled or eager."""

from collections.abc import Callable
from typing import Any

import torch

import pyro_pfx as pfx

from . import problem as spec


def make_model(name: str, scale: torch.Tensor) -> Any:
    if name == "growth":
        return pfx.models.Growth(scale**2)
    if name == "volatility":
        return pfx.models.StochasticVolatility(spec.VOLATILITY_MEAN, spec.PERSISTENCE, scale)
    return pfx.models.RangeBearing(
        scale * torch.tensor(spec.TRACK_NOISE),
        spec.RANGE_SCALE,
        spec.BEARING_SCALE,
        spec.TRACK_START,
        spec.TRACK_START_SCALE,
    )


def covariates(name: str, steps: int) -> list[torch.Tensor]:
    return [torch.arange(float(steps))] if name == "growth" else []


def step_by_step(smc: pfx.SMCFilter, *series: torch.Tensor) -> None:
    smc.init()
    for row in zip(*series, strict=True):
        smc.step(*row)


def build(
    problem: spec.Problem, compile: bool = True, online: bool = False
) -> Callable[[int], float]:
    series = [
        *covariates(problem.model, len(problem.observations)),
        torch.tensor(problem.observations),
    ]

    def run(seed: int) -> float:
        scale = torch.tensor(spec.PROCESS_SCALE[problem.model], requires_grad=problem.gradient)
        smc = pfx.SMCFilter(
            make_model(problem.model, scale),
            num_particles=problem.particles,
            ess_threshold=1,
            batch_size=problem.batch,
            seed=seed,
            differentiable=problem.gradient,
            compile=compile,
        )
        (step_by_step if online else pfx.SMCFilter.run)(smc, *series)
        log_likelihood = smc.log_likelihood.mean()
        if problem.gradient:
            log_likelihood.backward()
        return log_likelihood.item()

    return run
