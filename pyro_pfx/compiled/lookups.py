"""Indexes data by a traced number, where Python or torch would ask for the number's value."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.internals import version
from .fingerprint import Fingerprint
from .numbers import Number
from .reasons import Uncompilable, users_line


class Lookups(TorchFunctionMode):
    """Turns ``data[t]`` into an operation that reads ``t`` when it runs.

    Attributes:
        found: The results, which are data as much as what they were taken from.
        strays: For each index, whether it was out of range. The nearest row then stands in.
    """

    def __init__(self) -> None:
        super().__init__()
        self.found: list[Tensor] = []
        self.strays: list[Tensor] = []
        self._views: list[tuple[Tensor, int, str | None]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not Tensor.__getitem__ or not _is_traced(args[1]):
            return func(*args, **(kwargs or {}))
        source, index = args[0], list(args[1] if type(args[1]) is tuple else args[1:])
        value = source
        for at, part in enumerate(index):
            if _is_traced(part):
                dim, place = _dimension(index, at), part.value if type(part) is Number else part
                size = value.shape[dim]
                self.strays.append((place < -size) | (place >= size))
                place = torch.where(place < 0, place + size, place).clamp(0, size - 1)
                value, index[at] = value.index_select(dim, place.reshape(1)), 0
        self.found.append(result := value[tuple(index)])
        self._views += [(each, version(each), users_line()) for each in (source, result)]
        return result

    def check(self) -> None:
        """The results are copies, where eager code has views."""
        for value, before, line in self._views:
            if version(value) != before:
                raise Uncompilable("a tensor is indexed by a count and changed in place", line)


def _is_traced(index: Any) -> bool:
    if type(index) is tuple:
        return any(map(_is_traced, index))
    value = index.value if type(index) is Number else index
    return (
        isinstance(value, Tensor) and not value.dim() and value.dtype in (torch.int64, torch.int32)
    )


def _dimension(index: list[Any], at: int) -> int:
    def width(part: Any) -> int:
        if isinstance(part, Tensor | np.ndarray) and "bool" in str(part.dtype):
            return part.ndim
        return part is not None and type(part) is not bool

    if any(part is Ellipsis for part in index[:at]):
        return -sum(map(width, index[at:]))
    return sum(map(width, index[:at]))


@contextmanager
def indexable(model: Fingerprint, like: Tensor, kept: Any) -> Iterator[None]:
    """Replace the model's arrays and lists of data by ones that a traced number can index.

    Those on the way to the paths in ``kept`` stay.
    """

    def look_up(data: Any, index: Any) -> Any:
        if isinstance(data[0], Tensor):
            return torch.stack(list(data))[index]
        array = np.array(data)
        if array.dtype.kind not in "iuf":
            raise Uncompilable("a count indexes something that holds more than numbers")
        value = torch.tensor(array, device=like.device)[index]
        if not value.dim():
            return Number(value.double() if value.is_floating_point() else value.long(), like.dtype)
        is_python = value.is_floating_point() and not isinstance(data, np.ndarray)
        return value.to(like.dtype) if is_python else value

    def extended(kind: Any) -> type:
        def get(self: Any, index: Any) -> Any:
            return look_up(self, index) if _is_traced(index) else kind.__getitem__(self, index)

        return type(kind.__name__, (kind,), {"__getitem__": get})

    kinds = {kind: extended(kind) for kind in (list, tuple, np.ndarray)}
    replaced = [
        (path, data)
        for path, data in model.sequences
        if not any(path == other[: len(path)] for other in kept)
    ]
    for path, data in replaced:
        kind = kinds[type(data)]
        model.put(path, data.view(kind) if isinstance(data, np.ndarray) else kind(data))
    try:
        yield
    finally:
        for path, data in replaced:
            model.put(path, data)
