"""Draws a step's sites from points that cover the unit cube evenly, and not at random.

The particles have been resampled in the order of their states, so particle ``i`` has about the
quantile ``i / N`` of the past. It gets Sobol's point ``i``, which with that quantile makes a
Hammersley set. A random shift of the digits leaves each point uniform, whatever its parent, and so
the likelihood unbiased (Gerber and Chopin, "Sequential quasi-Monte Carlo").
"""

import functools
import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..core.internals import untraced
from ..distributions.quantiles import from_uniform
from ..distributions.supports import Distribution
from .source import Source
from .state import Layout

_MOST_DIMENSIONS = 32  # of a step, beyond which even points gain nothing
_BITS = 23  # with half a unit added, float32 still holds them


@functools.lru_cache(maxsize=8)
def _sobol_points(bits: int, dimensions: int) -> np.ndarray:
    """``(2**bits, dimensions)`` integers, each in the row whose number is its own in reverse."""
    with untraced():
        directions = SobolEngine(dimensions).sobolstate.numpy() >> (SobolEngine.MAXBIT - _BITS)
    numbers, points = _reversed_numbers(bits), np.zeros((2**bits, dimensions), np.int32)
    for bit in range(bits):
        points ^= (directions[:, bit] * (numbers[:, None] >> bit & 1)).astype(np.int32)
    return points


@functools.lru_cache(maxsize=8)
def _reversed_numbers(bits: int) -> np.ndarray:
    numbers = np.arange(2**bits)
    return sum(((numbers >> bit & 1) << bits - 1 - bit for bit in range(bits)), 0 * numbers)


def _scrambled_rows(grid: tuple[int, int], bits: int, like: Tensor) -> Tensor:
    """Each particle's point. Halves, their halves and so on change places at random.

    That keeps the set even. Without it, a particle that kept its place in the order would get
    related draws in every step. The hash is of Laine and Karras' kind: a bit changes only higher
    ones, which in reverse are the finer.
    """
    mask, (added, odd) = 2**bits - 1, _random_digits((2, grid[1]), _BITS, like).long()
    rows = torch.tensor(_reversed_numbers(bits)[: grid[0], None].copy(), device=like.device)
    for even in (0x3D20ADEA, 0x05526C56):
        rows = ((rows ^ rows * even) + added & mask) * (odd | 1) & mask
    return (rows ^ rows * 0x53A22864) & mask


@dataclass(frozen=True)
class QuasiRandom(Source):
    """Serves one run of a step. A site without an inverse distribution function stays random."""

    taken: list[int] = field(default_factory=list)  # the dimensions of each site so far
    rows: list[Tensor] = field(default_factory=list)  # of the points, once they have been chosen

    def choose(self, name: str, fn: Distribution, layout: Layout) -> tuple[Tensor, Tensor | None]:
        value = from_uniform(fn, functools.partial(self._uniforms, layout))
        return super().choose(name, fn, layout) if value is None else (value, None)

    def _uniforms(self, layout: Layout, shape: torch.Size, like: Tensor) -> Tensor:
        if shape[: len(layout.leading)] != layout.leading:
            return _shares(_random_digits(shape, _BITS, like), like)
        size = math.prod(shape[len(layout.leading) :])
        return self.next_points(layout.grid, size, like).reshape(shape)

    def next_points(self, grid: tuple[int, int], size: int, like: Tensor) -> Tensor:
        """Their next ``size`` dimensions, ``(particles, batch, size)``."""
        (count, batch), first = grid, sum(self.taken)
        if not 0 < size <= _MOST_DIMENSIONS - first:
            return _shares(_random_digits((*grid, size), _BITS, like), like)
        self.taken.append(size)
        bits = (count - 1).bit_length()
        if not self.rows:
            self.rows.append(_scrambled_rows(grid, bits, like))
        table = torch.tensor(
            _sobol_points(bits, first + size)[:, first:].copy(), device=like.device
        )
        digits = table.index_select(0, self.rows[0].flatten()).view(*grid, size)
        # Within its cell each point lies at random, so that the cells' errors cancel.
        within = _random_digits((*grid, size), max(_BITS - bits, 0), like)
        return _shares(digits ^ within ^ _random_digits((batch, size), _BITS, like), like)


def _random_digits(shape: tuple[int, ...], bits: int, like: Tensor) -> Tensor:
    return (torch.rand(shape, dtype=torch.float32, device=like.device) * 2**bits).int()


def _shares(digits: Tensor, like: Tensor) -> Tensor:
    """Float64 gets further digits, to reach as far into the tails as it can."""
    rest: Tensor | float = 0.5
    if like.dtype == torch.float64:
        rest = torch.rand(digits.shape, dtype=like.dtype, device=like.device).clamp(
            2**-28, 1 - 2**-28
        )
    return (digits.to(like.dtype) + rest) * 2.0**-_BITS
