"""Random draws as functions of a key and the element's index, which vectorise.

Torch's generators are sequential on the CPU and would be the largest cost of a compiled step.
Draws of a fixed cost are written here, and fuse with the arithmetic around them. On the CPU the
others go to ``samplers.py``; other devices keep torch's.
"""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor, fx
from torch.distributions import VonMises
from torch.utils._python_dispatch import TorchDispatchMode

from .operators import ours, signed
from .samplers import Family, draw, draw_categories

aten = torch.ops.aten

_PAGE = 256  # steps whose keys are made together, for online filtering
_FLOATS = (torch.float32, torch.float64)
_FAMILIES = {
    aten.binomial.default: Family.BINOMIAL,
    aten.poisson.default: Family.POISSON,
    aten._standard_gamma.default: Family.GAMMA,
}
# The standard draw that each fills a tensor with, and the defaults of its arguments.
_FILLS = {
    aten.normal_.default: ("normal", (0.0, 1.0)),
    aten.uniform_.default: ("uniform", (0.0, 1.0)),
    aten.cauchy_.default: ("cauchy", (0.0, 1.0)),
    aten.exponential_.default: ("exponential", (1.0,)),
}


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

    def _next_salt(self) -> int:
        """What sets a draw apart from the others of its step."""
        self._draws += 1
        return signed(self._draws * 0x9E3779B9)

    def _words(self, shape: Any) -> Tensor:
        index = torch.arange(math.prod(shape), dtype=torch.int32, device=self._key.device)
        first = ours.mix(index.view(tuple(shape)) ^ self._key[0])
        return ours.mix(first ^ self._key[1] ^ self._next_salt())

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

    def exponential(self, shape: Any, dtype: torch.dtype) -> Tensor:
        """Above zero, and with all its digits both near zero and far out."""
        point = self.uniform(shape, torch.float64).clamp(min=2.0**-54)
        return point.neg().log1p().neg().to(dtype)

    def cauchy(self, shape: Any, dtype: torch.dtype) -> Tensor:
        return _affine(self.uniform(shape, torch.float64), -math.pi / 2, math.pi).tan().to(dtype)

    def dirichlet(self, concentration: Tensor) -> Tensor:
        """From logarithms, since small concentrations give gamma draws that underflow."""
        logs = draw(Family.LOG_GAMMA, self._native_key(), torch.float64, concentration)
        limits = torch.finfo(concentration.dtype)
        return logs.softmax(-1).to(concentration.dtype).clamp(limits.tiny, 1 - limits.eps / 2)

    def von_mises(self, centre: Tensor, concentration: Tensor) -> Tensor:
        tangent = draw(Family.VON_MISES, self._native_key(), torch.float64, concentration)
        angle = _affine(tangent.atan(), 0, 2) + centre
        return (angle - _affine(_affine(angle, 0, 1 / math.tau).round(), 0, math.tau)).to(centre)

    def _native_key(self) -> Tensor:
        return self._key[:2] ^ self._next_salt()

    @contextmanager
    def replacing_von_mises(self) -> Iterator[None]:
        """Torch's sampler for it is a loop in Python, and no operator that could be replaced."""
        own = VonMises.sample

        def sample(fn: Any, sample_shape: Any = ()) -> Tensor:
            concentration = fn.concentration.detach().expand(
                torch.Size(sample_shape) + fn.batch_shape
            )
            if not self._is_native(concentration):
                return own(fn, sample_shape)
            return self.von_mises(fn.loc.detach(), concentration)

        with patch.object(VonMises, "sample", sample):
            yield

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        drawn = None
        if torch.Tag.nondeterministic_seeded in func.tags:
            is_plain = not kwargs and not any(isinstance(x, torch.Generator) for x in args)
            drawn = self._from_tensors(func, *args) if is_plain else None
            drawn = self._from_shape(func, args, kwargs) if drawn is None else drawn
        return func(*args, **kwargs) if drawn is None else drawn

    def _from_shape(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
        if func in (aten.rand.default, aten.randn.default):
            shape, dtype, device = args[0], torch.get_default_dtype(), None
        elif func in (aten.rand_like.default, aten.randn_like.default):
            shape, dtype, device = args[0].shape, args[0].dtype, args[0].device
        else:
            return None
        dtype, is_normal = kwargs.get("dtype") or dtype, "randn" in str(func)
        if not self._covers(shape, dtype, kwargs.get("device") or device):
            return None
        return (self.normal if is_normal else self.uniform)(shape, dtype)

    def _from_tensors(self, func: Any, first: Any = None, *others: Any) -> Tensor | None:
        if not isinstance(first, Tensor) or not self._covers(
            first.shape, first.dtype, first.device
        ):
            return None
        if func is aten.bernoulli.default:
            return self.bernoulli(first)
        if func in _FILLS:
            return first.copy_(self._fill(func, first, others))
        if func is aten.normal.Tensor_Tensor:
            shape = torch.broadcast_shapes(first.shape, others[0].shape)
            return first + others[0] * self.normal(shape, first.dtype)
        if func in _FAMILIES and self._is_native(first, *others):
            return draw(_FAMILIES[func], self._native_key(), first.dtype, first, *others)
        if func is aten._sample_dirichlet.default and self._is_native(first):
            return self.dirichlet(first)
        if func is aten.multinomial.default and self._is_native(first):
            count, is_replaced = (*others, False)[:2]
            if (is_replaced or count == 1) and count > 0:
                return draw_categories(self._native_key(), first, count)
        return None

    def _fill(self, func: Any, target: Tensor, given: tuple[float, ...]) -> Tensor:
        name, defaults = _FILLS[func]
        standard = getattr(self, name)(target.shape, target.dtype)
        first, *rest = (*given, *defaults[len(given) :])
        if name == "exponential":
            return _affine(standard, 0, 1 / first)
        return _affine(standard, first, rest[0] - first if name == "uniform" else rest[0])

    def _covers(self, shape: Any, dtype: torch.dtype, device: Any) -> bool:
        return dtype in _FLOATS and device == self._key.device and 0 < math.prod(shape) < 2**31

    def _is_native(self, *parameters: Tensor) -> bool:
        return self._key.is_cpu and all(
            self._covers(value.shape, value.dtype, value.device) for value in parameters
        )


def _affine(value: Tensor, shift: float, scale: float) -> Tensor:
    """The ``Scalar`` overloads keep these numbers as literals in the compiled code."""
    value = value if scale == 1 else aten.mul.Scalar(value, scale)
    return value if shift == 0 else aten.add.Scalar(value, shift)
