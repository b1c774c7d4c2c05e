"""Turns lists, NumPy arrays and pandas objects into the tensors a model expects."""

import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import check_integer
from ..core.internals import tree_map_only
from . import clocks
from .attributes import is_table
from .indexes import shared_index

Rows = Tensor | list[Tensor] | None  # a list if they differ in shape


class _Ragged(ValueError):
    """Rows that cannot be stacked."""


def _is_missing(item: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return item is None or item is np.ma.masked or (pandas is not None and item is pandas.NA)


def to_tensor(data: Any) -> Tensor:
    """``data`` as a tensor, with NaN for whatever is missing. Integers stay integers."""
    if isinstance(data, Tensor):
        return data
    if hasattr(data, "__torch_function__"):  # stands for a tensor
        return torch.as_tensor(data)
    if _is_missing(data):
        return torch.tensor(math.nan, dtype=torch.float64, device="cpu")
    if isinstance(data, list | tuple) and not all(type(item) in (int, float) for item in data):
        return _stack(data)
    if is_table(data):
        data = _from_pandas(data)
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), math.nan) if np.ma.is_masked(data) else data.data
    array = np.asarray(data)
    if array.dtype == object and array.ndim:
        return to_tensor(array.tolist())
    kinds = {"b": np.bool_, "i": np.int64, "u": np.int64, "f": np.float64}
    if array.dtype.kind not in kinds:
        raise TypeError(f"expected numbers, not {type(data).__name__} of {array.dtype}")
    return torch.from_numpy(np.array(array, dtype=kinds[array.dtype.kind], order="C"))


def _from_pandas(data: Any) -> np.ndarray:
    if data.ndim == 2:
        return np.stack([_from_pandas(column) for _, column in data.items()], axis=1)
    if data.dtype.kind in "biuf":
        plain = getattr(data.dtype, "numpy_dtype", data.dtype)
        return data.to_numpy(float, na_value=math.nan) if data.hasnans else data.to_numpy(plain)
    return data.to_numpy()


def _stack(items: Any) -> Tensor:
    rows = [None if _is_missing(item) else to_tensor(item) for item in items]
    present = [row for row in rows if row is not None]
    shapes = {tuple(row.shape) for row in present}
    if len(shapes) > 1:
        raise _Ragged(f"rows differ in shape: {sorted(shapes)}")
    like = present[0] if present else to_tensor(None)
    gap = torch.full_like(like, math.nan, dtype=torch.float64)
    return torch.stack([gap if row is None else row for row in rows])


def like_model(value: Tensor, like: Tensor, is_delicate: Callable[[Tensor], bool]) -> Tensor:
    """On the model's device and, if it is floating and not a clock, in the model's precision."""
    if value.dtype == like.dtype and value.is_cpu and like.is_cpu:
        return value
    is_wider = value.dtype == torch.float64 != like.dtype
    keeps = not value.is_floating_point() or (is_wider and is_delicate(value))
    return value.to(like.device, value.dtype if keeps else like.dtype)


def widest(tensors: list[Tensor]) -> Tensor | None:
    """The widest floating tensor, preferring one that is not on the CPU."""
    floats = (value for value in tensors if value.is_floating_point())
    return max(floats, key=lambda value: (value.element_size(), not value.is_cpu), default=None)


class Row(NamedTuple):
    """The arguments of one call of ``init`` or ``step``."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def like(self, like: Tensor | None, far: float = clocks.FAR_SCALAR) -> "Row":
        """On the model's device and in its precision."""
        return Row(
            tuple(_step_argument(value, like, far) for value in self.args),
            {name: _step_argument(value, like, far) for name, value in self.kwargs.items()},
        )


def _step_argument(value: Any, like: Tensor | None, far: float) -> Any:
    """An argument of ``init`` or ``step``: arrays become tensors, and the rest is left alone."""
    if value is None or type(value) in (int, float, bool, str):
        return value
    if not isinstance(value, Tensor):
        if not _is_data(value):
            return value
        try:
            value = to_tensor(value)
        except (TypeError, ValueError):
            return value
        if like is None:
            like = torch.empty(())
    limit = far if value.dim() == 0 else clocks.FAR
    return value if like is None else like_model(value, like, partial(clocks.is_far, limit=limit))


def _is_data(value: Any) -> bool:
    if isinstance(value, list):
        return any(_is_data(item) for item in value)
    if isinstance(value, float | np.ndarray | np.generic) or (
        value is not None and _is_missing(value)
    ):
        return True
    return is_table(value)


@dataclass(frozen=True)
class Series:
    """The series of a run: each is a tensor with one row a step, a list of rows, or None."""

    positional: tuple[Rows, ...]
    named: dict[str, Rows]
    length: int
    index: Any = None

    @classmethod
    def read(
        cls, positional: tuple[Any, ...], named: dict[str, Any], steps: int | None = None
    ) -> "Series":
        given = {f"series {place}": data for place, data in enumerate(positional)} | {
            f"series {name!r}": data for name, data in named.items()
        }
        tensors = {label: _read_one(label, data) for label, data in given.items()}
        lengths = {label: len(data) for label, data in tensors.items() if data is not None}
        if steps is not None:
            lengths["steps"] = check_integer("steps", steps, 0)
        if not lengths:
            raise ValueError("at least one series is needed, or else the number of steps")
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{label} has {length}" for label, length in lengths.items())
            raise ValueError(f"series of unequal length: {listed}")
        values = list(tensors.values())
        return cls(
            tuple(values[: len(positional)]),
            dict(zip(named, values[len(positional) :], strict=True)),
            next(iter(lengths.values())),
            shared_index(given),
        )

    def like(self, like: Tensor) -> "Series":
        """On the model's device and in its precision."""

        def convert(data: Rows) -> Rows:
            if isinstance(data, list):
                return [_step_argument(row, like, clocks.FAR) for row in data]
            is_delicate = partial(clocks.is_delicate, dtype=like.dtype)
            return None if data is None else like_model(data, like, is_delicate).contiguous()

        named = {name: convert(data) for name, data in self.named.items()}
        return Series(tuple(map(convert, self.positional)), named, self.length, self.index)

    def copy(self) -> "Series":
        positional, named = tree_map_only(Tensor, Tensor.clone, (self.positional, self.named))
        return Series(positional, named, self.length, self.index)

    @property
    def columns(self) -> tuple[Rows, ...]:
        return (*self.positional, *self.named.values())

    @property
    def is_ragged(self) -> bool:
        return any(isinstance(data, list) for data in self.columns)

    def lost_in(self, dtype: torch.dtype) -> list[int]:
        """The places of the series whose rows ``dtype`` cannot tell apart."""
        return [
            place
            for place, data in enumerate(self.columns)
            if dtype != torch.float64 and isinstance(data, Tensor) and clocks.is_lost(data, dtype)
        ]

    def row(self, number: int) -> Row:
        return Row(
            tuple(None if data is None else data[number] for data in self.positional),
            {name: None if data is None else data[number] for name, data in self.named.items()},
        )

    def __iter__(self) -> Iterator[Row]:
        return map(self.row, range(self.length))


def _read_one(label: str, data: Any) -> Rows:
    if data is None:
        return None
    data = list(data) if isinstance(data, Iterator) else data
    try:
        try:
            tensor = to_tensor(data)
        except _Ragged:
            return _read_ragged(list(data.to_numpy() if is_table(data) else data))
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{label}: {error}") from None
    if tensor.dim() == 0:
        raise ValueError(f"{label} is a single value; it needs one row for each step")
    return tensor


def _read_ragged(items: list[Any]) -> list[Tensor]:
    """Rows of different shapes. One that is missing or empty has no elements."""
    rows = [to_tensor([] if _is_missing(item) else item) for item in items]
    like = max(rows, key=lambda row: (row.numel() > 0, row.dim()))
    return [row if row.numel() else like.new_empty((0, *like.shape[1:])) for row in rows]
