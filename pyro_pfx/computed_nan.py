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

MADE = (
    "the observation is NaN because of the model's own arithmetic, such as the root or the "
    "logarithm of a negative number; only a NaN from the data means missing"
)
_ARITHMETIC = ("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow")
_CAN_FAIL = frozenset(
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
        kwargs = kwargs or {}
        if getattr(func, "__name__", "").removeprefix("special_").strip("_") not in _CAN_FAIL:
            return func(*args, **kwargs)
        operands = [
            x for x in (*args, *kwargs.values()) if isinstance(x, Tensor) or type(x) is float
        ]
        inherited: Any = functools.reduce(operator.or_, (x != x for x in operands), False)
        result = func(*args, **kwargs)
        if isinstance(result, Tensor) and result.is_floating_point():
            fill = result.masked_fill_ if args and result is args[0] else result.masked_fill
            return fill(result.isnan() & (inherited ^ True), 1)
        return result


def without_own_nan(value: Tensor) -> Tensor:
    """A NaN in the state is remembered missing data only if every particle of a filter has it."""
    if not value.is_floating_point():
        return value
    return torch.where(value.isnan() & ~value.isnan().all(0), 1.0, value)
