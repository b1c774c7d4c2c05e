"""Stands in for a Python number among a step's arguments while the step is traced."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_OPERATIONS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


class Number:
    """Does arithmetic in float64 as Python would, and meets tensors as a tensor.

    Whatever needs the value itself (a branch, a dictionary key, ``math.cos``) raises, so that the
    filter falls back instead of giving another answer.
    """

    __hash__: Any = None

    def __init__(self, value: Tensor, precision: torch.dtype) -> None:
        self.value, self._precision = value, precision

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return float if self.value.is_floating_point() else int

    def tensor(self) -> Tensor:
        return self.value.to(self._precision) if self.value.is_floating_point() else self.value

    def __bool__(self) -> bool:
        raise TypeError("the step branches on a Python number among its arguments")

    def __neg__(self) -> "Number":
        return Number(-self.value, self._precision)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(
            *unwrap(args), **{name: unwrap(value) for name, value in (kwargs or {}).items()}
        )


def unwrap(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(unwrap, value))
    return value.tensor() if type(value) is Number else value


def _method(name: str, reflected: bool) -> Callable[[Number, Any], Any]:
    def apply(self: Number, other: Any) -> Any:
        if isinstance(other, Tensor):
            own = self.value if other.dtype == torch.float64 else self.tensor()
            return getattr(operator, name)(*((other, own) if reflected else (own, other)))
        if not isinstance(other, int | float):
            return NotImplemented
        is_whole = (
            isinstance(self, int) and isinstance(other, int) and name not in ("truediv", "pow")
        )
        own = self.value if is_whole else self.value.double()
        other = other.value if type(other) is Number else other
        result = getattr(operator, name)(*((other, own) if reflected else (own, other)))
        return Number(result, self._precision)

    return apply


for _name in (*_OPERATIONS, *_COMPARISONS):
    setattr(Number, f"__{_name}__", _method(_name, reflected=False))
for _name in _OPERATIONS:
    setattr(Number, f"__r{_name}__", _method(_name, reflected=True))
