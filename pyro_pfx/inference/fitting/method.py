"""What the methods of fitting share."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .objective import Objective
from .space import Space

# After each iteration: the best guess of each start, and its log-likelihood as the method saw it.
Progress = Iterator[tuple[Tensor, Tensor]]


class Schedule(NamedTuple):
    scales: Tensor  # by coordinate, a large change within one peak
    wide_scales: Tensor  # and one that may reach another
    iterations: int
    cooling: float

    @property
    def most_gain(self) -> Tensor:
        """By how much a step may grow on a long slope."""
        return 4 * (self.wide_scales / self.scales).clamp(min=1)

    def heat(self, iteration: float) -> float:
        """Falls geometrically from 1, to ``cooling`` in the last iteration."""
        return self.cooling ** (iteration / max(self.iterations - 1, 1))


class Method:
    """Climbs from ``(starts, coordinates)``, all of them in one batch."""

    name: str
    iterations: int  # by default

    def climb(self, objective: Objective, starts: Tensor, schedule: Schedule) -> Progress:
        raise NotImplementedError


def scatter(space: Space, centre: Tensor, scales: Tensor, count: int) -> Tensor:
    """Random points about ``centre``, and all over an interval, along a new dimension 0."""
    points = centre + scales * centre.new_empty(count, *centre.shape).normal_()
    # One point in each of so many equal parts.
    parts = torch.rand_like(points).argsort(0) + torch.rand_like(points)
    return torch.where(space.is_interval, (parts / count).logit(1e-3), points)
