"""Indexes data by a traced number, where Python or torch would ask for the number's value."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.internals import version
from .doubts import doubt
from .fingerprint import Fingerprint
from .numbers import Number, part_of
from .reasons import Uncompilable, users_line


class Lookups(TorchFunctionMode):
    """Turns ``data[t]`` into an operation that reads ``t`` when it runs.

    Attributes:
        found: The results, which are data as much as what they were taken from.
    """

    def __init__(self) -> None:
        super().__init__()
        self.found: list[Tensor] = []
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
                doubt((place < -size) | (place >= size))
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
        if array.dtype.kind not in "bif":
            raise Uncompilable(f"a count indexes a list or an array of {array.dtype}")
        kind = np.ndarray if isinstance(data, np.ndarray) else type(data[0])
        kind = getattr(kind, "stands_for", kind)
        return part_of(torch.tensor(array, device=like.device)[index], like.dtype, kind)

    def extended(kind: Any) -> type:
        def get(self: Any, index: Any) -> Any:
            return look_up(self, index) if _is_traced(index) else kind.__getitem__(self, index)

        return type(kind.__name__, (kind,), {"__getitem__": get, "stands_for": kind})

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
