"""Operators of our own, which traces hold and Inductor is taught to compile.

Each has a definition in torch too, by which a trace can be interpreted. Rename one whose meaning
changes, because compiled code is cached by the graph.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core import selection
from ..core.ordering import hilbert_order
from . import samplers

ours = torch.ops.pyro_pfx


def signed(word: int) -> int:
    """The int32 that has the lowest 32 bits of ``word``."""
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
    return fold(fold(bits, 15) * constant(signed(0x846CA68B)), 16)


def _sine(angle: Any, using: _Arithmetic) -> Any:
    """Taylor's series, exact to float32 within ±π/2 and much cheaper than the general sine."""
    constant = using.constant
    square, series = angle * angle, constant(-1 / math.factorial(11))
    for power in (9, 7, 5, 3, 1):
        series = square * series + constant((-1) ** (power // 2) / math.factorial(power))
    return series * angle


# Inductor expands an expression once for each use, which for these chains takes exponential time.
_CHAINS = {"mix": (_mix, torch.int32), "sine": (_sine, torch.float32)}
# These take weights, uniform draws and a count, and have kernels in cpp/selection.h.
_SELECTIONS = {"spaced_points": selection.spaced_points, "locate": selection.locate}

_library = torch.library.Library("pyro_pfx", "DEF")


def _define(name: str, arguments: str, function: Any, result: str = "Tensor") -> None:
    _library.define(f"{name}({arguments}) -> {result}")
    _library.impl(name, function, "CompositeExplicitAutograd")


def _as_int32(function: Any, *args: Any) -> Tensor:
    return function(*args).to(torch.int32, memory_format=torch.contiguous_format, copy=True)


def _add_rows(base: Tensor, index: Tensor, rows: Tensor) -> Tensor:
    """The gradient of resampling. Inductor's atomic sums are slow, and vary from run to run."""
    return base.contiguous().index_put([index], rows, accumulate=True)


def _mark(values: list[Tensor], *_: Any) -> list[Tensor]:
    """Where the turn of a loop begins or ends; see repetition.py."""
    return [value.clone() for value in values]


_define("enter", "Tensor[] carried", _mark, "Tensor[]")
_define("leave", "Tensor[] entered, Tensor[] carried", _mark, "Tensor[]")
_define("add_rows", "Tensor base, Tensor index, Tensor rows", _add_rows)
_define(
    "draw", "int family, Tensor key, Tensor[] given, int[] size, ScalarType dtype", samplers.run
)
_library.impl("draw", samplers.blank, "Meta")
_define("hilbert_order", "Tensor cells, int bits", functools.partial(_as_int32, hilbert_order))
_library.impl("hilbert_order", lambda cells, _: cells.new_empty(cells.shape[:2]), "Meta")
_define("stored", "Tensor value", torch.clone)  # computed once, and not again at each use
for _name, (_chain, _) in _CHAINS.items():
    _define(_name, "Tensor value", functools.partial(_chain, using=_Arithmetic()))
for _name, _function in _SELECTIONS.items():
    _define(
        _name, "Tensor weights, Tensor draws, int count", functools.partial(_as_int32, _function)
    )


class NativeSelection(TorchFunctionMode):
    """Traces the functions that have a C++ kernel as single operators."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is hilbert_order and args[0].is_cpu and len(args[0]) < 2**31:
            return ours.hilbert_order(*args).long()
        if any(func is function for function in _SELECTIONS.values()):
            weights, draws, count = args
            is_small = max(count, len(weights)) < 2**31
            if weights.is_cpu and weights.dtype in (torch.float32, torch.float64) and is_small:
                return getattr(ours, func.__name__)(weights.detach(), draws.detach(), count).long()
        return func(*args, **(kwargs or {}))


@functools.cache
def teach_inductor() -> None:
    from sympy import Integer
    from torch._inductor import ir
    from torch._inductor.lowering import make_pointwise, register_lowering
    from torch._inductor.virtualized import OpsValue, ops

    def chain(function: Any, dtype: torch.dtype, value: Any) -> Any:
        using = _Arithmetic(lambda x: ops.constant(x, dtype), ops.bitwise_right_shift)
        return function(value if isinstance(value, OpsValue) else OpsValue(value), using)

    def stored(value: Any) -> Any:
        copy = make_pointwise(lambda element: element)(value)
        copy.realize()
        return copy

    def add_rows(base: Any, *others: Any) -> Any:
        return native("add_rows", base.get_dtype(), base.get_size(), base, *others)

    def select(name: str, weights: Any, draws: Any, count: int) -> Any:
        return native(name, torch.int32, [count, weights.get_size()[1]], weights, draws)

    def order(cells: Any, bits: int) -> Any:
        return native(f"hilbert_order<{bits}>", torch.int32, cells.get_size()[:2], cells)

    def draw(family: int, key: Any, given: Any, size: Any, dtype: torch.dtype) -> Any:
        return native(f"draw<{family}>", dtype, list(map(Integer, size)), key, *given)

    def native(name: str, dtype: torch.dtype, size: Any, *given: Any) -> Any:
        inputs = [ir.ExternKernel.require_contiguous(value) for value in given]
        layout = ir.FixedLayout(given[0].get_device(), dtype, size)
        kernel = f"aoti_torch_pfx_{name}"
        return ir.TensorBox.create(
            ir.ExternKernelOut(layout, inputs, python_kernel_name=kernel, cpp_kernel_name=kernel)
        )

    lowerings: dict[str, Any] = {"stored": stored, "add_rows": add_rows, "draw": draw}
    lowerings["hilbert_order"] = order
    for name, (function, dtype) in _CHAINS.items():
        lowerings[name] = make_pointwise(functools.partial(chain, function, dtype))
    for name in _SELECTIONS:
        lowerings[name] = functools.partial(select, name)
    for name, lowering in lowerings.items():
        register_lowering(getattr(ours, name), type_promotion_kind=None)(lowering)
