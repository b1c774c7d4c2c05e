"""Stands in for a Python number, an argument or a counter, while the step is traced."""

import dis
import inspect
import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..program.attributes import Opaque
from .labels import written
from .reasons import Uncompilable

_OPERATIONS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_MODULO = next(
    bytes([step.opcode, step.arg or 0])
    for step in dis.get_instructions(lambda a, b: a % b)
    if step.argrepr == "%"
)


class Number(Opaque):
    """Does arithmetic in float64 as Python would, and meets tensors as a tensor.

    Whatever needs the value itself (a branch, a dictionary key, ``math.cos``) raises, so that the
    filter falls back instead of giving another answer. ``now`` is the value in the step that is
    traced, if that is known, and serves only to name sites.
    """

    def __init__(self, value: Tensor, precision: torch.dtype, now: Any = None) -> None:
        self.value, self._precision, self._now = value, precision, now

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return float if self.value.is_floating_point() else int

    def tensor(self) -> Tensor:
        return self.value.to(self._precision) if self.value.is_floating_point() else self.value

    def _refuse(self, *_: Any) -> Any:
        raise Uncompilable(
            "the step needs the value of a count or a numeric argument in Python: for a branch, "
            "a key, a slice or a function such as math.cos"
        )

    __bool__ = __hash__ = __float__ = __round__ = __array__ = _refuse

    def __index__(self) -> int:
        caller: Any = inspect.currentframe()
        code, at = caller.f_back.f_code.co_code, caller.f_back.f_lasti
        # Only "%d" % count asks for it within the operator %.
        return int(format(self)) if code[at : at + 2] == _MODULO else self._refuse()

    def __format__(self, form: str) -> str:
        now = self.value.item() if type(self.value) is Tensor else self._now
        return written(format(id(self) if now is None else now, form))

    def __repr__(self) -> str:
        return format(self)

    def __neg__(self) -> "Number":
        return Number(-self.value, self._precision, self._now and -self._now)

    def __abs__(self) -> "Number":
        return Number(self.value.abs(), self._precision, self._now and abs(self._now))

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
    def operate(own: Any, other: Any) -> Any:
        return getattr(operator, name)(*((other, own) if reflected else (own, other)))

    def apply(self: Number, other: Any) -> Any:
        if isinstance(other, Tensor):
            own = self.value if other.dtype == torch.float64 else self.tensor()
            return operate(own, other)
        if not isinstance(other, int | float):
            return NotImplemented
        is_whole = (
            isinstance(self, int) and isinstance(other, int) and name not in ("truediv", "pow")
        )
        own = self.value.long() if is_whole else self.value.double()
        value, now = (other.value, other._now) if type(other) is Number else (other, other)
        result = Number(operate(own, value), self._precision)
        with suppress(TypeError, ArithmeticError):
            result._now = operate(self._now, now)
        return result

    return apply


for _name in (*_OPERATIONS, *_COMPARISONS):
    setattr(Number, f"__{_name}__", _method(_name, reflected=False))
for _name in _OPERATIONS:
    setattr(Number, f"__r{_name}__", _method(_name, reflected=True))
