"""Tells a NaN that marks missing data from one that the model's own arithmetic made.

The step is run again with a number in place of every NaN that an operation makes of numbers.
What is still NaN in an observation then came from the data.
"""

import functools
import operator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.internals import leaves
from ..core.tensors import is_part_of

MADE = (
    "the observation is NaN because of the model's own arithmetic, such as the root or the "
    "logarithm of a negative number; only a NaN from the data means missing"
)
_ARITHMETIC = ("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow")
_ELEMENTWISE = frozenset(
    {
        *(form + name for name in _ARITHMETIC for form in ("", "r", "i")),
        *("subtract", "multiply", "divide", "true_divide", "floor_divide", "fmod", "remainder"),
        *("sqrt", "rsqrt", "float_power", "log", "log1p", "log2", "log10", "xlogy", "logit"),
        *("sin", "cos", "tan", "asin", "acos", "acosh", "atanh", "erfinv", "ndtri"),
        *("arcsin", "arccos", "arccosh", "arctanh", "addcmul", "addcdiv", "lerp"),
    }
)


class WithoutNewNan(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").removeprefix("special_").strip("_")
        given = leaves([args, kwargs])
        if "empty" in name or "new" in name or not any(isinstance(x, Tensor) for x in given):
            return func(*args, **(kwargs or {}))
        nans = [x != x for x in given if isinstance(x, Tensor) or type(x) is float]
        if name not in _ELEMENTWISE:
            nans = [x.any() if isinstance(x, Tensor) else x for x in nans]
        inherited: Any = functools.reduce(operator.or_, nans)
        result = func(*args, **(kwargs or {}))
        if not isinstance(result, Tensor) or not result.is_floating_point():
            return result
        if is_part_of(result, given):  # in place, or a view that holds nothing new
            is_written = name in _ELEMENTWISE
            return result.masked_fill_(result.isnan() & ~inherited, 1) if is_written else result
        return result.masked_fill(result.isnan() & ~inherited, 1)


def without_own_nan(value: Tensor) -> Tensor:
    """A NaN in the state is remembered missing data only if every particle of a filter has it."""
    if not value.is_floating_point():
        return value
    return torch.where(value.isnan() & ~value.isnan().all(0), 1.0, value)
