"""Uniform, normal and Bernoulli draws as a hash of the element's index, which vectorises.

Torch's generators are sequential on the CPU and would be the largest cost of a compiled step.
"""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx
from torch.utils._python_dispatch import TorchDispatchMode

from .operators import ours, signed

aten = torch.ops.aten

_PAGE = 256  # steps whose keys are made together, for online filtering


def step_keys(key: int, first: int, count: int, device: torch.device) -> Tensor:
    """``(count, 3)`` int32: two words of SplitMix64 for each step, and the step's number."""
    start = first % _PAGE
    if start + count <= _PAGE:
        return _page(key, first - start, device)[start : start + count]
    return _keys(key, first, count, device)


@functools.lru_cache(maxsize=16)
def _page(key: int, first: int, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # a backward pass may have to keep them
        return _keys(key, first, _PAGE, device)


def _keys(key: int, first: int, count: int, device: torch.device) -> Tensor:
    numbers = np.arange(first, first + count, dtype=np.uint64)
    mixed = np.uint64(key) + numbers * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    words = (mixed ^ (mixed >> np.uint64(31))).view(np.int32).reshape(count, 2)
    return torch.from_numpy(np.column_stack([words, numbers.astype(np.int32)])).to(device)


def is_random(node: fx.Node) -> bool:
    """Whether a traced operation draws from torch's generator, not having been replaced here."""
    return torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ())


class CounterRandom(TorchDispatchMode):
    """Replaces those draws while a step is traced; other samplers stay torch's."""

    def __init__(self, key: Tensor) -> None:
        super().__init__()
        self._key, self._draws = key, 0

    def _words(self, shape: Any) -> Tensor:
        self._draws += 1
        index = torch.arange(math.prod(shape), dtype=torch.int32, device=self._key.device)
        first = ours.mix(index.view(tuple(shape)) ^ self._key[0])
        return ours.mix(first ^ self._key[1] ^ signed(self._draws * 0x9E3779B9))

    def new_key(self) -> Tensor:
        return self._words((2,))

    @contextmanager
    def branch(self, key: Tensor, turn: Tensor) -> Iterator[None]:
        """Draw from the stream of one turn of a loop, and then go on as before."""
        before = self._key, self._draws
        self._key, self._draws = ours.stored(ours.mix(key ^ ours.mix(turn + 1))), 0
        try:
            yield
        finally:
            self._key, self._draws = before

    def uniform(self, shape: Any, dtype: torch.dtype) -> Tensor:
        """On [0, 1), with every bit of the mantissa random."""
        coarse = _affine((self._words(shape) & 0xFFFFFF).to(dtype), 0, 2.0**-24)
        if dtype == torch.float32:
            return coarse
        return coarse + _affine((self._words(shape) & 0x1FFFFFFF).to(dtype), 0, 2.0**-53)

    def _fine_near_zero(self, shape: Any) -> Tensor:
        """A float32 uniform on (0, 1], from 31 bits."""
        return _affine((self._words(shape) & 0x7FFFFFFF).to(torch.float32), 2.0**-32, 2.0**-31)

    def normal(self, shape: Any, dtype: torch.dtype) -> Tensor:
        """By Box and Muller's method. In float32 the tails reach to 6.6."""
        if dtype == torch.float32:
            radial = self._fine_near_zero(shape)
            sine = ours.sine(_affine(self._words(shape).to(dtype), 0, math.pi * 2.0**-32))
        else:
            radial = 1 - self.uniform(shape, dtype)
            sine = _affine(self.uniform(shape, dtype), -math.pi / 2, math.pi).sin()
        return (-2 * radial.log()).sqrt() * sine

    def bernoulli(self, chance: Tensor) -> Tensor:
        """In float32 too, a chance far below its 24 bits is met at the right rate."""
        if chance.dtype == torch.float64:
            return (self.uniform(chance.shape, chance.dtype) < chance).to(chance.dtype)
        point = self._fine_near_zero(chance.shape)
        return ((point < chance) | (chance == 1)).to(chance.dtype)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in (aten.rand.default, aten.randn.default):
            shape, dtype = args[0], kwargs.get("dtype") or torch.get_default_dtype()
            if self._covers(shape, dtype, kwargs.get("device")):
                return (self.uniform if func is aten.rand.default else self.normal)(shape, dtype)
        elif func is aten.bernoulli.default and not kwargs:
            (chance,) = args
            if self._covers(chance.shape, chance.dtype, chance.device):
                return self.bernoulli(chance)
        elif func in (aten.normal_.default, aten.uniform_.default) and not kwargs:
            target, *given = args
            first, second = given + [0.0, 1.0][len(given) :]
            if self._covers(target.shape, target.dtype, target.device):
                if func is aten.normal_.default:
                    return target.copy_(
                        _affine(self.normal(target.shape, target.dtype), first, second)
                    )
                uniform = self.uniform(target.shape, target.dtype)
                return target.copy_(_affine(uniform, first, second - first))
        return func(*args, **kwargs)

    def _covers(self, shape: Any, dtype: torch.dtype, device: Any) -> bool:
        is_float = dtype in (torch.float32, torch.float64)
        return is_float and device == self._key.device and 0 < math.prod(shape) < 2**31


def _affine(value: Tensor, shift: float, scale: float) -> Tensor:
    """The ``Scalar`` overloads keep these numbers as literals in the compiled code."""
    value = value if scale == 1 else aten.mul.Scalar(value, scale)
    return value if shift == 0 else aten.add.Scalar(value, shift)
