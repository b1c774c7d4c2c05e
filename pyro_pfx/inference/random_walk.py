"""A Gaussian random walk that learns its shape and length during warm-up."""

import math

import torch
from torch import Tensor

_TARGET_ACCEPTANCE = 0.2
_FIRST_WINDOW = 40
# Noise in the likelihood caps the acceptance rate, and chasing it would shrink steps to nothing.
_SCALE_RANGE = (math.log(0.5), math.log(1.5))


class RandomWalk:
    """The covariance is re-estimated over windows of doubling length, and then frozen."""

    def __init__(self, scale: Tensor, warmup_steps: int) -> None:
        self._factor = torch.diag(scale.double())
        self._log_scale = 0.0
        self._left = warmup_steps
        self._window: list[Tensor] = []
        self._length = _FIRST_WINDOW
        self._moves = 0
        self._has_covariance = False

    def propose(self, position: Tensor) -> Tensor:
        noise = torch.randn(len(position), dtype=torch.float64, device=position.device)
        return position + (math.exp(self._log_scale) * self._factor @ noise).to(position.dtype)

    def adapt(self, position: Tensor, chance: float, moved: bool) -> None:
        """Learn from one step whose probability of acceptance was ``chance``."""
        if self._left <= 0:
            return
        self._left -= 1
        self._moves += moved
        self._window.append(position.double())
        self._log_scale += (chance - _TARGET_ACCEPTANCE) / math.sqrt(len(self._window))
        if self._left == 0 or (len(self._window) >= self._length and self._left >= self._length):
            self._close_window()
        elif self._has_covariance and self._left < self._length:
            self._log_scale = min(max(self._log_scale, _SCALE_RANGE[0]), _SCALE_RANGE[1])

    def _close_window(self) -> None:
        size = len(self._factor)
        if self._moves > size + 1:
            seen = torch.stack(self._window).T.cov().reshape(size, size) * 2.38**2 / size
            used = math.exp(2 * self._log_scale) * self._factor @ self._factor.T
            trust = self._moves / (self._moves + 2 * size)
            self._factor = torch.linalg.cholesky(torch.lerp(used, seen, trust))
            self._log_scale, self._has_covariance = 0.0, True
        self._window, self._moves, self._length = [], 0, 2 * self._length
