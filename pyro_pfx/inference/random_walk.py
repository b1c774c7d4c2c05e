"""A Gaussian random walk that learns its shape and length during warm-up."""

import math

import torch
from torch import Tensor

# A well-scaled step lowers the log-density by more than this about half of the time. Noise in
# the likelihood caps the acceptance rate, but hardly touches this share, so it is the target.
_LARGE_DROP = 3.0


class RandomWalk:
    """Adapts in two halves of the warm-up, and is then frozen.

    In the first, each step stretches or shrinks the proposal along its own direction, which
    finds scales that are orders of magnitude apart. In the second, the chain's covariance
    gradually takes over.
    """

    def __init__(self, scale: Tensor, warmup_steps: int) -> None:
        self._factor = torch.diag(scale.double())
        self._noise = torch.zeros_like(self._factor[0])
        self._warmup_steps, self._steps = warmup_steps, 0
        self._visited: list[Tensor] = []
        self._moves = 0
        self._stretched = self._factor

    def propose(self, position: Tensor) -> Tensor:
        self._noise = torch.randn_like(self._noise)
        return position + (self._factor @ self._noise).to(position.dtype)

    def adapt(self, position: Tensor, log_ratio: float, moved: bool) -> None:
        """Learn from the last proposal, which changed the log-density by ``log_ratio``."""
        self._steps += 1
        if 2 * self._steps <= self._warmup_steps:
            self._stretch(log_ratio > -_LARGE_DROP)
        elif self._steps <= self._warmup_steps:
            self._visited.append(position.double())
            self._moves += moved
            if self._moves > 1 and (
                len(self._visited) % 20 == 0 or self._steps == self._warmup_steps
            ):
                self._use_covariance()

    def _stretch(self, longer: bool) -> None:
        amount = 0.05 + 0.45 * (1 - 2 * self._steps / self._warmup_steps)
        direction = self._noise / self._noise.norm()
        change = math.expm1(amount if longer else -amount)
        self._factor = self._factor + change * (self._factor @ direction).outer(direction)
        self._stretched = self._factor

    def _use_covariance(self) -> None:
        size = len(self._factor)
        seen = torch.stack(self._visited).T.cov().reshape(size, size) * 2.38**2 / size
        trust = self._moves / (self._moves + 5 * size**2)
        covariance = torch.lerp(self._stretched @ self._stretched.T, seen, trust)
        self._factor = torch.linalg.cholesky(covariance + torch.diag(1e-10 * covariance.diagonal()))
