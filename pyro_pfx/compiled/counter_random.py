"""Uniform and normal draws as a hash of the element's index, which fuses and vectorises.

Torch's generators are sequential on the CPU and would be the largest cost of a compiled step.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten


def step_keys(key: int, first: int, count: int, device: torch.device) -> Tensor:
    """``(count, 3)`` int32: two words of SplitMix64 for each step, and the step's number."""
    numbers = np.arange(first, first + count, dtype=np.uint64)
    mixed = np.uint64(key) + numbers * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    words = (mixed ^ (mixed >> np.uint64(31))).view(np.int32).reshape(count, 2)
    return torch.from_numpy(np.column_stack([words, numbers.astype(np.int32)])).to(device)


def _signed(word: int) -> int:
    return (word + 2**31) % 2**32 - 2**31


class _Arithmetic(NamedTuple):
    """What differs between tensors and the compiler's symbolic values."""

    constant: Any = lambda value: value
    shift_right: Any = operator.rshift


def _mix(bits: Any, using: _Arithmetic) -> Any:
    """A bijection of 32-bit words in which every bit affects every other."""
    constant, shift_right = using

    def fold(bits: Any, shift: int) -> Any:
        return bits ^ (shift_right(bits, constant(shift)) & constant(2 ** (32 - shift) - 1))

    bits = fold(bits, 16) * constant(0x7FEB352D)
    return fold(fold(bits, 15) * constant(_signed(0x846CA68B)), 16)


def _sine(angle: Any, using: _Arithmetic) -> Any:
    """Taylor's series, exact to float32 within ±π/2 and much cheaper than the general sine."""
    constant = using.constant
    square, series = angle * angle, constant(-1 / math.factorial(11))
    for power in (9, 7, 5, 3, 1):
        series = square * series + constant((-1) ** (power // 2) / math.factorial(power))
    return series * angle


# These are operators of their own because Inductor expands an expression once for each use of it,
# which for such chains takes exponential time. Rename one that changes: compiled code is cached.
_OPERATORS = {"mix": (_mix, torch.int32), "sine": (_sine, torch.float32)}
_library = torch.library.Library("pyro_pfx", "DEF")
for _name, (_function, _) in _OPERATORS.items():
    _library.define(f"{_name}(Tensor value) -> Tensor")
    _library.impl(
        _name, functools.partial(_function, using=_Arithmetic()), "CompositeExplicitAutograd"
    )
ours = torch.ops.pyro_pfx


@functools.cache
def teach_inductor() -> None:
    """The same functions, applied to the compiler's symbolic values."""
    from torch._inductor.lowering import make_pointwise, register_lowering
    from torch._inductor.virtualized import OpsValue, ops

    for name, (function, dtype) in _OPERATORS.items():

        def element(value: Any, function: Any = function, dtype: Any = dtype) -> Any:
            using = _Arithmetic(lambda x: ops.constant(x, dtype), ops.bitwise_right_shift)
            return function(value if isinstance(value, OpsValue) else OpsValue(value), using)

        register_lowering(getattr(ours, name), type_promotion_kind=None)(make_pointwise(element))


class CounterRandom(TorchDispatchMode):
    """Replaces uniform and normal draws while a step is traced; other samplers stay torch's."""

    def __init__(self, key: Tensor) -> None:
        super().__init__()
        self._key, self._draws = key, 0

    def _words(self, shape: Any) -> Tensor:
        self._draws += 1
        index = torch.arange(math.prod(shape), dtype=torch.int32, device=self._key.device)
        first = ours.mix(index.view(tuple(shape)) ^ self._key[0])
        return ours.mix(first ^ self._key[1] ^ _signed(self._draws * 0x9E3779B9))

    def uniform(self, shape: Any, dtype: torch.dtype) -> Tensor:
        """On [0, 1), with every bit of the mantissa random."""
        coarse = _affine((self._words(shape) & 0xFFFFFF).to(dtype), 0, 2.0**-24)
        if dtype == torch.float32:
            return coarse
        return coarse + _affine((self._words(shape) & 0x1FFFFFFF).to(dtype), 0, 2.0**-53)

    def normal(self, shape: Any, dtype: torch.dtype) -> Tensor:
        """By Box and Muller's method. In float32 the tails reach to 6.6."""
        if dtype == torch.float32:
            radial = _affine((self._words(shape) & 0x7FFFFFFF).to(dtype), 2.0**-32, 2.0**-31)
            sine = ours.sine(_affine(self._words(shape).to(dtype), 0, math.pi * 2.0**-32))
        else:
            radial = 1 - self.uniform(shape, dtype)
            sine = _affine(self.uniform(shape, dtype), -math.pi / 2, math.pi).sin()
        return (-2 * radial.log()).sqrt() * sine

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in (aten.rand.default, aten.randn.default):
            shape, dtype = args[0], kwargs.get("dtype") or torch.get_default_dtype()
            if self._covers(shape, dtype, kwargs.get("device")):
                return (self.uniform if func is aten.rand.default else self.normal)(shape, dtype)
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
