"""The noisy log-likelihood as a function of the parameters."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...core.population import usable
from ...program.failures import NumericalError, SMCFailed
from ...program.varying import CannotVary
from ..aside import spare_driver
from ..likelihood import log_mean
from .agreement import try_varying
from .problem import OnTrial, Problem
from .space import store_restored, stored

WIDTH = 32  # filters in a batch. It never varies, since each width is compiled anew
_MOST_PARTICLES = 2**19  # in a batch
# What a model raises at parameters that it cannot take.
_INFEASIBLE = (NumericalError, SMCFailed, ArithmeticError, torch.linalg.LinAlgError)


class Objective:
    """Each call runs fresh filters: as one batch if the model allows it, and else one by one.

    The log-likelihoods of the series in a user's own batch are added up. An infeasible point
    has -inf.
    """

    def __init__(self, problem: Problem, feasible: Tensor) -> None:
        self.problem, self.space, self._feasible = problem, problem.space, feasible
        self._drivers = {kind: spare_driver(problem.smc) for kind in ("one", "many", "gradient")}
        self._can_vary: dict[int, bool] = {}

    @cached_property
    def _width(self) -> int:
        smc = self.problem.smc
        return min(WIDTH, _MOST_PARTICLES // (smc.num_particles * (smc.batch_size or 1)))

    def __call__(self, points: Tensor) -> Tensor:
        flat, found = points.reshape(-1, points.shape[-1]), []
        with torch.no_grad():
            for part in flat.split(max(self._width, 1)):
                padded = part[torch.arange(self._width, device=part.device) % len(part)]
                scores = self._together(padded, differentiable=False)
                found.append(self._in_turn(part) if scores is None else scores[: len(part)])
        return torch.cat(found).view(points.shape[:-1])

    def race(self, candidates: Tensor, slack: float = 0.0) -> tuple[Tensor, Tensor]:
        """The best along dimension 0 by several new runs of each, and its log-likelihood.

        Of those within ``slack`` of the best, the first wins.
        """
        runs = max(4, WIDTH // candidates[..., 0].numel())
        scores = log_mean(self(candidates.expand(runs, *candidates.shape)))
        place = (scores >= scores.amax(0) - slack).int().argmax(0, keepdim=True)
        return candidates.take_along_dim(place[..., None], 0)[0], scores.gather(0, place)[0]

    def at(self, point: Tensor, key: int | None = None) -> Tensor:
        """One run of the user's own filter. Runs with the same key draw the same numbers."""
        with store_restored(always=True):
            self.space.write(point)
            return self._through_the_store(key, differentiable=False).to(point.device)

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihoods of ``(starts, coordinates)``, and their gradients."""
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            scores = self._together(points, differentiable=True)
            if scores is None:
                pairs = [self._one_gradient(point) for point in points]
                return torch.stack([x for x, _ in pairs]), torch.stack([x for _, x in pairs])
            total = scores.nan_to_num(neginf=0.0).sum()
            found = torch.autograd.grad(total, points)[0] if total.requires_grad else points * 0
        return scores.detach(), found.detach()

    def _together(self, points: Tensor, differentiable: bool) -> Tensor | None:
        count, problem = len(points), self.problem
        if count < 2:
            return None
        engine = problem.folded(count, differentiable=differentiable)
        if count not in self._can_vary:
            verdict = try_varying(problem, engine.program, self._feasible)
            self._can_vary[count] = verdict.objection is None
        if not self._can_vary[count]:
            return None
        values = self.space.values(points.repeat_interleave(problem.smc.batch_size or 1, 0))
        driver = self._drivers["gradient" if differentiable else "many"]
        try:
            carry = problem.run(OnTrial(*engine.parts, values), driver)
        except CannotVary:  # in a later step than those that were tried
            self._can_vary[count] = False
            return None
        except _INFEASIBLE:
            return None
        return usable(carry.log_likelihood.view(count, -1).sum(1))

    def _in_turn(self, points: Tensor) -> Tensor:
        return torch.stack([self.at(point) for point in points])

    def _through_the_store(self, key: int | None, differentiable: bool) -> Tensor:
        driver = self._drivers["gradient" if differentiable else "one"]
        try:
            return self.problem.run(
                self.problem.engine(differentiable), driver, key
            ).log_likelihood.sum()
        except _INFEASIBLE:
            return self.space.start.new_full((), -math.inf)

    def _one_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        with store_restored(always=True):
            self.space.write(point)
            score = self._through_the_store(None, differentiable=True)
            if not score.isfinite():
                return score.detach(), torch.zeros_like(point)
            leaves = {name: stored()[name] for name in self.space.names}
            found: Any = [None] * len(leaves)
            if score.requires_grad:
                found = torch.autograd.grad(score, list(leaves.values()), allow_unused=True)
        if cut := [name for name, gradient in zip(leaves, found, strict=True) if gradient is None]:
            raise ValueError(
                f"no gradient reaches {cut}: the model compares them, rounds them or takes them "
                "into Python, as torch.tensor([...]) does. Use another method."
            )
        given = list(self.space.as_stored(point).values())
        return score.detach(), torch.autograd.grad(given, point, found)[0]
