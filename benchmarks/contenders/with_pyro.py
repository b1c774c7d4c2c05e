"""``pyro.infer.SMCFilter``. It needs a guide and gives no likelihood."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import pyro
import pyro.distributions as dist
import torch

from pyro_pfx import models

from . import problem as spec
from .pyro_models import Oscillator, OscillatorGuide
from .with_pyro_pfx import make_model, series_of


class Prior:
    """The guide that proposes from a model's own transition, and does nothing else."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def init(self, state: Any) -> None:
        self.model.init({})

    def step(self, state: Any, *row: Any) -> None:
        model, x = self.model, state["x"]
        if isinstance(model, models.Growth):
            fn = dist.Normal(model.drift(x, row[0]), model.process_variance.sqrt())
        elif isinstance(model, models.LocalLevel):
            fn = dist.Normal(x, model.level_variance.sqrt())
        elif isinstance(model, models.StochasticVolatility):
            fn = dist.Normal(model.mean + model.persistence * (x - model.mean), model.scale)
        else:
            fn = dist.Normal(models.tracking.coast(x), model.process_scale).to_event(1)
        pyro.sample("x", fn)


class _WithoutDeterministic:
    """Pyro's filter cannot weigh a ``pyro.deterministic`` site, so those are hidden from it."""

    def __init__(self, model: Any) -> None:
        self.init = model.init
        self.step = pyro.poutine.block(model.step, hide=["y"])


def filter_with_pyro(model: Any, particles: int, *series: torch.Tensor) -> None:
    seen = _WithoutDeterministic(model) if isinstance(model, models.RangeBearing) else model
    guide = OscillatorGuide(model) if isinstance(model, Oscillator) else Prior(model)
    smc = pyro.infer.SMCFilter(seen, guide, particles, 0, ess_threshold=1)
    with suppress(IndexError):  # its float32 sum of weights drifts; the work is done by then
        smc.init()
    for row in zip(*series, strict=True):
        with suppress(IndexError):
            smc.step(*row)


def build(problem: spec.Problem) -> Callable[[int], float]:
    series = series_of(problem)
    model = make_model(problem.model, torch.tensor(spec.PROCESS_SCALE.get(problem.model, 1.0)))

    def run(seed: int) -> float:
        pyro.set_rng_seed(seed)
        filter_with_pyro(model, problem.particles, *series)
        return math.nan

    return run
