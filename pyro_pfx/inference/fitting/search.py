"""A population search as a global optimiser of the likelihood.

The search is called again and again. It remembers a lucky score only within one call, since each
begins with new runs. The best point is replaced only by one that beats it in further runs of both.
"""

import math

import torch
from torch import Tensor

from ...core.hook import Random
from ...core.tensors import gather, select
from ...resamplers import Fitness, Search
from ...resamplers.searches.search import run_search
from .method import Method, Progress, Schedule, scatter
from .objective import WIDTH, Objective

_CHALLENGERS = 3


class _Likelihood(Fitness):
    """Of positions that count ``unit``s from ``origin``. It notes every point that it is given."""

    def __init__(
        self, objective: Objective, points: Tensor, origin: Tensor, unit: Tensor, number: int
    ) -> None:
        self._objective, self._origin, self._unit, self._number = objective, origin, unit, number
        self.points, self.scores = [points], [objective(points)]
        precision = next(iter(objective.space.values(origin).values())).dtype
        self.positions = ((points - origin) / unit).to(precision)
        self.initial = self.scores[0].to(precision)
        self.carried = torch.zeros_like(self.initial)

    @property
    def time(self) -> Tensor:
        return self.initial.new_full((), self._number)

    def place(self, positions: Tensor) -> Tensor:
        return self._origin + self._unit * positions.detach()

    def __call__(self, positions: Tensor, origins: Tensor | None = None) -> Tensor:
        self.points.append(self.place(positions))
        self.scores.append(self._objective(self.points[-1]))
        return self.scores[-1].to(self.initial.dtype)


class Searching(Method):
    """An iteration is one batch of filters for each start."""

    iterations = 40

    def __init__(self, name: str, search: Search) -> None:
        self.name, self.search = name, search

    def climb(self, objective: Objective, starts: Tensor, schedule: Schedule) -> Progress:
        space, bounds = objective.space, getattr(self.search, "bounds", None)
        unit = widest = schedule.wide_scales.expand_as(starts)
        points, best, height = scatter(space, starts, unit, WIDTH), starts, starts[:, 0] - math.inf
        if bounds is not None:
            points = torch.empty_like(points).uniform_(*bounds)
        spent, number = 0, 0
        while spent < schedule.iterations:
            points[0], number = best, number + 1
            # A search with bounds needs the coordinates as they are.
            frame = (best, unit) if bounds is None else (best * 0, torch.ones_like(unit))
            fitness = _Likelihood(objective, points, *frame, number)
            found = run_search(self.search, fitness.positions, fitness, Random(fitness.initial))[0]
            scores, order = torch.cat(fitness.scores).topk(_CHALLENGERS, 0)
            cost, before = len(fitness.scores), best
            if (scores[0] > height).any():
                entrants = torch.cat([best[None], gather(torch.cat(fitness.points), order)])
                (best, height), cost = objective.race(entrants), cost + 1
            # The unit cools, except in a coordinate in which the best point is still travelling.
            cooled = unit * schedule.heat(cost)
            unit = torch.maximum(cooled, (best - before).abs().minimum(widest))
            points = _renewed(fitness.place(found), fitness.scores[-1], best, unit)
            for _ in range(min(cost, schedule.iterations - spent)):
                yield best, height
            spent += cost


def _renewed(points: Tensor, scores: Tensor, best: Tensor, unit: Tensor) -> Tensor:
    """New points about the best, in place of copies and of the worst quarter.

    Several searches only select and mix, and could otherwise never leave their first population.
    """
    is_worst = scores.argsort(0).argsort(0) < len(points) // 4
    is_same = (points[:, None] == points).all(-1).movedim(-1, 0)
    is_stale = is_worst | is_same.tril(-1).any(-1).T | ~points.isfinite().all(-1)
    return select(is_stale, best + unit * torch.randn_like(points), points)
