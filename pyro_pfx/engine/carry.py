"""What a filter carries from one step to the next. Undoing a step is keeping the old carry."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.population import Population
from ..program.program import Step
from ..program.state import Layout


class Carry(NamedTuple):
    population: Population
    key: int  # of the random streams, of which each step has its own
    number: int  # of the last step taken; init is 0
    log_likelihood: Tensor  # (batch,), in float64
    evaluations: int
    diagnostics: dict[str, Tensor]  # of the last step
    angles: frozenset[Hashable] = frozenset()  # the keys that have held a circular site
    past: tuple[Step, ...] = ()  # the steps that the resampler may run again
    last: Step | None = None  # whose snapshot of the model serves again if nothing has changed

    @classmethod
    def empty(cls, layout: Layout, key: int = 0) -> "Carry":
        """Before ``init``."""
        population = Population({}, torch.full(layout.grid, -math.log(layout.particles)))
        zeros = torch.zeros(layout.grid[1], dtype=torch.float64)
        return cls(population, key, -1, zeros, 0, {})

    def truncated(self, every: int | None) -> "Carry":
        """With the autograd graph cut, if this is one of every so many steps."""
        is_due = every and self.number and self.number % every == 0
        return self._replace(population=self.population.detach()) if is_due else self
