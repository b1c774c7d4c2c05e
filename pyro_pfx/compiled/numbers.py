"""Stands in for a Python number, an argument or a counter, while the step is traced."""

import dis
import inspect
import operator
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..program.attributes import Opaque
from .doubts import doubt
from .labels import written
from .reasons import Uncompilable

_DIVISIONS = ("truediv", "floordiv", "mod")
_OPERATIONS = ("add", "sub", "mul", "pow", *_DIVISIONS)
_LOGIC = ("and", "or", "xor")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_LARGEST = 2.0**62
_MODULO = next(
    bytes([step.opcode, step.arg or 0])
    for step in dis.get_instructions(lambda a, b: a % b)
    if step.argrepr == "%"
)


class StandIn(Opaque):
    """Meets torch's functions as a tensor.

    Whatever needs the value itself (a branch, a dictionary key, ``math.cos``) raises, so that the
    filter falls back instead of giving another answer.
    """

    __array_ufunc__ = None  # so that NumPy's numbers leave arithmetic to it

    def __init__(self, value: Tensor, precision: torch.dtype) -> None:
        self.value, self.precision = value, precision

    def tensor(self) -> Tensor:
        return self.value.to(self.precision) if self.value.is_floating_point() else self.value

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise Uncompilable(
            "the step needs the value of a count or a numeric argument in Python: for a branch, "
            "a key, a slice, or a function that is not torch's"
        )

    __bool__ = __hash__ = __float__ = __round__ = __array__ = __eq__ = __ne__ = _refuse

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = {name: unwrap(value) for name, value in (kwargs or {}).items()}
        return func(*unwrap(args), **named)


class Number(StandIn):
    """Does arithmetic in float64 as Python would.

    ``now`` is its value in the traced step, if that is known, and serves only to name sites.
    """

    def __init__(self, value: Tensor, precision: torch.dtype, now: Any = None) -> None:
        super().__init__(value, precision)
        self.now = now

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return float if self.value.is_floating_point() else int

    def __index__(self) -> int:
        caller: Any = inspect.currentframe()
        code, at = caller.f_back.f_code.co_code, caller.f_back.f_lasti
        # Only "%d" % count asks for it within the operator %.
        return int(format(self)) if code[at : at + 2] == _MODULO else self._refuse()

    def __format__(self, form: str) -> str:
        now = self.value.item() if type(self.value) is Tensor else self.now
        return written(format(now or 0, form), self.value)

    def __repr__(self) -> str:
        return format(self)

    def __neg__(self) -> Any:
        return operator.mul(self, -1)

    def __abs__(self) -> "Number":
        return Number(self.value.abs(), self.precision, self.now and abs(self.now))

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return operator.floordiv(self, other), operator.mod(self, other)


class Numbers(StandIn):
    """A row of a list or a NumPy array. Their own operations mean other things than a tensor's."""

    def __init__(self, value: Tensor, precision: torch.dtype, kind: type) -> None:
        super().__init__(value, precision)
        self._kind = kind

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._kind

    def tensor(self) -> Tensor:
        return super().tensor() if self._kind in (list, tuple) else self.value

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> StandIn:
        return part_of(self.value[index], self.precision, self._kind)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(self._kind, name):
            raise AttributeError(name)
        return self._refuse()


def part_of(value: Tensor, precision: torch.dtype, kind: type) -> StandIn:
    """What indexing a list or an array of this ``kind`` gives."""
    if value.dim():
        return Numbers(value, precision, kind)
    if value.dtype != torch.bool:
        value = value.double() if value.is_floating_point() else value.long()
    return Number(value, precision)


def unwrap(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(unwrap, value))
    return value.tensor() if type(value) in (Number, Numbers) else value


def _method(name: str, reflected: bool) -> Callable[[Number, Any], Any]:
    def operate(own: Any, other: Any) -> Any:
        return getattr(operator, f"__{name}__")(*((other, own) if reflected else (own, other)))

    def compute(number: Number, other: Any) -> Tensor:
        own, value = number.value, getattr(other, "value", other)
        if name in _LOGIC:
            return operate(own, value)
        is_whole = isinstance(number, int) and isinstance(other, int) and name != "truediv"
        if name == "pow":
            is_whole = is_whole and not reflected and type(other) is int and other >= 0
        dtype = torch.int64 if is_whole else torch.float64
        own, value = own.to(dtype), value.to(dtype) if isinstance(value, Tensor) else value + 0
        if name in _DIVISIONS and isinstance(divisor := own if reflected else value, Tensor):
            doubt(is_zero := divisor == 0)
            own, value = (own + is_zero, value) if reflected else (own, value + is_zero)
        if is_whole and name in ("mul", "pow"):
            doubt(operate(own.double(), value).abs() > _LARGEST)
        return operate(own, value)

    def apply(self: Number, other: Any) -> Any:
        if isinstance(other, Tensor):
            return operate(self.value if other.dtype == torch.float64 else self.tensor(), other)
        other = other.item() if isinstance(other, np.generic) else other
        if not isinstance(other, int | float):
            return NotImplemented
        result = Number(compute(self, other), self.precision)
        with suppress(TypeError, ArithmeticError):
            result.now = operate(self.now, getattr(other, "now", other))
        return result

    return apply


for _name in (*_OPERATIONS, *_LOGIC, *_COMPARISONS):
    setattr(Number, f"__{_name}__", _method(_name, reflected=False))
for _name in (*_OPERATIONS, *_LOGIC):
    setattr(Number, f"__r{_name}__", _method(_name, reflected=True))
