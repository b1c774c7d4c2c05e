"""The exact filter of ``models.Squares``, whose components are independent."""

from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .grid import grid_filter
from .result import ExactResult


class _Component:
    def __init__(self, scale: float) -> None:
        self.scale = scale

    def init(self, state: Any) -> None:
        state["x"] = pyro.sample("x", dist.Normal(0.0, 1.0))

    def step(self, state: Any, y: Tensor) -> None:
        state["x"] = x = pyro.sample("x", dist.Normal(state["x"] / 2 + 0.3, 1.0))
        pyro.sample("y", dist.Laplace(x**2, self.scale), obs=y)


def squares_filter(model: Any, y: Tensor) -> ExactResult:
    """A product of grid filters, for ``y`` of shape ``(steps, [batch,] dimensions)``."""
    grid, columns = torch.linspace(-7, 7, 2001), y.flatten(1)
    each = grid_filter(_Component(float(model.scale)), grid, columns, batch_size=columns.shape[1])
    mean, variance = ({"x": part["x"].view(y.shape)} for part in (each.mean, each.variance))
    return ExactResult(mean, variance, each.log_likelihood.view(y.shape[1:]).sum(-1))
