"""This library, compiled or eager."""

from collections.abc import Callable
from typing import Any

import torch

import pyro_pfx as pfx

from . import epidemics
from . import problem as spec
from .pyro_models import Bursts, Measles, Oscillator, OscillatorGuide


def make_model(name: str, scale: torch.Tensor) -> Any:
    if name == "influenza":
        return pfx.models.BoardingSchool(*epidemics.INFLUENZA, epidemics.SUBSTEPS)
    if name == "oscillator":
        return Oscillator()
    if name == "bursts":
        return Bursts()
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


def series_of(problem: spec.Problem) -> list[torch.Tensor]:
    observations = torch.tensor(problem.observations, dtype=torch.float32)
    if problem.model == "measles":
        return list(epidemics.split(observations))
    return [*covariates(problem.model, len(observations)), observations]


def build(
    problem: spec.Problem, compile: bool = True, online: bool = False
) -> Callable[[int], float]:
    name, series = problem.model, series_of(problem)

    def run(seed: int) -> float:
        scale = torch.tensor(spec.PROCESS_SCALE.get(name, 1.0), requires_grad=problem.gradient)
        if name == "measles":
            model = Measles(epidemics.first_counts(problem.observations))
        else:
            model = make_model(name, scale)
        smc = pfx.SMCFilter(
            model,
            OscillatorGuide(model) if name == "oscillator" else None,
            problem.particles,
            ess_threshold=1,
            batch_size=problem.batch,
            seed=seed,
            differentiable=problem.gradient,
            compile=compile,
            **dict.fromkeys(problem.options, True),
        )
        (step_by_step if online else pfx.SMCFilter.run)(smc, *series)
        log_likelihood = smc.log_likelihood.mean()
        if problem.gradient:
            log_likelihood.backward()
        return log_likelihood.item()

    return run
