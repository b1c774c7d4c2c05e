"""Builds kernels less and less often while they do not help.

The count of failures comes from earlier steps alone, so acting on it brings no bias.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...core.population import Population

_NOTE = "failures"
_MOST = 8  # that count, so that every 128th step tries at the least


def failures_of(population: Population) -> Tensor:
    """How often in a row the kernels have failed, ``(batch,)``."""
    known = population.notes.get(_NOTE)
    return torch.zeros_like(population.log_weights[0]) if known is None else known[0]


def is_awake(failures: Tensor, time: Tensor) -> Tensor:
    """In every 2nd, 4th, 8th step and so on, which makes the filters of a batch try together."""
    return time % (failures - 1).clamp(min=0).exp2().round() == 0


def with_failures(population: Population, failures: Tensor) -> Population:
    note = failures.clamp(max=_MOST).expand_as(population.log_weights)
    return replace(population, notes=population.notes | {_NOTE: note})
