"""Draws a step's sites from points that cover the unit cube evenly, and not at random.

The particles have been resampled in the order of their states, so particle ``i`` has about the
quantile ``i / N`` of the past. It gets Sobol's point ``i``, which with that quantile makes a
Hammersley set. Scrambling and a random shift leave each point uniform, whatever its parent, and so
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
    """The first digits of ``(2**bits, dimensions)`` points. Digits and row numbers are reversed."""
    with untraced():
        directions = SobolEngine(dimensions).sobolstate.numpy() >> (SobolEngine.MAXBIT - bits)
    numbers, points = _reversed(bits), np.zeros((2**bits, dimensions), np.int64)
    for bit in range(bits):
        points ^= directions[:, bit] * (numbers[:, None] >> bit & 1)
    return numbers[points]


@functools.lru_cache(maxsize=8)
def _reversed(bits: int) -> np.ndarray:
    """Each number of so many bits, with those in reverse."""
    numbers = np.arange(2**bits)
    return sum(((numbers >> bit & 1) << bits - 1 - bit for bit in range(bits)), 0 * numbers)


def _scrambled(numbers: Tensor, bits: int, shape: tuple[int, ...]) -> Tensor:
    """Owen's scrambling of reversed numbers: halves, their halves and so on swap at random.

    That keeps a set even. The hash is of Laine and Karras' kind, in which a bit changes only higher
    ones. Each element of ``shape`` has a scrambling of its own.
    """
    mask, (added, odd) = 2**bits - 1, _random_digits((2, *shape), _BITS, numbers).long()
    for even in (0x3D20ADEA, 0x05526C56):
        numbers = ((numbers ^ numbers * even) + added & mask) * (odd | 1) & mask
    return (numbers ^ numbers * 0x53A22864) & mask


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
        reverse = torch.tensor(_reversed(bits), device=like.device)
        if not self.rows:  # or a particle that kept its place would get related draws in every step
            self.rows.append(_scrambled(reverse[:count, None], bits, (batch,)).flatten())
        table = torch.tensor(
            _sobol_points(bits, first + size)[:, first:].copy(), device=like.device
        )
        points = _scrambled(
            table.index_select(0, self.rows[0]).view(*grid, size), bits, (batch, size)
        )
        digits = (reverse[points] << _BITS >> bits).int()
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
